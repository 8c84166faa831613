"""A fit of real cells in the making. Its columns have the mean 0 and the variance 1."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .priors import Priors, posterior

# A row that says nothing of a factor has a measurement of this precision.
LEAST_PRECISION = 1e-6


class Factors(NamedTuple):
    """Each array has a column for each factor. The first two have a row for each of the data's, and
    hold its measurements. The entries have normal laws, and a Student prior of some `scale`.
    `gain` is the nats by which the prior of the uses beats a normal one."""

    centre: Any
    precision: Any
    entries: Any
    variances: Any
    scale: Any
    priors: Priors
    gain: Any

    @staticmethod
    def blank(rows: int, columns: int, size: int) -> "Factors":
        zeros = np.zeros((1, size))
        priors = Priors(zeros, zeros, zeros, zeros + 2, zeros > 0, zeros == 0)
        centre, entries = np.zeros((rows, size)), np.zeros((columns, size))
        return Factors(centre, centre + LEAST_PRECISION, entries, entries, zeros + 1, priors, zeros)

    def beside(self, other: "Factors") -> "Factors":
        return jax.tree.map(lambda *pair: np.hstack(pair), self, other)

    def uses(self) -> Any:
        """The mean of each row's use of each factor."""
        return posterior(self.priors, self.centre, self.precision).moments(self.priors)[0]


class SlabState(NamedTuple):
    """`noise` has the columns' variances. `sources` has each factor's place among the known ones,
    or `LEARNED`. `pace` is the share of a full step that has proved safe."""

    factors: Factors
    offset: Any
    noise: Any
    sources: np.ndarray
    pace: float = 1.0
    objective: float = -np.inf

    @property
    def size(self) -> int:
        return len(self.sources)

    @property
    def profiles(self) -> np.ndarray:
        return self.factors.entries.T

    def means(self) -> np.ndarray:
        """Those of the cells."""
        return self.offset + self.factors.uses() @ self.profiles

    def only(self, kept: np.ndarray) -> "SlabState":
        factors = jax.tree.map(lambda x: x[:, kept], self.factors)
        return self._replace(factors=factors, sources=self.sources[kept])

    def beside(self, factors: Factors, source: int) -> "SlabState":
        sources = np.append(self.sources, [source] * factors.scale.size).astype(int)
        return self._replace(factors=self.factors.beside(factors), sources=sources)

    def for_rows(self, rows: int) -> "SlabState":
        """With measurements that know nothing of their rows yet."""
        blank = Factors.blank(rows, 0, self.size)
        return self._replace(factors=Factors(*blank[:2], *self.factors[2:]), pace=1.0)
