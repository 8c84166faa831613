"""Counts of traits or sizes of clusters, with equal ones grouped so that they share their work."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments import checks
from ..arguments.batching import Whole
from ..arguments.containers.table import Table, numbers_in
from ..arguments.containers.tallies import FOR_LABELS, take_tallies
from ..backend.buckets import bucket
from ..likelihoods import Categorical, Likelihood
from ..numerics.precision import eps, pick


class Use(NamedTuple):
    """How the data use an atom. Its likelihood is π^zeros times θ^total, or if there are `values`,
    times the chance of each of those counts, as many `times`."""

    total: Any
    zeros: Any
    values: Any = None
    times: Any = None


class GroupedCounts(eqx.Module, Whole):
    """Counts, with equal ones grouped. `repeats[g]` traits have the use `uses[g]`, and trait j is
    in `group[j]`.

    A group that stands for no trait has a harmless use. `cells` has the distinct entries of a
    matrix and how often each occurs, for the factors that are free of the weights.
    """

    uses: Use
    repeats: Any
    group: Any
    n: Any
    cells: tuple[Any, Any]
    valid: Any

    @property
    def traits(self) -> Array:
        return jnp.sum(self.repeats)

    def total(self, per_group: Array) -> Array:
        """The sum over the traits."""
        return jnp.sum(self.repeats * jnp.where(self.repeats > 0, per_group, 0.0), axis=-1)

    def rounding_of_evidence(self) -> Any:
        """About how much the log evidence is rounded, in its sum and in the terms that have one log
        for each trait. It is 0 in float64, where nothing can be done about it."""
        xp: Any = jnp if checks.is_traced(self) else np
        repeats = xp.asarray(self.repeats)
        totals = xp.asarray(self.uses.total)
        n = xp.maximum(xp.asarray(self.n), 1)
        sizes = totals * xp.abs(xp.log(totals / n)) + 8 * xp.log(n)
        return pick(0.0, eps()) * xp.sum(repeats * sizes)


def _padded(x: np.ndarray, fill: float) -> np.ndarray:
    """The array padded to one of a few lengths, so that other data reuse the compiled code."""
    padding = [(0, bucket(len(x) + 1, 3, 8) - len(x))] + [(0, 0)] * (x.ndim - 1)
    return np.pad(x.astype(float), padding, constant_values=fill)


def _runs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of each sorted row, and how often each occurs."""
    run = np.cumsum(np.diff(rows, axis=1, prepend=rows[:, :1]) != 0, axis=1)
    values, times = np.zeros((2, len(rows), run.max(initial=0) + 1))
    values[np.arange(len(rows))[:, None], run] = rows
    np.add.at(times, (np.arange(len(rows))[:, None], run), 1)
    return values, times


def _from_totals(totals: Any, n: Any, likelihood: Likelihood, xp: Any) -> tuple[Use, Any, Any]:
    group: Any
    repeats: Any
    if xp is np:
        totals, group, repeats = np.unique(totals, return_inverse=True, return_counts=True)
        totals, repeats = _padded(totals, 0), _padded(repeats, 0)
    else:
        group = jnp.arange(len(totals))
        repeats = 1.0
        totals = jnp.append(totals, 0)
    repeats = xp.where(totals > 0, repeats, 0.0)
    totals = xp.maximum(totals, 1.0)
    binary, used = likelihood.largest_count == 1, repeats > 0
    zeros = (n - binary * totals) * used + ~used
    if not binary:
        return Use(totals, zeros), repeats, group
    return Use(totals, zeros, xp.ones((len(totals), 1)), totals[:, None]), repeats, group


def _from_columns(matrix: Any, xp: Any) -> tuple[Use, Any, Any]:
    group: Any
    repeats: Any
    values: Any
    times: Any
    if xp is np:
        columns, group, repeats = np.unique(
            np.sort(matrix.T), axis=0, return_inverse=True, return_counts=True
        )
        values, times, repeats = (_padded(x, 0) for x in (*_runs(columns), repeats))
    else:
        values = jnp.pad(matrix.T, [(0, 1), (0, 0)])
        group = jnp.arange(matrix.shape[1])
        repeats = 1.0
        times = jnp.ones_like(values)
    totals = xp.sum(values * times, axis=1)
    zeros = xp.sum(times * (values == 0), axis=1)
    unused = (totals == 0)[:, None] & (xp.arange(values.shape[1]) == 0)
    times = xp.where(values > 0, times, 1.0 * unused)
    use = Use(xp.maximum(totals, 1), zeros + (totals == 0), xp.maximum(values, 1), times)
    return use, xp.where(totals > 0, repeats, 0.0), group.ravel()


def _number_of_rows(x: Any, n: Any, likelihood: Likelihood) -> Any:
    categorical = isinstance(likelihood, Categorical)
    if x.ndim != 1 and (categorical or x.ndim != 2):
        wanted = "the clusters' sizes" if categorical else "an (n, traits) matrix, or totals"
        remedy = "Use jax.vmap for a batch."
        if x.shape[1:] == (2,) and len(x) > 1:
            remedy = "For each count's number of species, use species.fit(histogram=...)."
        raise ValueError(f"counts must be {wanted}, got the shape {x.shape}. {remedy}")
    implied = x.sum() if categorical else len(x) if x.ndim == 2 else None
    if n is None:
        if implied is None and x.size:
            raise ValueError(
                "n must be given with totals: it is the number of observations that they sum over. "
                "Or pass the (n, traits) matrix."
            )
        return np.float64(0) if implied is None else 1.0 * implied
    n = checks.at_least_zero("n", n)
    if n.shape:
        raise ValueError(
            f"n must be a single number, got {checks.show(n)}. Use jax.vmap for a batch."
        )
    if implied is not None and not checks.is_traced(n, implied) and n != implied:
        raise ValueError(f"n is {n:g}, but counts has {implied:g} observations. Leave n out.")
    return n if implied is None else _nan_unless_equal(n, implied)


def _nan_unless_equal(n: Any, implied: Any) -> Any:
    return jnp.where(n == implied, n, jnp.nan) if checks.is_traced(n, implied) else n


def _are_totals(rows: int, n: Any, likelihood: Likelihood) -> bool:
    """Whether one column holds each trait's total, and not one trait's count in each row."""
    known = n is not None and not checks.is_traced(n)
    return isinstance(likelihood, Categorical) or (known and bool(np.any(n != rows)))


def read_counts(counts: Any, n: Any, likelihood: Likelihood) -> GroupedCounts:
    table: Table | None = None
    if checks.is_traced(counts):
        x = checks.numbers("counts", counts)
    else:
        table = numbers_in("counts", take_tallies("counts", counts), FOR_LABELS)
        if table.values.shape[1:] == (1,) and _are_totals(len(table.values), n, likelihood):
            table = table._replace(values=table.values[:, 0])
        table.require_counts()
        x = table.values
    n = _number_of_rows(x, n, likelihood)
    most = np.inf if likelihood.largest_count is None else likelihood.largest_count
    if x.ndim == 1 and not isinstance(likelihood, Categorical):
        most = (jnp if checks.is_traced(n) else np).where(n > 0, most, 0) * n
    if table is not None and not checks.is_traced(most):
        scope = f" over n={n:g} observations" if x.ndim == 1 else ""
        table.require(x <= most, f"at most {most:g} for {likelihood!r}{scope}")
    xp = np if table is not None else jnp
    valid = ((x >= 0) & (x == xp.floor(x)) & (x < np.inf) & (most >= x)).all() & (n >= 0)

    cells: Any = np.ones(1), np.zeros(1)
    if x.ndim == 2 and likelihood._is_power:
        distinct = np.unique(x, return_counts=True) if xp is np else None
        cells = tuple(_padded(part, 0) for part in distinct) if distinct else (x, 1.0)
    if likelihood._is_power or likelihood.largest_count == 1 or isinstance(likelihood, Categorical):
        totals = x.sum(0) if x.ndim == 2 else x
        parts = _from_totals(totals, n, likelihood, jnp if checks.is_traced(totals) else np)
    elif x.ndim == 2 or not x.size:
        parts = _from_columns(x if x.size else np.zeros((1, x.shape[-1])), xp if x.size else np)
    else:
        raise ValueError(
            f"counts must be the (n, traits) matrix for {likelihood!r}: totals do not determine "
            "its likelihood."
        )
    return GroupedCounts(*parts, n, cells, valid)
