"""A fit of real cells in the making. Its columns have the mean 0 and the variance 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .priors import ChanceDensity, Priors, posterior

# A row that says nothing of a factor has a measurement of this precision.
LEAST_PRECISION = 1e-6


class Factors(NamedTuple):
    """Real factors, with a column for each in every array.

    The first two arrays have a row for each of the data's, and hold its measurements. The entries
    have normal laws, and a Student prior of some `scale`. `gain` is the nats by which the prior of
    the uses beats a normal one.
    """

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
        centre = np.zeros((rows, size))
        entries = np.zeros((columns, size))
        return Factors(centre, centre + LEAST_PRECISION, entries, entries, zeros + 1, priors, zeros)

    def beside(self, other: "Factors") -> "Factors":
        return jax.tree.map(lambda *pair: np.hstack(pair), self, other)

    def with_rows(self, change: Callable[[Any], Any]) -> "Factors":
        """The same, with a function applied to the two arrays of the rows' measurements."""
        return self._replace(centre=change(self.centre), precision=change(self.precision))

    def uses(self) -> Any:
        """The mean of each row's use of each factor."""
        return posterior(self.priors, self.centre, self.precision).moments(self.priors)[0]


class SlabState(NamedTuple):
    """A fit of real cells in the making.

    `noise` has the columns' variances. `sources` has each factor's place among the known ones, or
    `LEARNED`. `pace` is the share of a full step that has proved safe.
    """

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
        """The mean of each cell."""
        return self.offset + self.factors.uses() @ self.profiles

    def only(self, kept: np.ndarray) -> "SlabState":
        factors = jax.tree.map(lambda x: x[:, kept], self.factors)
        return self._replace(factors=factors, sources=self.sources[kept])

    def beside(self, factors: Factors, source: int) -> "SlabState":
        sources = np.append(self.sources, [source] * factors.scale.size).astype(int)
        return self._replace(factors=self.factors.beside(factors), sources=sources)

    def for_rows(self, rows: int) -> "SlabState":
        """The same factors, with fresh measurements for this many rows."""
        blank = Factors.blank(rows, 0, self.size)
        factors = self.factors._replace(centre=blank.centre, precision=blank.precision)
        return self._replace(factors=factors, pace=1.0)


class RealSample(NamedTuple):
    """Rows of real cells on the host.

    The columns of `y` and of `known` are standardized. `y` has 0 in its gaps. `seen` is 1 in the
    other cells, and is one row if all are seen.
    """

    y: np.ndarray
    seen: np.ndarray
    weights: ChanceDensity
    known: np.ndarray
    discover: bool

    def errors(self, state: SlabState) -> np.ndarray:
        """The residuals, in units of the noise."""
        return self.seen * (self.y - state.means()) / np.sqrt(state.noise)
