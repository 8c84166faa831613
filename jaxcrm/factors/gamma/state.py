"""A fit in the making, on the host: it holds the factors in use, and no spare slots."""

from typing import Any, NamedTuple

import numpy as np

from ..moves import LEARNED
from .ascent import LEAST_LOG, Gammas
from .cells import GammaCells

# What a new factor starts with: its weight, its concentration, and the shapes of its gamma laws.
WEIGHT, CONCENTRATION, SHAPE = 0.1, 0.5, 5.0
# The entries of a known factor are gamma laws of this shape, which is as good as fixed.
CERTAIN = 1e12


def gammas(means: np.ndarray, shape: Any, prior_shape: Any, prior_mean: Any) -> Gammas:
    """Gamma laws with these means, and no velocity."""
    zeros = np.zeros(means.shape)
    logs = np.log(means + np.exp(LEAST_LOG))
    prior_shape = zeros[:1] + prior_shape
    return Gammas(logs, zeros + shape, zeros, prior_shape, prior_mean / prior_shape)


class GammaState(NamedTuple):
    """A fit of counts in the making.

    `sources` has each factor's place among the known ones, or `LEARNED`. `noise` has the columns'
    dispersions. `pace` is the share of a full step that has proved safe. `objective`, and each
    row's part of it, are those of the latest round.
    """

    shares: Gammas
    factors: Gammas
    sources: np.ndarray
    noise: Any
    pace: float = 1.0
    objective: float = -np.inf
    by_row: Any = None

    @staticmethod
    def of(
        shares: np.ndarray, profiles: np.ndarray, sources: Any, base: np.ndarray, noise: Any
    ) -> "GammaState":
        """A state with these shares and factors. `profiles` has a row for each factor, and `base`
        is their prior mean."""
        shapes = np.where(np.equal(sources, LEARNED), SHAPE, CERTAIN)
        entries = (profiles / profiles.sum(1, keepdims=True)).T
        return GammaState(
            gammas(shares, SHAPE, WEIGHT, shares.mean(0)),
            gammas(entries, shapes, CONCENTRATION, base[:, None]),
            np.zeros(len(profiles), int) + sources,
            noise,
        )

    @property
    def size(self) -> int:
        return len(self.sources)

    @property
    def profiles(self) -> np.ndarray:
        return self.factors.mean.T.astype(float)

    def only(self, kept: np.ndarray) -> "GammaState":
        shares, factors = (
            Gammas(*(x[:, kept] for x in side)) for side in (self.shares, self.factors)
        )
        return self._replace(shares=shares, factors=factors, sources=self.sources[kept])

    def beside(self, other: "GammaState") -> "GammaState":
        """The state that has the factors of both."""
        pairs = (self.shares, other.shares), (self.factors, other.factors)
        shares, factors = (Gammas(*map(np.hstack, zip(*pair, strict=True))) for pair in pairs)
        return GammaState(shares, factors, np.append(self.sources, other.sources), self.noise)

    def for_rows(self, rows: int) -> "GammaState":
        """The same factors, with fresh shares for this many rows."""
        even = gammas(np.full((1 + rows, self.size), 1 / self.size), SHAPE, 1.0, 1.0)
        shares = self.shares.with_laws(lambda _, fresh: fresh[1:], even)
        return GammaState(shares, self.factors, self.sources, self.noise)


class CountSample(NamedTuple):
    """Rows of counts on the host.

    `y` has 0 in its gaps. `depth` is that of each cell's row, and 0 in a gap; it is one column if
    there are no gaps. `base` is the prior mean of a factor.
    """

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
