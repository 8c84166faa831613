"""A fit in the making, on the host: it holds the factors in use, and no spare slots."""

from typing import Any, NamedTuple

import numpy as np

from ..moves import LEARNED
from .ascent import LEAST_LOG, Gammas

# What a new factor starts with: its weight, its concentration, and the shapes of its gamma laws.
WEIGHT, CONCENTRATION, SHAPE = 0.1, 0.5, 5.0
# The entries of a known factor are gamma laws of this shape, which is as good as fixed.
CERTAIN = 1e12


def gammas(means: np.ndarray, shape: Any, prior_shape: Any, prior_mean: Any) -> Gammas:
    """At rest."""
    zeros = np.zeros(means.shape)
    logs, prior_shape = np.log(means + np.exp(LEAST_LOG)), zeros[:1] + prior_shape
    return Gammas(logs, zeros + shape, zeros, prior_shape, prior_mean / prior_shape)


class GammaState(NamedTuple):
    """`sources` has each factor's place among the known ones, or `LEARNED`. `noise` has the
    columns' dispersions. `pace` is the share of a full step that has proved safe. `objective`, and
    each row's part of it, are those of the latest round."""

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
        """`profiles` has a row for each factor, and `base` is their prior mean."""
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
        shares, factors = (Gammas(*(x[:, kept] for x in side)) for side in self[:2])
        return self._replace(shares=shares, factors=factors, sources=self.sources[kept])

    def beside(self, other: "GammaState") -> "GammaState":
        """With the factors of both."""
        pairs = zip(self[:2], other[:2], strict=True)
        shares, factors = (Gammas(*map(np.hstack, zip(*pair, strict=True))) for pair in pairs)
        return GammaState(shares, factors, np.append(self.sources, other.sources), self.noise)

    def for_rows(self, rows: int) -> "GammaState":
        """With shares that know nothing of their rows yet."""
        even = gammas(np.full((1 + rows, self.size), 1 / self.size), SHAPE, 1.0, 1.0)
        shares = Gammas._make([*(x[1:] for x in even[:3]), *self.shares[3:]])
        return GammaState(shares, self.factors, self.sources, self.noise)
