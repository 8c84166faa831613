"""Rows of counts on the host, with what a change to the factors needs to know of the model."""

from typing import NamedTuple

import numpy as np

from .cells import GammaCells
from .state import GammaState


class CountSample(NamedTuple):
    """`y` has 0 in its gaps. `depth` is that of each cell's row, and 0 in a gap. It is one column
    if there are no gaps. `base` is the prior mean of a factor."""

    cells: GammaCells
    y: np.ndarray
    depth: np.ndarray
    base: np.ndarray
    known: np.ndarray
    discover: bool

    def residuals(self, state: GammaState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of each cell's count, the error with which the cell measures that, and its
        Pearson residual."""
        mean = self.depth * (state.shares.mean @ state.factors.mean.T)
        own, slope, variance = self.cells._moments(mean, 0.0, state.noise)
        deviation = np.sqrt(variance) + 1e-12
        return mean, deviation / slope, (self.y - own) / deviation
