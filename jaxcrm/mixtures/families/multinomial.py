"""Components for word counts, binary rows and categories."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, LogNormal

from ...backend.elementary import log
from ...backend.fusion import once
from ...backend.precision import matmul
from ...backend.sums import cumsum
from ...inputs.arguments import numbers, per_column, shape_of, show
from ...inputs.checked import Condition, positive
from ...inputs.tables import Table
from ...numerics.gammas import log_gamma_for_chains
from ...numerics.incomplete_gamma import log_poisson
from ...numerics.special import log_multisets, log_rising
from .base import Components, Family, with_fields

# In a row of more words than this, float32 loses over 0.001 from a plain sum of count × log chance.
LONG_ROW = 1e4


class Multinomial(Family):
    """Rows of word counts; or with `categories`, rows of independent binary or categorical columns.

    Args:
        concentration: That of the Dirichlet prior on each vector of chances: a number, or one for
            each word, or for each category of each column in turn. If it is left out, the prior
            is centred on the shares in all the data, and its mean concentration is learned.
        categories: How many values each column can take, coded from 0: one number, or one for each
            column. Pass 2 for binary rows.
    """

    concentration: Any
    categories: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, concentration: ArrayLike | None = None, categories: int | Sequence[int] | None = None
    ) -> None:
        self.concentration = (
            None if concentration is None else numbers("concentration", concentration)
        )
        self.categories = None if categories is None else shape_of("categories", categories)

    def _conditions(self) -> Iterator[Condition]:
        if self.concentration is not None:
            yield positive("concentration", self.concentration)

    def for_table(self, table: Table) -> Components:
        columns, sizes = table.rows.shape[1], self.categories
        if sizes is not None:
            given = sizes[0] if len(sizes) == 1 else sizes
            sizes = tuple(per_column("categories", given, columns).tolist())
        elif columns == 1:
            raise ValueError(
                "y has one column, which is no row of word counts. For one category in each row, "
                "pass Multinomial(categories=...); for counts, Poisson()."
            )
        y = _counts(table, sizes)
        long_rows = sizes is None and bool(y.sum(1).max() > LONG_ROW)
        if self.concentration is not None:
            base = per_column("concentration", self.concentration, y.shape[1])
            return DirichletMultinomial(base, None, sizes, long_rows)
        vectors = np.split(y.sum(0) + 1, np.cumsum(sizes or [columns])[:-1])
        base = np.concatenate([counts / counts.mean() for counts in vectors])
        first = np.float64(0.1 if sizes is None else 1)
        table_size = 2 ** int(y.max()).bit_length()
        tabled = sizes is None and not long_rows and table_size < len(y) / 2
        return DirichletMultinomial(base, first, sizes, long_rows, table_size if tabled else None)


def _counts(table: Table, categories: tuple[int, ...] | None) -> np.ndarray:
    """How often each row has each word, or each category of each column."""
    table.require_counts()
    if categories is None:
        return table.rows
    y, sizes = table.rows, np.array(categories)
    table.require((y < sizes).reshape(table.values.shape), f"under categories={show(sizes)}")
    flags = np.zeros((len(y), sizes.sum()))
    np.put_along_axis(flags, y.astype(int) + np.cumsum(sizes) - sizes, 1, axis=1)
    return flags


class DirichletMultinomial(Components):
    """Parameters are the logs of the chances. A learned `concentration` multiplies `base`.

    If the data's counts are all under `table_size`, a sweep looks their terms up in a table.
    """

    base: Any
    concentration: Any
    categories: tuple[int, ...] | None = eqx.field(static=True)
    long_rows: bool = eqx.field(static=True)
    table_size: int | None = eqx.field(static=True, default=None)
    vectorized = is_discrete = True

    def _prior(self) -> Array:
        return self.base * (1 if self.concentration is None else self.concentration)

    def shared_priors(self) -> dict[str, Distribution]:
        # Half is Jeffreys's choice, and the spread allows for sparse topics and for similar ones.
        learned = self.concentration is not None
        return {"concentration": LogNormal(math.log(0.5), 1.5)} if learned else {}

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        y = _counts(table, self.categories)
        if self.long_rows or self.categories is not None:
            return y, np.zeros(len(y))
        return y, scipy.special.gammaln(y.sum(-1) + 1) - scipy.special.gammaln(y + 1).sum(-1)

    def for_new_points(self) -> Self:
        return with_fields(self, {"table_size": None})

    def _vectors(self) -> np.ndarray:
        """The vector of chances to which each entry of a row belongs."""
        sizes = self.categories or (self.base.shape[-1],)
        return np.repeat(np.arange(len(sizes)), sizes)

    def _by_vector(self, x: Array, largest: bool = False) -> Array:
        """The sum or the largest of each vector's entries."""
        if len(set(sizes := self.categories or x.shape[-1:])) == 1:
            return (jnp.max if largest else jnp.sum)(x.reshape(*x.shape[:-1], len(sizes), -1), -1)
        reduce = jax.ops.segment_max if largest else jax.ops.segment_sum
        return reduce(x.T, self._vectors(), len(sizes), indices_are_sorted=True).T

    def _ratio(self, log_term: Any, totals: Array) -> Array:
        """A product over the entries, over the like one for their vectors' sums."""
        whole = log_term(self._by_vector(self._prior()), self._by_vector(totals))
        return jnp.sum(log_term(self._prior(), totals), axis=-1) - jnp.sum(whole, axis=-1)

    def _log_shares(self, x: Array) -> Array:
        return log(x / self._by_vector(x)[..., self._vectors()])

    def statistics(self, y: Array) -> Array:
        return y

    def log_marginal(self, count: Array, total: Array) -> Array:
        return self._ratio(log_rising, total)

    def shared_log_likelihood(self, counts: Array, totals: Array) -> Array:
        return jnp.sum(self._ratio(log_multisets if self.long_rows else log_rising, totals))

    def log_prior_predictive(self, y: Array) -> Array:
        if self.categories is not None:
            return matmul(y, self._log_shares(self.base))
        if self.table_size is None:
            return self._ratio(log_multisets if self.long_rows else log_rising, y)
        a = self._prior()
        terms = once(cumsum(log(a[:, None] + jnp.arange(self.table_size)), exclusive=True))
        own = terms.at[jnp.arange(len(a)), y.astype(int)].get(mode="promise_in_bounds")
        return jnp.sum(own, axis=-1) - log_rising(jnp.sum(a), jnp.sum(y, axis=-1))

    def sample(self, key: Array, count: Array, total: Array) -> Array:
        logs, vectors = log_gamma_for_chains(key, self._prior() + total), self._vectors()
        logs -= self._by_vector(logs, largest=True)[:, vectors]
        return logs - jnp.log(self._by_vector(jnp.exp(logs)))[:, vectors]

    def log_proposal(self, key: Array, counts: Array, totals: Array, y: Array) -> Array:
        return self.log_prob(self._log_shares(self._prior() + totals), y)

    def log_prob(self, parameters: Array, y: Array) -> Array:
        if not self.long_rows:
            return matmul(parameters, y.T)
        # As Poisson counts given their sum, whose terms are small where the chances fit.
        log_length = log(jnp.maximum(length := jnp.sum(y, axis=-1), 1e-20))
        apart = jnp.sum(log_poisson(y.T, parameters[..., None] + log_length), axis=1)
        return apart - log_poisson(length, log_length)

    def in_data_units(self, parameters: Array) -> dict[str, Array]:
        return {"chances": jnp.exp(parameters)}
