"""Rows of real cells on the host, with what a change to the factors needs to know of the model."""

from typing import NamedTuple

import numpy as np

from .priors import ChanceDensity
from .state import SlabState


class RealSample(NamedTuple):
    """The columns of `y` and of `known` are standardized. `y` has 0 in its gaps. `seen` is 1 in the
    other cells, and is one row if all are seen."""

    y: np.ndarray
    seen: np.ndarray
    weights: ChanceDensity
    known: np.ndarray
    discover: bool

    def errors(self, state: SlabState) -> np.ndarray:
        """The residuals, in units of the noise."""
        return self.seen * (self.y - state.means()) / np.sqrt(state.noise)
