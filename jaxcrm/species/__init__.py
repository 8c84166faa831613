"""How many species a larger sample would show, from the counts of the one at hand."""

from .fitting import fit
from .survey import Survey

__all__ = ["Survey", "fit"]
