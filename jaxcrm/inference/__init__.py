"""Fit a NumPyro model of your own, and check that its truncation left the posterior alone."""

from .. import pickled
from .checking import check_level
from .named import observed_atoms
from .result import Result
from .run import infer

__all__ = ["Result", "check_level", "infer", "observed_atoms"]

pickled.name_classes_of(__name__)
