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

from ...arguments.checks import numbers, per_column, shape_of, show
from ...arguments.conditions import Condition, positive
from ...arguments.containers.cells import BOOL, NUMBER, gaps_in, types_in
from ...arguments.containers.table import Table
from ...backend.buckets import bucket
from ...numerics import variates
from ...numerics.elementary import log
from ...numerics.gammas import log_gamma_for_chains
from ...numerics.incomplete_gamma import log_poisson
from ...numerics.points import choose
from ...numerics.precision import matmul, rounded_once
from ...numerics.special import log_multisets, log_rising, log_sum, safe_exp
from ...numerics.sums import cumsum, run_sums
from ...tables.columns import Column
from .abilities import Completion
from .base import Components, Family, with_fields
from .features import CHANCE, Feature
from .gaps import from_neighbours, poisson_counts

# In a row of more words than this, float32 loses over 0.001 from a plain sum of count × log chance.
LONG_ROW = 1e4
# With more categories than this in a column, the sampler holds codes, and not a flag for each.
MOST_FLAGS = 16


class Multinomial(Family):
    """Rows of word counts; or with `categories`, rows of independent binary or categorical columns.

    Args:
        concentration: That of the Dirichlet prior on each vector of chances: a number, or one for
            each word, or for each category of each column in turn. If it is left out, the prior
            is centred on the shares in all the data, and its mean concentration is learned.
        categories: How many values each column can take, coded from 0 or from 1: one number, or
            one for each column. Columns of text need none. Pass 2 for binary rows.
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

    def _categorical(self, columns: Sequence[np.ndarray], by_name: bool) -> list[bool]:
        types = [types_in(cells[~gaps_in(cells)]) for cells in columns]
        if self.categories is not None:  # numbers are then the codes themselves
            return [not found <= {NUMBER} for found in types]
        text = not all(found <= {BOOL, NUMBER} for found in types)
        return [text or (by_name and len(columns) == 1)] * len(columns)

    def _for_columns(self, columns: Sequence[Column | None]) -> Family:
        sizes = self.categories or [len(x.labels) if x else 0 for x in columns]
        if len(sizes) != len(columns):
            return self
        kept = [size for size, column in zip(sizes, columns, strict=True) if column]
        return Multinomial(self.concentration, kept) if any(kept) else self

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
        # Codes that reach the number of categories, and have no 0, start at 1.
        no_zero, ones = np.nanmin(table.rows, axis=0) >= 1, None
        if sizes is not None and np.any(shifted := no_zero & (np.nanmax(table.rows, 0) == sizes)):
            ones = 1.0 * (shifted | no_zero.all())
        y = _counts(table, sizes, ones)
        long_rows = sizes is None and bool(y.sum(1).max() > LONG_ROW)
        kind = CodedCategories if max(sizes or [0]) > MOST_FLAGS else DirichletMultinomial
        if self.concentration is not None:
            base = per_column("concentration", self.concentration, y.shape[1])
            return kind(base, None, sizes, long_rows, None, ones)
        vectors = np.split(y.sum(0) + 1, np.cumsum(sizes or [columns])[:-1])
        base = np.concatenate([counts / counts.mean() for counts in vectors])
        first = np.float64(0.1 if sizes is None else 1)
        table_size = 2 ** int(y.max()).bit_length()
        tabled = sizes is None and not long_rows and table_size < len(y) / 2
        tabled &= not table.has_gaps  # a filled count may be of any size
        size = table_size if tabled else None
        return kind(base, first, sizes, long_rows, size, ones)


def _counts(table: Table, categories: tuple[int, ...] | None, first: Any) -> np.ndarray:
    """How often each row has each word, or each category of each column. A gap has none."""
    table.require_counts(gaps=True)
    if categories is None:
        return np.nan_to_num(table.rows) if table.has_gaps else table.rows
    y = table.rows - (0 if first is None else first)
    sizes = np.array(categories)
    wanted = f"under categories={show(sizes)}" if first is None else "a code from 1, as in the data"
    table.require(~((y < 0) | (y >= sizes)).reshape(table.values.shape), wanted)
    flags = np.zeros((len(y), sizes.sum()))
    codes = np.nan_to_num(y).astype(int)
    np.put_along_axis(flags, codes + np.cumsum(sizes) - sizes, ~np.isnan(y), axis=1)
    return flags


class DirichletMultinomial(Components):
    """Multinomial clusters under a Dirichlet prior. Their parameters are the logs of the chances. A
    learned `concentration` multiplies `base`.

    If the data's counts are all under `table_size`, a sweep looks their terms up in a table.
    `first_codes` has each column's least code, if any is not 0.
    """

    base: Any
    concentration: Any
    categories: tuple[int, ...] | None = eqx.field(static=True)
    long_rows: bool = eqx.field(static=True)
    table_size: int | None = eqx.field(static=True, default=None)
    first_codes: Any = None
    vectorized = is_discrete = True

    def _prior(self) -> Array:
        return self.base * (1 if self.concentration is None else self.concentration)

    def shared_priors(self) -> dict[str, Distribution]:
        # Half is Jeffreys's choice, and the spread allows for sparse topics and for similar ones.
        learned = self.concentration is not None
        return {"concentration": LogNormal(math.log(0.5), 1.5)} if learned else {}

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        y = _counts(table, self.categories, self.first_codes)
        if self.long_rows or self.categories is not None:
            return y, np.zeros(len(y))
        return y, scipy.special.gammaln(y.sum(-1) + 1) - scipy.special.gammaln(y + 1).sum(-1)

    def training_points(self, table: Table) -> np.ndarray:
        if self.categories is not None:
            table = table._replace(values=from_neighbours(table.rows))
        return self.encode_points(table)[0]

    def decode_points(self, y: np.ndarray) -> np.ndarray:
        if self.categories is None:
            return y
        vectors = np.split(y, np.cumsum(self.categories)[:-1], axis=1)
        codes = np.stack([flags.argmax(1) for flags in vectors], axis=1)
        return codes + (0.0 if self.first_codes is None else self.first_codes)

    def encode_gaps(self, table: Table) -> np.ndarray:
        return np.isnan(table.rows).repeat(self.categories or 1, axis=1)

    def given_cells(
        self, key: Array, parameters: Array, slots: Array, y: Array, gaps: Array
    ) -> Completion:
        logs = parameters[slots]
        if self.categories is None:
            return self._given_words(key, logs, y, gaps)
        race = rounded_once(logs - log(variates.exponential(key, y.shape)))
        won = race == self._by_vector(race, largest=True)[:, self._vectors()]
        log_prob = jnp.sum(jnp.where(gaps, 0.0, y * logs), axis=-1)
        return Completion(log_prob, jnp.where(gaps, jnp.exp(logs), y), jnp.where(gaps, won, y))

    def _given_words(self, key: Array, logs: Array, y: Array, gaps: Array) -> Completion:
        """Fill the gaps in rows of word counts.

        The counts that a row has are multinomial given their own sum, and the others are then
        negative multinomial. A row that has none is about as long as its guess in `y`.
        """
        length_key, count_key = jax.random.split(key)
        seen = jnp.where(gaps, 0.0, y)
        empty = jnp.all(gaps, axis=-1, keepdims=True)
        logs -= jnp.where(empty, 0.0, log_sum(jnp.where(gaps, -jnp.inf, logs))[:, None])
        length = jnp.sum(jnp.where(empty, y, seen), axis=-1, keepdims=True)
        if self.long_rows:
            log_length = log(jnp.maximum(length, 1e-20))
            terms = jnp.where(gaps, 0.0, log_poisson(seen, logs + log_length))
            log_prob = (
                jnp.sum(terms, -1) - jnp.where(empty, 0.0, log_poisson(length, log_length))[:, 0]
            )
        else:
            log_prob = jnp.sum(seen * logs, axis=-1)
        odds = jnp.where(gaps & (length > 0), safe_exp(logs), 0.0)
        scale = jnp.exp(log_gamma_for_chains(length_key, jnp.maximum(length, 1.0)))
        draws = poisson_counts(count_key, odds * jnp.where(empty, length, scale))
        return Completion(log_prob, seen + odds * length, seen + draws)

    def log_prior_of_cells(self, y: Array, gaps: Array) -> Array:
        y = jnp.where(gaps, 0.0, y)
        if self.categories is not None:
            return self.log_prior_predictive(y)
        a = self._prior()
        term = log_multisets if self.long_rows else log_rising
        whole = jnp.where(jnp.all(gaps, axis=-1), 1.0, jnp.sum(jnp.where(gaps, 0.0, a), axis=-1))
        return jnp.sum(term(a, y), axis=-1) - term(whole, jnp.sum(y, axis=-1))

    def features(self, parameters: Array) -> list[Feature]:
        chances = np.exp(np.asarray(parameters, float)).T
        sizes = self.categories
        if sizes is None:
            return [Feature(CHANCE, x, column) for column, x in enumerate(chances)]
        first = np.zeros(len(sizes)) if self.first_codes is None else self.first_codes
        places = [(j, int(first[j]) + code) for j, size in enumerate(sizes) for code in range(size)]
        return [Feature(CHANCE, x, *place) for x, place in zip(chances, places, strict=True)]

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
        if largest:
            return jax.ops.segment_max(x.T, self._vectors(), len(sizes), indices_are_sorted=True).T
        return run_sums(x, sizes)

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
        terms = cumsum(log(a[:, None] + jnp.arange(self.table_size)), exclusive=True)
        found = terms.at[jnp.arange(len(a)), y.astype(int)].get(mode="promise_in_bounds")
        return jnp.sum(found, axis=-1) - log_rising(jnp.sum(a), jnp.sum(y, axis=-1))

    def sample(self, key: Array, count: Array, total: Array) -> Array:
        logs = log_gamma_for_chains(key, self._prior() + total)
        vectors = self._vectors()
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


class CodedCategories(DirichletMultinomial):
    """Categorical columns, with a point given by each column's code, so that its cost does not grow
    with the number of categories.

    A code is held as a fraction of a power of 2, which keeps it exact, and about as large as a
    flag.
    """

    @property
    def _sizes(self) -> np.ndarray:
        return np.array(self.categories)

    @property
    def _units(self) -> np.ndarray:
        return np.array([bucket(size, 0) for size in self._sizes.tolist()], np.int32)

    def _places(self, y: Array) -> Array:
        """The place of each of a point's codes among all the columns' categories."""
        return (y * self._units).astype(np.int32) + (np.cumsum(self._sizes) - self._sizes).astype(
            np.int32
        )

    def for_new_points(self) -> Any:
        return DirichletMultinomial(
            self.base, self.concentration, self.categories, False, None, self.first_codes
        )

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        codes = table.rows - (0 if self.first_codes is None else self.first_codes)
        return np.nan_to_num(codes) / self._units, np.zeros(len(codes))

    def encode_gaps(self, table: Table) -> np.ndarray:
        return np.isnan(table.rows)

    def statistics(self, y: Array) -> Array:
        return jax.nn.one_hot(self._places(y), len(self.base)).sum(1)

    def cluster_totals(self, y: Array, labels: Array, counts: Array) -> Array:
        # Sums of ones are the same in any order.
        totals = jnp.zeros((len(counts), len(self.base)))
        return totals.at[labels[:, None], self._places(y)].add(1.0, mode="drop")

    def log_prob(self, parameters: Array, y: Array) -> Array:
        return jnp.sum(parameters.at[:, self._places(y).T].get(mode="promise_in_bounds"), axis=1)

    def log_prior_predictive(self, y: Array) -> Array:
        return self.log_prob(self._log_shares(self.base)[None], y)[0]

    def given_cells(
        self, key: Array, parameters: Array, slots: Array, y: Array, gaps: Array
    ) -> Completion:
        """Fill the gaps with a draw. Codes have no mean, and the sampler needs none."""
        logs = jnp.where(gaps, 0.0, parameters[slots[:, None], self._places(y)])
        vectors = jnp.split(parameters[slots].T, np.cumsum(self._sizes)[:-1])
        codes = jnp.stack(list(map(choose, vectors, variates.uniform(key, y.T.shape))), axis=1)
        draws = jnp.where(gaps, jnp.minimum(codes, self._sizes - 1) / self._units, y)
        return Completion(jnp.sum(logs, axis=-1), draws, draws)
