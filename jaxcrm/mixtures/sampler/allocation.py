"""The proposal of a split: the points of a union take one of two sides.

After Dahl and Newcomb's sequential allocation, but the points choose their sides in blocks of
growing size, each given the blocks before it. So there is no loop over the points.

Early choices are nearly blind, and a wrong one is never undone. So a point that has yet to choose
stands in for the side that a guide gives it. A guide is any fixed partition, and one from warm-up
knows the splits that the posterior favours.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend import control
from ...numerics import variates
from ...numerics.elementary import log, log_sigmoid
from ...numerics.points import finite_log_odds
from ...numerics.precision import real
from ..families.base import Components
from .clustering import Clustering

# There are this many blocks. Of more than MOST_POINTS, they hold a sample, and one more the rest.
BLOCKS, MOST_POINTS, SAMPLE = 8, 1024, 512


class Union(NamedTuple):
    """The points to allocate. A side is 0 or 1, or 2 for none.

    Two `anchors` have the sides 0 and 1 from the start. `ranks` counts the `members` so far. The
    sides are `known` if the chance of a present split is wanted, and `guessed` by a guide.
    """

    anchors: list[Array]
    members: Array
    ranks: Array
    known: Array
    guessed: Array


class _Allocation(NamedTuple):
    """Each point's side, which is 2 if it has none yet, and the log chance of the sides so far."""

    sides: Array
    log_chance: Array

    def extended(self, block: Array, log_odds: Array, tosses: Array, known: Array) -> "_Allocation":
        """The points of `block` take their `known` sides, or where that is 2, toss for them."""
        sides = jnp.where(known < 2, known, tosses < log_odds)
        logs = log_sigmoid(jnp.where(sides == 1, log_odds, -log_odds))
        return _Allocation(
            jnp.where(block, sides, self.sides),
            self.log_chance + jnp.sum(jnp.where(block, logs, 0)),
        )


def noise_shape(n: int) -> tuple[int, int]:
    """The shape of the uniform numbers that `allocate` takes."""
    return (3, SAMPLE) if n > MOST_POINTS else (2, n)


def allocate(
    keys: Array,
    noise: Array,
    family: Components,
    y: Array,
    union: Union,
    present: tuple[Array, Any],
    hasty: Array | bool,
) -> tuple[Clustering, Array]:
    """Deal the points to two sides, and give those with their log chance. If `hasty`, points judge
    by the two clusters that are `present`."""
    (anchors, members, ranks, known, guessed), (times, coins, *offsets) = union, noise
    sampled = bool(offsets)
    count = len(times)
    size = jnp.sum(present[0])
    points = jnp.arange(len(y))
    first = jnp.where(points == anchors[0], 0, jnp.where(points == anchors[1], 1, 2))
    first, free = first.astype(np.int32), members & (first == 2)

    def log_odds(key: Array, parts: tuple[Array, Any], y: Array) -> Array:
        sizes, totals = jax.tree.map(lambda x, z: jnp.where(hasty, x, z), present, parts)
        logs = family.log_proposal(key, sizes, totals, y) + jnp.log(sizes)[:, None]
        return finite_log_odds(logs)

    seen: tuple[Any, ...] = y, first, free, known, guessed
    if sampled:  # evenly through the union, and each point at most once
        place = np.arange(count, dtype=np.int32)
        edges = jnp.floor(np.arange(count + 1) * (jnp.maximum(size, count) / count))
        wanted = edges[:-1] + jnp.floor(offsets[0] * jnp.diff(edges))
        rows = jnp.searchsorted(ranks, wanted[2:], side="right")
        rows = jnp.concatenate([jnp.stack(anchors), rows])
        taken = (place >= 2) & free.at[rows].get(mode="fill", fill_value=False)
        seen = y[rows], np.minimum(place, 2), taken, known[rows], guessed[rows]
    blocks = jnp.floor(BLOCKS * (1 + log(times) / jnp.log(jnp.clip(size, 3, count) / 2)))
    blocks = jnp.where(seen[2], jnp.clip(blocks, 0, BLOCKS - 1), -1)
    tosses = log(coins / (1 - coins))

    def step(index: Array, state: tuple[_Allocation, Any]) -> tuple[_Allocation, Any]:
        sides = jnp.where(blocks > index, seen[4], state[0].sides)
        parts = Clustering.of(family, seen[0], sides, 2)[1:]
        odds = log_odds(jax.random.fold_in(keys[0], index), parts, seen[0])
        return state[0].extended(blocks == index, odds, tosses, seen[3]), parts

    start = _Allocation(jnp.asarray(seen[1]), real(0))
    (sides, log_sides), parts = control.fori_loop(BLOCKS + 1, step, (start, present))
    apart = Clustering(sides, *parts)
    if sampled:
        sides = first.at[jnp.where(taken, rows, len(y))].set(sides, mode="drop")
        odds = log_odds(keys[0], parts, y)
        tosses = variates.logistic(keys[1], (len(y),))
        rest = free & (sides == 2)
        sides, log_sides = _Allocation(sides, log_sides).extended(rest, odds, tosses, known)
        apart = Clustering.of(family, y, sides, 2)
    return apart, log_sides
