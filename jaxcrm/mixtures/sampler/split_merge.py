"""A Metropolis move that splits a cluster or merges two, with weights and parameters summed out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import variates
from ...numerics.moves import either
from ...numerics.precision import eps, real
from ...numerics.sums import cumsum
from ..families.base import Components
from ..families.mapping import log_marginals
from .allocation import Union, allocate, noise_shape
from .clustering import Clustering

# Going without a guide is as likely as this share of the guides.
UNGUIDED = 0.2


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
        marginals = log_marginals(family, *both)
        terms = (
            marginals[len(slots) : -1],
            marginals[-1],
            -marginals[: len(slots)],
            -marginals[slot],
        )
        return _Partners(sum(terms[1:], terms[0]), sum(map(jnp.abs, terms[1:]), jnp.abs(terms[0])))

    def appeals(self, sizes: Array, slot: Array) -> Array:
        """The weights by which a partner for a merge is chosen. Their tail is heavy, as a split is
        only taken as far as its parts would choose each other."""
        size = jnp.maximum(sizes[slot], 1)
        others = jnp.maximum(sizes, 1)
        mixing = size * jnp.log(1 + others / size) + others * jnp.log(1 + size / others)
        gains = jnp.clip(jnp.nan_to_num(self.gains + mixing), -1e6, 1e6)
        appeals = jnp.where(gains > 0, 1 + gains, (1 + jnp.abs(gains) / 4) ** -4)
        return jnp.where((sizes > 0) & (jnp.arange(len(sizes)) != slot), appeals, 0.0)


def _appeals(sizes: Array, to_split: Array | bool) -> Array:
    """The weights by which the first cluster of a split or a merge is chosen. Tiny clusters get
    little, as they come and go by other moves."""
    return jnp.where(to_split, jnp.sqrt(sizes), jnp.minimum(sizes, 4))


def _pick(appeals: Array, uniform: Array) -> Array:
    sums = cumsum(appeals)
    return jnp.argmax((sums >= uniform * sums[-1]) & (appeals > 0)).astype(np.int32)


def _guessed(guides: Array, anchors: list[Array], uniform: Array) -> Array:
    """Each point's side in a guide that parts the anchors. Now and then no guide is asked."""
    first, second = (guides[:, anchor] for anchor in anchors)
    index = _pick(jnp.append(real(first != second), UNGUIDED * len(guides)), uniform)
    guide = jnp.minimum(index, len(guides) - 1)
    sides = jnp.where(
        guides[guide] == first[guide], 0, jnp.where(guides[guide] == second[guide], 1, 2)
    )
    return jnp.where(index == guide, sides, 2).astype(np.int32)


def _union(
    uniforms: Array, inside: Array, sizes: Array, splitting: Array, guides: Array | None
) -> Union:
    """The points that a split or a merge deals anew, with two anchors: two points of the cluster,
    or one of each.

    A proposal sees the anchors and the union alone, so it cannot know how the union is split now.
    """
    ranks = cumsum(real(inside))
    first_rank = jnp.floor(uniforms[0] * sizes[0])
    next_rank = jnp.floor(uniforms[1] * jnp.where(splitting, jnp.sum(sizes) - 1, sizes[1]))
    next_rank += splitting & (next_rank >= first_rank)
    anchors = [
        jnp.argmax(ranks[0] > first_rank),
        jnp.argmax(jnp.where(splitting, ranks[0], ranks[1]) > next_rank),
    ]
    known = jnp.where(splitting, 2, inside[1]).astype(np.int32)
    guessed = jnp.full_like(known, 2) if guides is None else _guessed(guides, anchors, uniforms[-1])
    return Union(anchors, inside[0] | inside[1], ranks[0] + ranks[1], known, guessed)


def _log_share(appeals: Array, slot: Array) -> Array:
    return jnp.log(appeals[slot] / jnp.sum(appeals))


def split_or_merge(
    keys: Array,
    family: Components,
    y: Array,
    now: Clustering,
    log_split: Callable[[Array, Array], Array],
    hasty: Array | bool,
    refused: Array | bool,
    guides: Array | None = None,
) -> tuple[Clustering, Array]:
    """The new clustering, and whether the move was accepted. `log_split(clusters, parts)` is the
    prior's gain from a split.

    If `hasty`, some merges are judged as if the proposal had known the present split. That is not
    exact, and is for warm-up: it joins overlapping pieces of a large group, which an exact move
    almost never does.
    """
    shape = noise_shape(len(y))
    pool = variates.uniform(keys[0], (8 + shape[0] * shape[1],))
    u, noise = pool[:8], pool[8:].reshape(shape)
    slots = jnp.arange(len(now.sizes), dtype=np.int32)
    clusters = jnp.sum(now.sizes > 0)
    splitting = u[2] < 0.5

    # A split takes one cluster and a spare slot, and a merge two clusters.
    a = _pick(_appeals(now.sizes, splitting), u[3])
    partners = _Partners.of(family, now, a)
    others = jnp.where(splitting, now.sizes == 0, partners.appeals(now.sizes, a))
    pair = jnp.stack([a, _pick(others, u[4])])
    hasty = hasty & ~splitting & (u[5] < 0.8)
    present = now.take(pair)
    inside = now.labels == pair[:, None]
    size = jnp.sum(present[0])
    possible = jnp.any(others > 0) & (size >= 2) & jnp.logical_not(refused)

    union = _union(u, inside, present[0], splitting, guides)
    apart, log_sides = allocate(keys[1:], noise, family, y, union, present, hasty)
    together = apart.pooled(family, np.array([0]), np.array([1]))

    def with_pair(new: Any) -> Any:
        def put(old: Array, two: Array) -> Array:  # a scatter would be a loop of its own
            places = slots.reshape(-1, *[1] * (old.ndim - 1))
            return jnp.where(places == pair[0], two[0], jnp.where(places == pair[1], two[1], old))

        return jax.tree.map(put, now[1:], new)

    sizes = jnp.maximum(apart.sizes, 1)
    parted = pair[apart.labels % 2]
    split = Clustering(jnp.where(union.members, parted, now.labels), *with_pair(apart[1:]))
    partners = either(splitting, _Partners.of(family, split, a), partners)
    merged = with_pair(jax.tree.map(lambda x: jnp.concatenate([x, jnp.zeros_like(x)]), together))

    # The chance of choosing these anchors for the merge, over that for the split.
    log_choice = (
        _log_share(_appeals(split.sizes, False), a)
        + _log_share(partners.appeals(split.sizes, a), pair[1])
        - _log_share(_appeals(merged[0], True), a)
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

    labels = jnp.where(union.members, a, now.labels)
    return jax.tree.map(new, now, split, Clustering(labels, *merged)), accepted
