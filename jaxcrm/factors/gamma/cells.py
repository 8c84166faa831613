"""What a fit with gamma laws asks of the law of a cell."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import GammaProcess
from ...for_fits import Process
from ..law import Cells

# This dispersion is Poisson noise, to the accuracy of a fit.
POISSON = 1e-9


def gap(spread: Array) -> Array:
    """About E log x - log E x, for a gamma variate of this squared coefficient of variation."""
    return -spread * (3 + spread) / (6 + spread)


class GammaCells(Cells):
    """The law of a cell that is, or is made from, a count.

    The count has some `mean`, and a dispersion called `noise`. Under the fitted laws that mean has
    a squared coefficient of variation, its `spread`.
    """

    # The spread of the log of a row's size, which multiplies all its shares.
    _size_spread: ClassVar[float]

    def _process(self) -> Process:
        return GammaProcess(2, 1)

    def _noise_range(self, searching: bool) -> tuple[float, float]:
        return POISSON, POISSON

    def _learned(self, noise: np.ndarray) -> dict[str, Any]:
        return {}

    @staticmethod
    def _log_saturated(y: Array, noise: Array) -> Array:
        """The part of the log density that `_log_ratio` leaves out and that depends on the
        noise."""
        return jnp.zeros(())

    @staticmethod
    @abc.abstractmethod
    def _depths(y: np.ndarray, model: Any) -> np.ndarray:
        """What each row's shares are multiplied by, or NaN if it does not say."""

    @staticmethod
    @abc.abstractmethod
    def _log_ratio(y: Array, mean: Array, noise: Array) -> Array:
        """The log density, less a term that is free of the mean."""

    @staticmethod
    @abc.abstractmethod
    def _slope(y: Array, mean: Array, noise: Array) -> Array:
        """The slope of the log density in the log of the mean."""

    @staticmethod
    @abc.abstractmethod
    def _loss(y: Array, mean: Array, spread: Array, noise: Array) -> Array:
        """What the spread adds to the expected log density."""

    @staticmethod
    @abc.abstractmethod
    def _forces(y: Array, mean: Array, spread: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Three terms for the updates: the slope of `_loss` in the log of the mean, at a fixed
        variance; -2 times its slope in the spread; and the EM algorithm's bound on the curvature,
        over the mean."""

    @staticmethod
    @abc.abstractmethod
    def _moments(mean: np.ndarray, spread: Any, noise: Any) -> tuple[Any, Any, Any]:
        """A cell's own mean; its slope in `mean`; and the cell's variance at a spread of 0."""
