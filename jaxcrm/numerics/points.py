"""Work over many points and a few slots. The points are on the last axis, which vectorizes."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import control
from ..backend.fusion import STAGED_FROM, once
from ..backend.members import CACHED, WIDE, in_parts
from ..backend.platforms import by_platform
from .precision import matmul, real

# A CPU adds rows one by one, so in float32 it keeps a partial sum for about this many.
ROWS_IN_A_SUM = 2048
# Up to this dimension a triangular product is unrolled, and needs no working array.
UNROLLED = 8
# Up to this many indices a running sum is unrolled.
FEW_INDICES = 32
# A CPU works on sums of outer products in arrays of about this many numbers.
SQUARES_AT_ONCE = 2**21
# Matrix products need this many points at a time to run at speed.
FEWEST_IN_A_PART = 256
# A CPU skips the empty slots, by working on the least of these shares that holds the active ones.
ACTIVE_SHARES = np.array([2, 3, 4, 5, 6, 7, 9, 12]) / 12


def over_points(function: Callable[[Any], Array], points: Any, slots: int, shared: bool) -> Array:
    """Apply a function to all the points, in parts that stay in a CPU's cache.

    The function holds a number for each slot and point. Points that are `shared` among devices go
    in one part.
    """
    if shared:
        return function(points)
    columns = max(x.size // len(x) for x in jax.tree.leaves(points))
    numbers = slots * (2 if columns <= UNROLLED else columns)
    return by_platform(
        lambda points: in_parts(function, points, min(numbers, CACHED // FEWEST_IN_A_PART)),
        lambda points: in_parts(function, points, numbers),
        points,
    )


def over_active_slots(function: Callable[[Array], Array], rows: Array, active: Array) -> Array:
    """Apply a function that maps a row for each slot to a row for each.

    The slots that are not active must not affect the others. They may be skipped, and then get rows
    of 0.
    """
    slots = len(active)

    def of_first(count: int, rows: Array) -> Array:
        return jnp.pad(function(rows[:count]), [(0, slots - count), (0, 0)])

    def of_active(rows: Array) -> Array:
        order = jnp.argsort(~active)
        counts = np.unique(np.ceil(slots * ACTIVE_SHARES).astype(np.int32))
        ways = [functools.partial(of_first, int(count)) for count in counts]
        results = jax.lax.switch(jnp.sum(counts < jnp.sum(active)), ways, rows[order])
        return results[jnp.argsort(order)]

    return by_platform(of_active, function, rows)


def group_sums(rows: Array, labels: Array, slots: int) -> Array:
    """The sum of the rows of each label under `slots`. Larger labels are left out."""

    def scattered(rows: Array, labels: Array) -> Array:
        parts = -(-len(rows) // ROWS_IN_A_SUM)
        if parts == 1:
            return jax.ops.segment_sum(rows, labels, slots)
        places = labels * parts + jnp.arange(len(rows), dtype=labels.dtype) % parts
        sums = jax.ops.segment_sum(rows, places, slots * parts)
        return sums.reshape(slots, parts, *rows.shape[1:]).sum(1)

    def multiplied(rows: Array, labels: Array) -> Array:  # atomic additions would queue up
        sums = matmul(labels == jnp.arange(slots)[:, None], rows.reshape(len(rows), -1))
        return sums.reshape(slots, *rows.shape[1:])

    def one_by_one(rows: Array, labels: Array) -> Array:  # a vector's product calls no library
        sums = [matmul(labels == slot, rows.reshape(len(rows), -1)) for slot in range(slots)]
        return jnp.stack(sums).reshape(slots, *rows.shape[1:])

    few = slots <= 2 and len(rows) <= ROWS_IN_A_SUM
    return by_platform(one_by_one if few else scattered, multiplied, real(rows), labels)


def group_squares(rows: Array, labels: Array, slots: int) -> Array:
    """`group_sums` of each row's outer product with itself, without holding them all."""
    size = rows.shape[1]

    def at_once(rows: Array, labels: Array) -> Array:
        if size <= UNROLLED:
            return group_sums(rows[:, :, None] * rows[:, None], labels, slots)
        by_slot = jnp.where(labels == jnp.arange(slots)[:, None, None], rows.T, 0.0)
        return matmul(by_slot.reshape(-1, len(rows)), rows).reshape(slots, size, size)

    def in_turns(most: int, rows: Array, labels: Array) -> Array:
        parts = -(-len(rows) * size * (size if size <= UNROLLED else slots) // most)
        if parts == 1:
            return at_once(rows, labels)
        # A part takes every so many rows, and so has a share on each device of a mesh.
        spare = -len(rows) % parts
        rows = jnp.pad(rows, [(0, spare), (0, 0)]).reshape(-1, parts, size)
        labels = jnp.pad(labels, (0, spare)).reshape(-1, parts)
        return control.fori_loop(
            parts,
            lambda part, sums: sums + at_once(rows[:, part], labels[:, part]),
            jnp.zeros((slots, size, size), rows.dtype),
        )

    ways = [functools.partial(in_turns, most) for most in (SQUARES_AT_ONCE, WIDE)]
    return by_platform(*ways, rows, labels)


def choose(logits: Array, uniforms: Array, last: Array | None = None) -> Array:
    """An index of the first axis for each point, with chances in proportion to exp(logits).

    `last` is the logit of one more index, which saves a copy of the others.
    """

    def at_once(chances: Array, rest: Array) -> Array:
        sums = jnp.cumsum(chances, axis=0)
        return jnp.sum(sums < uniforms * (sums[-1] + rest), axis=0, dtype=np.int32)

    def in_turn(chances: Array, rest: Array) -> Array:
        sums = list(itertools.accumulate(jnp.unstack(once(chances))))
        target = uniforms * (sums[-1] + rest)
        return once(functools.reduce(jnp.add, [(part < target).astype(np.int32) for part in sums]))

    def by_groups(chances: Array, rest: Array) -> Array:
        # A running sum over all the indices is slow, so a group is chosen, and then one within it.
        size = len(chances)
        group = next(g for g in (8, 4, 2, 1) if size % g == 0)
        groups = chances.reshape(size // group, group, -1)
        sums = matmul(np.tri(size // group), functools.reduce(jnp.add, jnp.unstack(groups, axis=1)))
        target = uniforms * (sums[-1] + rest)
        passed = sums < target
        index = jnp.sum(passed, axis=0, dtype=np.int32)
        left = target - jnp.max(jnp.where(passed, sums, 0), axis=0)
        chosen = jnp.take_along_axis(
            groups, jnp.minimum(index, size // group - 1)[None, None], 0, mode="promise_in_bounds"
        )[0]
        within, seen = jnp.zeros_like(index), jnp.zeros_like(left)
        for step, chance in enumerate(jnp.unstack(chosen)):
            within = jnp.where((seen < left) & (chance > 0), step, within)
            seen += chance
        return jnp.where(passed[-1], size, index * group + within)

    if logits.size >= STAGED_FROM:  # or XLA computes them again for each use, in a loop too long
        logits = once(logits)
    last = last if last is None else once(last)
    peak = jnp.max(logits, axis=0)
    peak = peak if last is None else jnp.maximum(peak, last)
    rest = jnp.zeros_like(peak) if last is None else jnp.exp(last - peak)
    chances = jnp.exp(logits - peak)
    if logits.ndim != 2:
        return at_once(chances, rest)
    return by_platform(in_turn if len(logits) <= FEW_INDICES else by_groups, at_once, chances, rest)


def finite_log_odds(logits: Array) -> Array:
    """The log odds of the second of two indices, for each point.

    They are even where neither index is possible, and limited so that their sums stay finite.
    """
    return once(jnp.clip(jnp.nan_to_num(logits[1] - logits[0]), -1e4, 1e4))


def squared_norms(lower: Array, offsets: Array, y: Array) -> Array:
    """|lower[s] y_i - offsets[s]|², of shape (slots, points), for triangular matrices."""
    if (size := y.shape[1]) > UNROLLED:
        return jnp.sum((matmul(lower, y.T) - offsets[..., None]) ** 2, axis=1)
    columns = once(y.T)  # a strided read keeps the loop from vectorizing
    terms = [
        sum((lower[:, i, j, None] * columns[j] for j in range(i + 1)), -offsets[:, i, None]) ** 2
        for i in range(size)
    ]
    return sum(terms[1:], terms[0])
