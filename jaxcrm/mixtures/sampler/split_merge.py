"""A Metropolis move that splits a cluster or merges two, with weights and parameters summed out.

After Dahl and Newcomb's sequential allocation, but the points choose their sides in blocks of
growing size, each given the blocks before it. So the move has no loop over the points.

Early choices are nearly blind, and a wrong one is never undone. So a point that has yet to choose
stands in for the side that a guide gives it. A guide is any fixed partition, and one from warm-up
knows the splits that the posterior favours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend import control
from ...backend.elementary import log, log_sigmoid
from ...backend.fusion import once, only_if
from ...backend.points import group_sums
from ...backend.precision import eps, real
from ...backend.sums import cumsum
from ...numerics import variates
from ..families.base import Components, log_marginals

# There are this many blocks. Of more than MOST_POINTS, they hold a sample, and one more the rest.
BLOCKS, MOST_POINTS, SAMPLE = 8, 1024, 512
# Going without a guide is as likely as this share of the guides.
UNGUIDED = 0.2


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


class _Partners(NamedTuple):
    """What the log marginal gains if one cluster joins each slot's, and the terms' magnitude."""

    gains: Array
    magnitudes: Array

    @staticmethod
    def of(family: Components, now: Clustering, slot: Array) -> "_Partners":
        slots = jnp.arange(len(now.sizes))
        pooled = now.pooled(family, jnp.full_like(slots, slot), slots)
        both = jax.tree.map(
            lambda a, b: jnp.concatenate([a, b, jnp.zeros_like(b[:1])]), now[1:], pooled
        )
        marginals = once(log_marginals(family, *both))
        terms = (
            marginals[len(slots) : -1],
            marginals[-1],
            -marginals[: len(slots)],
            -marginals[slot],
        )
        return _Partners(sum(terms[1:], terms[0]), sum(map(jnp.abs, terms[1:]), jnp.abs(terms[0])))

    def appeals(self, sizes: Array, slot: Array) -> Array:
        """A partner is chosen in proportion to this. Its tail is heavy, as a split is only taken
        as far as its parts would choose each other."""
        own, others = jnp.maximum(sizes[slot], 1), jnp.maximum(sizes, 1)
        mixing = own * jnp.log(1 + others / own) + others * jnp.log(1 + own / others)
        gains = jnp.clip(jnp.nan_to_num(self.gains + mixing), -1e6, 1e6)
        appeals = jnp.where(gains > 0, 1 + gains, (1 + jnp.abs(gains) / 4) ** -4)
        return jnp.where((sizes > 0) & (jnp.arange(len(sizes)) != slot), appeals, 0.0)


def _appeals(sizes: Array, to_split: Array | bool) -> Array:
    """The first cluster is chosen in proportion to this. Tiny ones come and go by other moves."""
    return jnp.where(to_split, jnp.sqrt(sizes), jnp.minimum(sizes, 4))


def _pick(appeals: Array, uniform: Array) -> Array:
    sums = cumsum(appeals)
    return jnp.argmax((sums >= uniform * sums[-1]) & (appeals > 0)).astype(np.int32)


def _guessed(guides: Array, anchors: list[Array], uniform: Array) -> Array:
    """Each point's side in a guide that parts the anchors. Now and then no guide is asked."""
    first, second = (guides[:, anchor] for anchor in anchors)
    index = _pick(jnp.append(real(first != second), UNGUIDED * len(guides)), uniform)
    own = jnp.minimum(index, len(guides) - 1)
    sides = jnp.where(guides[own] == first[own], 0, jnp.where(guides[own] == second[own], 1, 2))
    return jnp.where(index == own, sides, 2).astype(np.int32)


def split_or_merge(
    keys: Array,
    family: Components,
    y: Array,
    now: Clustering,
    log_split: Callable[[Array, Array], Array],
    hasty: Array | bool,
    refused: Array | bool,
    guides: Array | None = None,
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
    a = _pick(_appeals(now.sizes, splitting), u[3])
    unknown = _Partners(*jnp.zeros((2, len(slots))))
    partners = only_if(~splitting, lambda: _Partners.of(family, now, a), unknown)
    others = jnp.where(splitting, now.sizes == 0, partners.appeals(now.sizes, a))
    pair = jnp.stack([a, _pick(others, u[4])])
    hasty = hasty & ~splitting & (u[5] < 0.8)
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
    guessed = jnp.full_like(first, 2) if guides is None else _guessed(guides, anchors, u[7])

    def log_odds(key: Array, parts: tuple[Array, Any], y: Array) -> Array:
        sizes, totals = jax.tree.map(lambda x, z: jnp.where(hasty, x, z), present, parts)
        logs = family.log_proposal(key, sizes, totals, y) + jnp.log(sizes)[:, None]
        return once(jnp.clip(jnp.nan_to_num(logs[1] - logs[0]), -1e4, 1e4))

    seen: tuple[Any, ...] = y, first, free, known, guessed
    if sampled:  # evenly through the union, and each point at most once
        place = np.arange(count, dtype=np.int32)
        edges = jnp.floor(np.arange(count + 1) * (jnp.maximum(size, count) / count))
        wanted = edges[:-1] + jnp.floor(offsets[0] * jnp.diff(edges))
        rows = jnp.searchsorted(ranks[0] + ranks[1], wanted[2:], side="right")
        rows = jnp.concatenate([jnp.stack(anchors), rows])
        taken = (place >= 2) & free.at[rows].get(mode="fill", fill_value=False)
        seen = y[rows], np.minimum(place, 2), taken, known[rows], guessed[rows]
    blocks = jnp.floor(BLOCKS * (1 + log(times) / jnp.log(jnp.clip(size, 3, count) / 2)))
    blocks, tosses = once(
        (jnp.where(seen[2], jnp.clip(blocks, 0, BLOCKS - 1), -1), log(coins / (1 - coins)))
    )

    def step(index: Array, state: tuple[_Allocation, Any]) -> tuple[_Allocation, Any]:
        sides = jnp.where(blocks > index, seen[4], state[0].sides)
        parts = Clustering.of(family, seen[0], sides, 2)[1:]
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
    together = apart.pooled(family, np.array([0]), np.array([1]))

    def with_pair(new: Any) -> Any:
        def put(old: Array, two: Array) -> Array:  # a scatter would be a loop of its own
            own = slots.reshape(-1, *[1] * (old.ndim - 1))
            return jnp.where(own == pair[0], two[0], jnp.where(own == pair[1], two[1], old))

        return jax.tree.map(put, now[1:], new)

    split, sizes = Clustering(sides, *with_pair(apart[1:])), jnp.maximum(apart.sizes, 1)
    partners = only_if(splitting, lambda: _Partners.of(family, split, a), partners)
    merged = with_pair(jax.tree.map(lambda x: jnp.concatenate([x, jnp.zeros_like(x)]), together))

    def log_share(appeals: Array, slot: Array) -> Array:
        return jnp.log(appeals[slot] / jnp.sum(appeals))

    # The chance of choosing these anchors for the merge, over that for the split.
    log_choice = (
        log_share(_appeals(split.sizes, False), a)
        + log_share(partners.appeals(split.sizes, a), pair[1])
        - log_share(_appeals(merged[0], True), a)
        + jnp.log(size * (size - 1) / (sizes[0] * sizes[1]))
    )
    prior = log_split(real(clusters - ~splitting), sizes)
    ratio = prior - partners.gains[pair[1]] + log_choice - log_sides
    # Where rounding could tip the decision, the move is given up in both directions.
    counted = sum(jnp.abs(x).sum() for x in jax.tree.leaves(together) if family.is_discrete) + size
    rounding = 4 * eps() * (partners.magnitudes[pair[1]] + counted * jnp.log(counted))
    sure = hasty | (rounding < 0.05) | (jnp.abs(ratio) > rounding + 12)
    accepted = possible & sure & (jnp.log(u[6]) < jnp.where(splitting, ratio, -ratio))

    def new(old: Array, if_split: Array, if_merged: Array) -> Array:
        return jnp.where(accepted, jnp.where(splitting, if_split, if_merged), old)

    labels = jnp.where(members, new(now.labels, pair[sides % 2], a), now.labels)
    return Clustering(labels, *jax.tree.map(new, now[1:], split[1:], merged))
