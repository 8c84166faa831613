"""Moves that redraw one slot of a latent site for all its rows at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.compiling import broadcasting
from ..numerics import variates
from .likelihood_process import LikelihoodProcess
from .rows import RowDensities, differ

Ties = dict[str, dict[str, Array]]


# Every entry of a site becomes this, for good, once its rows have proved not to be independent,
# or its start impossible.
BROKEN = -1


# A random walk's steps and counts stay under this, so that their sums fit in 32 bits.
MOST_COUNT = 2**30


def _moves(key: Array, rows: RowDensities, value: Array) -> tuple[Array, Array]:
    """Draw the proposals for single slots. By pass, row and slot, they give what is added to a
    count, and to the log odds of accepting that.

    Barker's rule accepts, which for two values is the Gibbs draw. A bounded count proposes any
    other value. An unbounded one proposes a draw from its prior, and then a step of a walk whose
    heavy tail suits counts of any size.
    """
    shape = (2 if rows.largest is None else rows.largest, *value.shape)
    if rows.largest == 1:
        return jnp.ones(shape, int), variates.logistic(key, shape)
    keys = jax.random.split(key, 3)
    odds = variates.logistic(keys[0], shape)
    if rows.largest is not None:
        return jax.random.randint(keys[1], shape, 1, rows.largest + 1), odds
    prior = LikelihoodProcess(rows.law.likelihood, rows.law.log_weights, per_slot=True)
    prior = prior.expand(rows.shape)
    draws = prior.sample(keys[1])
    ratios = prior.log_prob(value.reshape(rows.shape)) - prior.log_prob(draws)
    sizes, signs = variates.uniform(keys[2], shape)
    steps = jnp.minimum(1 / sizes, MOST_COUNT - 1).astype(int) * jnp.where(signs < 0.5, 1, -1)
    shifts = jnp.stack([draws.reshape(value.shape) - value, steps])
    return shifts, odds.at[0].add(ratios.reshape(value.shape))


def _trades(key: Array, rows: RowDensities) -> Array:
    """Draw the pairs and triples of slots that a row may flip together, one of each for each slot.

    A row cannot trade a feature for its copy, or for its two parts, one slot at a time. Slots are
    picked by the roots of their weights, so that rare features get a turn and empty slots few. The
    rows have no say in that, so each proposal is symmetric.
    """
    log_weights = rows.law.log_weights.reshape(-1, rows.law.log_weights.shape[-1]).max(0)
    sizes = np.tile([2, 3], rows.slots)[:, None]
    times = jnp.log(variates.exponential(key, (len(sizes), rows.slots))) - log_weights / 2
    return jnp.argsort(jnp.argsort(times)) < sizes


def _steps(key: Array, rows: RowDensities, value: Array) -> list[Array]:
    """Draw all the steps of a sweep. Each has the slots that it changes, and every row's shift and
    odds, as in `_moves`."""
    move_key, trade_key, odds_key = jax.random.split(key, 3)
    moves = [jnp.swapaxes(x, 1, 2).reshape(-1, len(value)) for x in _moves(move_key, rows, value)]
    steps = [jnp.tile(jnp.eye(rows.slots, dtype=bool), (len(moves[0]) // rows.slots, 1)), *moves]
    if rows.largest != 1 or rows.slots == 1:
        return steps
    slots = _trades(trade_key, rows)
    shape = (len(slots), len(value))
    trades = [slots, jnp.ones(shape, int), variates.logistic(odds_key, shape)]
    return [jnp.vstack(parts) for parts in zip(steps, trades, strict=True)]


@broadcasting()
def sweep(key: Array, rows: RowDensities, value: Array) -> Array:
    """Redraw every slot of every row.

    The first step and the last change nothing. The first finds the rows' terms, and the last checks
    that the terms which each row has kept since are still its own.
    """
    start = value.reshape(-1, rows.slots)
    steps = [jnp.pad(x, [(1, 1), (0, 0)]) for x in _steps(key, rows, start)]

    def step(carry: tuple[Array, Array, Array], given: Any) -> tuple[Any, None]:
        (counts, terms, _), (slots, shift, odds) = carry, given
        new = counts + (slots * shift[:, None]).astype(counts.dtype)
        if rows.largest is None:
            new = jnp.where((new >= 0) & (new < MOST_COUNT), new, counts)
        else:
            new %= rows.largest + 1
        proposed = rows(new)
        accepted = (shift == 0) | (proposed.sum(0) + odds > terms.sum(0))
        counts = jnp.where(accepted[:, None], new, counts)
        return (counts, jnp.where(accepted, proposed, terms), terms), None

    terms = jnp.zeros_like(jax.eval_shape(rows, start))
    counts, fresh, kept = lax.scan(step, (start, terms, terms), steps)[0]
    broken = jnp.any(differ(fresh, kept)) | jnp.all(value == BROKEN)
    return jnp.where(broken, BROKEN, counts).reshape(value.shape)
