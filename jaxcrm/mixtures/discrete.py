"""Components for counts, binary rows and categories."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from .._arguments import numbers, shape_of, show
from .._checked import Condition, positive
from .._tables import Table
from ..backend.precision import matmul
from ..numerics import variates
from ..numerics.gammas import QUICK_UNIFORMS, log_gamma_from
from ..numerics.incomplete_gamma import log_poisson
from ..numerics.special import log_beta, log_rising
from .components import Family, rows_of


def _per_column(name: str, value: Any, size: int) -> np.ndarray:
    if np.shape(value) not in ((), (size,)):
        raise ValueError(f"{name} must be a number or {size} of them, got {show(value)}.")
    return np.broadcast_to(value, size).copy()


def _log_gammas(key: Array, shapes: Array) -> Array:
    return log_gamma_from(variates.uniform(key, (QUICK_UNIFORMS, *shapes.shape)), shapes)


class Poisson(Family):
    """Independent Poisson counts, each column's mean having the prior Gamma(shape, rate).

    Args:
        shape: A number, or one for each column.
        rate: Likewise. The default gives the prior the column's own mean, plus 1 / n.
    """

    shape: Array
    rate: Any
    _discrete = True

    def __init__(self, shape: ArrayLike = 1.0, rate: ArrayLike | None = None) -> None:
        self.shape = numbers("shape", shape)
        self.rate = None if rate is None else numbers("rate", rate)

    def _conditions(self) -> Iterator[Condition]:
        yield positive("shape", self.shape)
        if self.rate is not None:
            yield positive("rate", self.rate)

    def _for_data(self, table: Table) -> Family:
        table.require_counts()
        y = rows_of(table)
        shape = _per_column("shape", self.shape, y.shape[1])
        rate = shape * len(y) / (y.sum(0) + 1) if self.rate is None else self.rate
        return Poisson(shape, _per_column("rate", rate, y.shape[1]))

    def _encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        table.require_counts()
        return rows_of(table), np.zeros(len(table.values))

    def _log_marginals(self, counts: Array, totals: Array) -> Array:
        a, b, n = self.shape, self.rate, counts[:, None]
        return jnp.sum(log_rising(a, totals) - a * jnp.log1p(n / b) - totals * jnp.log(b + n), -1)

    def _log_predictive(self, y: Array) -> Array:
        a, b = self.shape, self.rate
        ways = -log_beta(a, y + 1) - jnp.log(a + y)
        return jnp.sum(ways - a * jnp.log1p(1 / b) - y * jnp.log1p(b), axis=-1)

    def _draw(self, key: Array, counts: Array, totals: Array) -> Array:
        return _log_gammas(key, self.shape + totals) - jnp.log(self.rate + counts[:, None])

    def _log_probs(self, parameters: Array, y: Array) -> Array:
        return jnp.sum(log_poisson(y.T, parameters[..., None]), axis=1)

    def _describe(self, parameters: Array) -> dict[str, Array]:
        return {"mean": jnp.exp(parameters)}


class Multinomial(Family):
    """Rows of word counts; or with `categories`, rows of independent binary or categorical columns.

    Args:
        concentration: That of the Dirichlet prior on each vector of chances: a number, or one for
            each word, or for each category of each column in turn.
        categories: How many values each column can take, coded from 0: one number, or one for each
            column. Pass 2 for binary rows.
    """

    concentration: Array
    categories: tuple[int, ...] | None = eqx.field(static=True)
    _discrete = True

    def __init__(
        self, concentration: ArrayLike = 1.0, categories: int | Sequence[int] | None = None
    ) -> None:
        self.concentration = numbers("concentration", concentration)
        self.categories = None if categories is None else shape_of("categories", categories)

    def _conditions(self) -> Iterator[Condition]:
        yield positive("concentration", self.concentration)

    def _for_data(self, table: Table) -> Family:
        columns, sizes = rows_of(table).shape[1], self.categories
        if sizes is not None:
            sizes = _per_column(
                "categories", sizes[0] if len(sizes) == 1 else sizes, columns
            ).tolist()
        elif columns == 1:
            raise ValueError(
                "y has one column, which is no row of word counts. For one category in each row, "
                "pass Multinomial(categories=...); for counts, Poisson()."
            )
        size = columns if sizes is None else sum(sizes)
        return Multinomial(_per_column("concentration", self.concentration, size), sizes)

    def _encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        table.require_counts()
        y = rows_of(table)
        if self.categories is None:
            return y, scipy.special.gammaln(y.sum(-1) + 1) - scipy.special.gammaln(y + 1).sum(-1)
        sizes = np.array(self.categories)
        table.require((y < sizes).reshape(table.values.shape), f"under categories={show(sizes)}")
        flags = np.zeros((len(y), sizes.sum()))
        np.put_along_axis(flags, y.astype(int) + np.cumsum(sizes) - sizes, 1, axis=1)
        return flags, np.zeros(len(y))

    def _vectors(self) -> np.ndarray:
        """The vector of chances to which each entry of a row belongs."""
        sizes = self.categories or (len(self.concentration),)
        return np.repeat(np.arange(len(sizes)), sizes)

    def _sums(self, x: Array, reduce: Any = jax.ops.segment_sum) -> Array:
        vectors = self._vectors()
        return reduce(x.T, vectors, vectors[-1] + 1, indices_are_sorted=True).T

    def _log_marginals(self, counts: Array, totals: Array) -> Array:
        whole = log_rising(self._sums(self.concentration), self._sums(totals))
        return jnp.sum(log_rising(self.concentration, totals), axis=-1) - jnp.sum(whole, axis=-1)

    def _log_predictive(self, y: Array) -> Array:
        return self._log_marginals(jnp.ones(len(y)), y)

    def _draw(self, key: Array, counts: Array, totals: Array) -> Array:
        logs, vectors = _log_gammas(key, self.concentration + totals), self._vectors()
        logs -= self._sums(logs, jax.ops.segment_max)[:, vectors]
        return logs - jnp.log(self._sums(jnp.exp(logs)))[:, vectors]

    def _log_probs(self, parameters: Array, y: Array) -> Array:
        return matmul(parameters, y.T)

    def _describe(self, parameters: Array) -> dict[str, Array]:
        return {"chances": jnp.exp(parameters)}
