"""How many species a larger sample would show, from the counts of the one at hand."""

from .. import pickled
from .fitting import fit
from .survey import Survey

__all__ = ["Survey", "fit"]

pickled.name_classes_of(__name__)
