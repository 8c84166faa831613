"""Factors of a matrix, with no number of factors to choose."""

from .counts import Counts
from .fitting import fit
from .result import Fit, load

__all__ = ["Counts", "Fit", "fit", "load"]
