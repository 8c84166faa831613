"""A Metropolis move that splits a cluster or merges two, with weights and parameters summed out.

After Jain and Neal (2004), but the points choose their sides independently, given two components
that are fitted to a sample of them. So the move has no loop over the points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ..backend import control
from ..backend.elementary import log_sigmoid
from ..backend.fusion import once
from ..backend.points import choose, group_sums
from ..backend.precision import eps, real
from ..backend.sums import cumsum
from ..numerics import variates
from .components import Family

# The two components are fitted to this many points, in this many Gibbs steps.
LAUNCH_POINTS, LAUNCH_STEPS = 256, 5
# A hasty merge looks among this many of the largest clusters.
CANDIDATES = 24


class Clustering(NamedTuple):
    """A point whose label is the number of slots, or more, is in no cluster."""

    labels: Array
    sizes: Array
    totals: Any

    @staticmethod
    def of(family: Family, y: Array, labels: Array, slots: int) -> "Clustering":
        sizes = group_sums(jnp.ones(len(labels)), labels, slots)
        return Clustering(labels, sizes, family._summarize(y, labels, sizes))

    def take(self, slots: Any) -> tuple[Array, Any]:
        return jax.tree.map(lambda x: x[slots], (self.sizes, self.totals))

    def pooled(self, family: Family, first: Any, second: Any) -> tuple[Array, Any]:
        (a, of_a), (b, of_b) = self.take(first), self.take(second)
        return a + b, family._pool(a, of_a, b, of_b)


def _log_odds(family: Family, launched: tuple[Array, Any], y: Array) -> Array:
    """Of the second of two components, for each point."""
    logs = family._log_probs(launched[1], y) + jnp.log(launched[0])[:, None]
    return jnp.clip(jnp.nan_to_num(logs[1] - logs[0]), -1e4, 1e4)


def _launch(
    key: Array, family: Family, y: Array, size: Array, hasty: Array, present: Any
) -> tuple[Array, Any]:
    """The sizes and parameters of two components that grow from the first two of `size` rows."""
    place, keys = jnp.arange(len(y), dtype=np.int32), variates.split(key, LAUNCH_STEPS + 1)
    noise = variates.logistic(keys[-1], (LAUNCH_STEPS, len(y)))

    def step(index: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        sides = Clustering.of(family, y, state[0], 2)[1:]
        sides = jax.tree.map(lambda x, z: jnp.where(hasty, x, z), present, sides)
        launched = sides[0], once(family._draw(keys[index], *sides))
        second = noise[index] < _log_odds(family, launched, y)
        return jnp.where(place < 2, place, jnp.where(place < size, second, 2)), launched

    shapes = present[0], jax.eval_shape(family._draw, key, *present)
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return control.fori_loop(LAUNCH_STEPS, step, (jnp.minimum(place, 2), nothing))[1]


def _overlapping_pair(family: Family, now: Clustering, uniform: Array) -> Array:
    """Two large clusters whose points are likelier together, at random by how much."""
    count = min(len(now.sizes), CANDIDATES)
    largest = Clustering(now.labels, *now.take(slots := lax.top_k(now.sizes, count)[1]))
    first, second = np.triu_indices(count, 1)
    sizes, totals = _joined(largest[1:], largest.pooled(family, first, second))
    scores = family._log_marginals(sizes, totals) + gammaln(jnp.maximum(sizes, 1))
    gain = scores[count:-1] + scores[-1] - scores[first] - scores[second]
    logits = jnp.log(jnp.maximum(jnp.nan_to_num(gain), 0) + 1e-3)
    pair = choose(jnp.where(largest.sizes[second] > 0, logits, -1e30), uniform)
    return slots[jnp.asarray(np.stack([first, second]))[:, pair]]


def _joined(first: Any, second: Any) -> Any:
    """The sizes and totals of these clusters, and last of an empty one."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b, jnp.zeros_like(b[:1])]), first, second)


def split_or_merge(
    key: Array,
    family: Family,
    y: Array,
    now: Clustering,
    log_split: Callable[[Array, Array], Array],
    hasty: Array | bool,
) -> Clustering:
    """`log_split(clusters, parts)` is the prior's gain from a split.

    If `hasty`, some merges are judged as if the proposal had known the present split. That is not
    exact, and is for warm-up: it joins overlapping pieces of a large group, which an exact move
    almost never does.
    """
    choice_key, launch_key, side_key = variates.split(key, 3)
    u = variates.uniform(choice_key, (min(LAUNCH_POINTS, len(y)) + 6,))
    slots, clusters = jnp.arange(len(now.sizes), dtype=np.int32), jnp.sum(now.sizes > 0)
    splitting = u[-1] < 0.5
    hasty = hasty & ~splitting & (u[-2] < 0.8)

    # A split takes one cluster and a spare slot, and a merge two clusters.
    a = choose(jnp.where(now.sizes > 0, 0.0, -1e30), u[-3])
    others = jnp.where(splitting, now.sizes == 0, (now.sizes > 0) & (slots != a))
    pair = jnp.stack([a, choose(jnp.where(others, 0.0, -1e30), u[-4])])
    pair = jnp.where(hasty, _overlapping_pair(family, now, u[-5]), pair).astype(np.int32)
    present, inside = now.take(pair), now.labels == pair[:, None]
    size = jnp.sum(present[0])
    possible = jnp.any(others) & (size >= 2)

    # The anchors are two points of the cluster, or one of each. The other rows of the launch come
    # from the union alone, so that it cannot know how that is split now.
    ranks = cumsum(real(inside))
    first_rank = jnp.floor(u[0] * present[0][0])
    next_rank = jnp.floor(u[1] * jnp.where(splitting, size - 1, present[0][1]))
    next_rank += splitting & (next_rank >= first_rank)
    anchors = [
        jnp.argmax(ranks[0] > first_rank),
        jnp.argmax(jnp.where(splitting, ranks[0], ranks[1]) > next_rank),
    ]
    rows = jnp.searchsorted(ranks[0] + ranks[1], jnp.floor(u[2:-6] * size), side="right")
    launched = _launch(
        launch_key, family, y[jnp.concatenate([jnp.stack(anchors), rows])], size, hasty, present
    )

    log_odds, points = once(_log_odds(family, launched, y)), jnp.arange(len(y))
    members = inside[0] | inside[1]
    free = members & (points != anchors[0]) & (points != anchors[1])
    drawn = jnp.where(
        free, variates.logistic(side_key, log_odds.shape) < log_odds, points == anchors[1]
    )
    second = jnp.where(splitting, drawn, inside[1])
    log_sides = jnp.sum(jnp.where(free, log_sigmoid(jnp.where(second, log_odds, -log_odds)), 0.0))
    apart = Clustering.of(family, y, jnp.where(members, second, 2).astype(np.int32), 2)
    together = apart.pooled(family, jnp.array([0]), jnp.array([1]))

    both = _joined(apart[1:], together)
    marginals, parts = family._log_marginals(*both), jnp.maximum(apart.sizes, 1)
    fewer = real(clusters - ~splitting)
    log_choice = jnp.log(size * (size - 1) / (parts[0] * parts[1] * (fewer + 1)))
    gain = marginals[0] + marginals[1] - marginals[2] - marginals[3]
    ratio = gain + log_split(fewer, parts) + log_choice - log_sides
    # Where rounding could tip the decision, the move is given up in both directions.
    terms = (
        jnp.sum(jnp.abs(marginals))
        + size * jnp.log(size)
        + sum(jnp.abs(x).sum() for x in jax.tree.leaves(together))
    )
    rounding = 4 * eps() * terms
    sure = hasty | (rounding < 0.01) | (jnp.abs(ratio) > rounding + 12)
    accepted = possible & sure & (jnp.log(u[-6]) < jnp.where(splitting, ratio, -ratio))

    def put(old: Array, new: Array) -> Array:
        merged = jnp.stack([new[2], jnp.zeros_like(new[2])])
        return jnp.where(accepted, old.at[pair].set(jnp.where(splitting, new[:2], merged)), old)

    labels = jnp.where(accepted & members, pair[(second & splitting).astype(np.int32)], now.labels)
    return Clustering(labels, *jax.tree.map(put, now[1:], both))
