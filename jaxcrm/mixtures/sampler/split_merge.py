"""A Metropolis move that splits a cluster or merges two, with weights and parameters summed out.

After Dahl and Newcomb's sequential allocation, but the points choose their sides in blocks of
growing size, each given the blocks before it. So the move has no loop over the points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ...backend import control
from ...backend.elementary import log, log_sigmoid
from ...backend.fusion import once, only_if
from ...backend.points import choose, group_sums
from ...backend.precision import eps, real
from ...backend.sums import cumsum
from ...numerics import variates
from ..families.base import Components, log_marginals

# There are this many blocks. Of more than MOST_POINTS, they hold a sample, and one more the rest.
BLOCKS, MOST_POINTS, SAMPLE = 8, 1024, 512


class Clustering(NamedTuple):
    """A point whose label is the number of slots, or more, is in no cluster."""

    labels: Array
    sizes: Array
    totals: Any

    @staticmethod
    def of(family: Components, y: Array, labels: Array, slots: int) -> "Clustering":
        sizes = group_sums(jnp.ones(len(labels)), labels, slots)
        return Clustering(labels, sizes, family.cluster_totals(y, labels, sizes))

    def take(self, slots: Any) -> tuple[Array, Any]:
        return jax.tree.map(lambda x: x[slots], (self.sizes, self.totals))

    def pooled(self, family: Components, first: Any, second: Any) -> tuple[Array, Any]:
        (a, of_a), (b, of_b) = self.take(first), self.take(second)
        return a + b, family.pool_totals(a, of_a, b, of_b)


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


def _likely_partner(family: Components, now: Clustering, slot: Array, uniform: Array) -> Array:
    """A cluster whose points are likelier together with this one's, at random by how much."""
    slots = jnp.arange(len(now.sizes))
    sizes, totals = _joined(now[1:], now.pooled(family, jnp.full_like(slots, slot), slots))
    scores = log_marginals(family, sizes, totals) + gammaln(jnp.maximum(sizes, 1))
    gain = scores[len(slots) : -1] + scores[-1] - scores[: len(slots)] - scores[slot]
    logits = jnp.log(jnp.maximum(jnp.nan_to_num(gain), 0) + 1e-3)
    return choose(jnp.where((now.sizes > 0) & (slots != slot), logits, -1e30), uniform)


def _joined(first: Any, second: Any) -> Any:
    """The sizes and totals of these clusters, and last of an empty one."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b, jnp.zeros_like(b[:1])]), first, second)


def _appeal(sizes: Array) -> Array:
    """A cluster is chosen in proportion to this. Small ones come and go by other moves."""
    return jnp.sqrt(sizes)


def split_or_merge(
    keys: Array,
    family: Components,
    y: Array,
    now: Clustering,
    log_split: Callable[[Array, Array], Array],
    hasty: Array | bool,
    refused: Array | bool,
) -> Clustering:
    """`log_split(clusters, parts)` is the prior's gain from a split.

    If `hasty`, some merges are judged as if the proposal had known the present split. That is not
    exact, and is for warm-up: it joins overlapping pieces of a large group, which an exact move
    almost never does.
    """
    sampled = len(y) > MOST_POINTS
    count = SAMPLE if sampled else len(y)
    pool = variates.uniform(keys[0], (8 + (2 + sampled) * count,))
    u, (times, coins, *offsets) = pool[:8], pool[8:].reshape(-1, count)
    slots, clusters = jnp.arange(len(now.sizes), dtype=np.int32), jnp.sum(now.sizes > 0)
    splitting = u[2] < 0.5

    # A split takes one cluster and a spare slot, and a merge two clusters.
    appeal = _appeal(now.sizes)
    a = choose(jnp.log(appeal), u[3])
    others = jnp.where(splitting, now.sizes == 0, appeal * (slots != a))
    b = choose(jnp.log(others + 1e-30), u[4])
    partner = only_if(hasty, lambda: _likely_partner(family, now, a, u[5]), b)
    hasty = hasty & ~splitting & (u[6] < 0.8)
    pair = jnp.stack([a, jnp.where(hasty, partner, b)]).astype(np.int32)
    present, inside = now.take(pair), now.labels == pair[:, None]
    size = jnp.sum(present[0])
    possible = jnp.any(others > 0) & (size >= 2) & jnp.logical_not(refused)

    # The anchors are two points of the cluster, or one of each. The launch sees them and the union
    # alone, so that it cannot know how that is split now.
    ranks, points = cumsum(real(inside)), jnp.arange(len(y))
    first_rank = jnp.floor(u[0] * present[0][0])
    next_rank = jnp.floor(u[1] * jnp.where(splitting, size - 1, present[0][1]))
    next_rank += splitting & (next_rank >= first_rank)
    anchors = [
        jnp.argmax(ranks[0] > first_rank),
        jnp.argmax(jnp.where(splitting, ranks[0], ranks[1]) > next_rank),
    ]
    members = inside[0] | inside[1]
    first = jnp.where(points == anchors[0], 0, jnp.where(points == anchors[1], 1, 2))
    first, free = first.astype(np.int32), members & (first == 2)
    known = jnp.where(splitting, 2, inside[1]).astype(np.int32)

    def log_odds(key: Array, parts: tuple[Array, Any], y: Array) -> Array:
        sizes, totals = jax.tree.map(lambda x, z: jnp.where(hasty, x, z), present, parts)
        logs = family.log_proposal(key, sizes, totals, y) + jnp.log(sizes)[:, None]
        return once(jnp.clip(jnp.nan_to_num(logs[1] - logs[0]), -1e4, 1e4))

    seen: tuple[Any, ...] = y, first, free, known
    if sampled:  # evenly through the union, and each point at most once
        place = np.arange(count, dtype=np.int32)
        edges = jnp.floor(np.arange(count + 1) * (jnp.maximum(size, count) / count))
        wanted = edges[:-1] + jnp.floor(offsets[0] * jnp.diff(edges))
        rows = jnp.searchsorted(ranks[0] + ranks[1], wanted[2:], side="right")
        rows = jnp.concatenate([jnp.stack(anchors), rows])
        taken = (place >= 2) & free.at[rows].get(mode="fill", fill_value=False)
        seen = y[rows], np.minimum(place, 2), taken, known[rows]
    blocks = jnp.floor(BLOCKS * (1 + log(times) / jnp.log(jnp.clip(size, 3, count) / 2)))
    blocks, tosses = once(
        (jnp.where(seen[2], jnp.clip(blocks, 0, BLOCKS - 1), -1), log(coins / (1 - coins)))
    )

    def step(index: Array, state: tuple[_Allocation, Any]) -> tuple[_Allocation, Any]:
        parts = Clustering.of(family, seen[0], state[0].sides, 2)[1:]
        odds = log_odds(jax.random.fold_in(keys[1], index), parts, seen[0])
        return state[0].extended(blocks == index, odds, tosses, seen[3]), parts

    start = _Allocation(jnp.asarray(seen[1]), real(0))
    (sides, log_sides), parts = control.fori_loop(BLOCKS + 1, step, (start, present))
    apart = Clustering(sides, *parts)
    if sampled:
        sides = first.at[jnp.where(taken, rows, len(y))].set(sides, mode="drop")
        odds, tosses = log_odds(keys[1], parts, y), variates.logistic(keys[2], (len(y),))
        rest = free & (sides == 2)
        sides, log_sides = _Allocation(sides, log_sides).extended(rest, odds, tosses, known)
        apart = Clustering.of(family, y, sides, 2)
    second = sides == 1
    together = apart.pooled(family, np.array([0]), np.array([1]))

    both = _joined(apart[1:], together)
    marginals, sizes = log_marginals(family, *both), jnp.maximum(apart.sizes, 1)
    # The chance of choosing these anchors for the merge, over that for the split.
    rest = jnp.sum(jnp.where((slots == pair[0]) | (slots == pair[1]), 0.0, appeal))
    one, other, whole = *_appeal(sizes), _appeal(size)
    to_merge = one / (rest + one + other) * other / (rest + other) / (sizes[0] * sizes[1])
    log_choice = jnp.log(to_merge * (rest + whole) / whole * size * (size - 1))
    gain = marginals[0] + marginals[1] - marginals[2] - marginals[3]
    ratio = gain + log_split(real(clusters - ~splitting), sizes) + log_choice - log_sides
    # Where rounding could tip the decision, the move is given up in both directions.
    counted = sum(jnp.abs(x).sum() for x in jax.tree.leaves(together) if family.is_discrete) + size
    rounding = 4 * eps() * (jnp.sum(jnp.abs(marginals)) + counted * jnp.log(counted))
    sure = hasty | (rounding < 0.05) | (jnp.abs(ratio) > rounding + 12)
    accepted = possible & sure & (jnp.log(u[7]) < jnp.where(splitting, ratio, -ratio))

    def put(old: Array, new: Array) -> Array:
        merged = jnp.stack([new[2], jnp.zeros_like(new[2])])
        return jnp.where(accepted, old.at[pair].set(jnp.where(splitting, new[:2], merged)), old)

    labels = jnp.where(accepted & members, pair[(second & splitting).astype(np.int32)], now.labels)
    return Clustering(labels, *jax.tree.map(put, now[1:], both))
