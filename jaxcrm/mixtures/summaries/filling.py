"""The gaps of rows, filled from their other cells."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...arguments.containers.table import Table
from ...backend.compiling import (
    compiled_loop,
)
from ...numerics import variates
from ...numerics.points import choose
from ...numerics.special import log_sum
from .draws import Completes, Draws, WithGaps, in_equal_parts, numbers_for_a_point

# As many draws are used as this much work allows, within this range.
WORK, DRAWS = 1e9, (100, 10_000)


@functools.partial(compiled_loop, static=(0,))
def _fill(completes: Completes, shared: Any, mixtures: Any, key: Array | None, given: Any) -> Array:
    """The filled cells, by entry and point. Draws count by the density that they give a row, unless
    it is `fitted`, when they have seen it already."""
    points, fitted = given
    draw_key = jax.random.key(0) if key is None else key
    rows = len(fitted)

    def add(state: tuple[Array, Array], draw: tuple[Array, Any]) -> tuple[Any, None]:
        (log_total, value), (index, mixture) = state, draw
        cell_key, choice_key = jax.random.split(jax.random.fold_in(draw_key, index))
        logs, means, draws = completes(shared, mixture, cell_key, points)
        logs = jnp.nan_to_num(logs, nan=-1e30, neginf=-1e30)
        log_density = log_sum(logs.T)
        log_weight = jnp.where(fitted, 0.0, log_density)
        log_total = jnp.logaddexp(log_total, log_weight)
        share = jnp.exp(log_weight - log_total)[:, None]
        if key is None:
            chances = jax.nn.softmax(logs, axis=0)[..., None]
            terms = jnp.where(chances > 0, chances * means.reshape(len(logs), rows, -1), 0.0)
            return (log_total, value + share * (jnp.sum(terms, axis=0) - value)), None
        picks, coins = variates.uniform(choice_key, (2, rows))
        chosen = draws[choose(logs, picks), jnp.arange(rows)].reshape(rows, -1)
        return (log_total, jnp.where(coins[:, None] < share, chosen, value)), None

    start = jnp.full(rows, -jnp.inf), jnp.zeros((rows, points.x[0].size))
    count = len(jax.tree.leaves(mixtures)[0])
    return lax.scan(add, start, (jnp.arange(count), mixtures))[0][1].T


def _as_bytes(rows: np.ndarray) -> list[bytes]:
    return [row.tobytes() for row in np.where(np.isnan(rows), np.inf, rows + 0.0)]


def filled(draws: Draws, table: Table, key: Array | None) -> np.ndarray:
    """The table's rows, with the mean of each gap, or with a key a draw of each row's."""
    values = table.rows.copy()
    needy = np.isnan(table.rows).any(1)
    if not needy.any():
        return values
    points: WithGaps = draws.encode(table._replace(values=table.values[needy]))[0]
    known = set(_as_bytes(draws.y.rows[np.isnan(draws.y.rows).any(1)]))
    fitted = np.array([row in known for row in _as_bytes(values[needy])])
    each = draws.level * numbers_for_a_point(points)
    mixtures = draws.flat(int(np.clip(WORK / (each * len(fitted)), *DRAWS)))
    calls = iter(range(len(fitted)))

    def fill(part: Any) -> Array:
        part_key = None if key is None else jax.random.fold_in(key, next(calls))
        return _fill(draws.completes, draws.shared, mixtures, part_key, part)

    encoded = np.hstack(list(in_equal_parts(fill, (points, fitted), each))).T
    guesses = draws.decode(encoded.reshape(points.x.shape)).reshape(len(fitted), -1)
    values[needy] = np.where(np.isnan(values[needy]), guesses, values[needy])
    return values
