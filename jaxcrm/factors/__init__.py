"""Factors of a matrix, with no number of factors to choose."""

from .binary import Binary
from .counts import Counts
from .features import Summary, summarize
from .fitting import fit
from .real import Real
from .result import Fit, load

__all__ = ["Binary", "Counts", "Fit", "Real", "Summary", "fit", "load", "summarize"]
