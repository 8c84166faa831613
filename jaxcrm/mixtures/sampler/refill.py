"""The move of the rows that have gaps: a new cluster and new cells, both at once.

The rest of the sweep sees complete rows. A label that is drawn given the filled cells would seldom
leave the cluster that filled them, so this move judges a cluster by the observed cells alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...backend.members import in_parts
from ...for_fits import Weights
from ...numerics import variates
from ...numerics.points import choose
from ..families.base import Components


class Gaps(NamedTuple):
    """The places of the rows that have gaps, their first guesses, and the family's own account of
    their gaps. A place past the data only pads these arrays."""

    rows: Any
    points: Any
    cells: Any


def completed(y: Array, gaps: Gaps | None, filled: Any) -> Array:
    return y if gaps is None else y.at[gaps.rows].set(filled, mode="drop")


def refill(
    key: Array,
    family: Components,
    gaps: Gaps,
    labels: Array,
    weights: Weights,
    parameters: Any,
    still: Array | bool,
) -> tuple[Array, Array, Array]:
    """New labels, filled rows, and the share of the rows that moved. A point on an active atom
    proposes another, by its weight."""
    pick_key, cell_key = jax.random.split(key)
    now = labels.at[gaps.rows].get(mode="fill", fill_value=0)
    picks, coins = variates.uniform(pick_key, (2, len(now)))
    log_active = jnp.where(weights.active, weights.logs, -1e30)
    proposed = choose(jnp.broadcast_to(log_active[:, None], (len(log_active), len(now))), picks)
    proposed = jnp.minimum(proposed, len(log_active) - 1)
    free = weights.active[now] & weights.active[proposed] & ~(weights.overflowed | still)

    def move(part: tuple[Any, ...]) -> tuple[Array, Array]:
        index, pairs, thresholds, *given = part
        twice = jax.tree.map(lambda x: jnp.concatenate([x, x]), given)
        logs, _, draws = family.given_cells(
            jax.random.fold_in(cell_key, index[0]), parameters, pairs.T.ravel(), *twice
        )
        logs, draws = (x.reshape(2, len(index), *x.shape[1:]) for x in (logs, draws))
        taken = logs[1] - logs[0] > thresholds
        return taken, jnp.where(taken.reshape(-1, *[1] * (draws.ndim - 2)), draws[1], draws[0])

    thresholds = jnp.where(free, jnp.log(coins), jnp.inf)
    given = jnp.arange(len(now)), jnp.stack([now, proposed], 1), thresholds, *gaps[1:]
    taken, filled = in_parts(move, given, 16 * gaps.points[0].size)
    rate = jnp.mean(taken, where=gaps.rows < len(labels))
    return labels.at[gaps.rows].set(jnp.where(taken, proposed, now), mode="drop"), filled, rate
