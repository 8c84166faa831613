"""Factors of a matrix, with no number of factors to choose."""

from .. import pickled
from ..for_fits import Summary, summarize
from .binary import Binary
from .counts import Counts
from .fitting import fit
from .real import Real
from .result import Fit, load

__all__ = ["Binary", "Counts", "Fit", "Real", "Summary", "fit", "load", "summarize"]

pickled.name_classes_of(__name__)
pickled.name_classes_of("jaxcrm.tables")
