"""One function over many members. A CPU takes them in turns, and an accelerator all together."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control
from .buckets import bucket
from .platforms import CPU, by_platform, known_platform

T = TypeVar("T")

# The numbers in one working array: in a CPU's cache, and in 1 GiB of an accelerator's memory.
CACHED, WIDE = 1024 * 112, 2**28
# The random draws in one step of a sum on an accelerator. Each may hold a few kilobytes.
DRAWS_TOGETHER = 11 * 2**17


def each(function: Callable[[Any], T], members: Any) -> T:
    """Map a function that has loops or branches over the members. On a CPU they go in turn, so none
    waits for the longest loop of the others."""
    function = jax.jit(function)  # traced once, for both ways
    return by_platform(lambda x: lax.map(function, x), jax.vmap(function), members)


def mapped(function: Callable[..., T], members: Any, *others: Any) -> T:
    """`vmap` over the first argument. One member alone is quicker to trace without it."""
    if len(jax.tree.leaves(members)[0]) > 1:
        return jax.vmap(lambda member: function(member, *others))(members)
    result = function(jax.tree.map(lambda x: x[0], members), *others)
    return jax.tree.map(lambda x: x[None], result)


def in_chunks(function: Callable[[Any], T], members: Any, size: int, most: int) -> T:
    """Apply a function of many members to at most `most` of them at a time. The last chunk is
    padded, as `lax.map` would compile the function again for it."""
    if size <= most:
        return function(members)
    count = -(-size // max(most, 1))
    width = -(-size // count)
    # XLA does not vectorize a loop that its threads cannot share evenly.
    width += -width % (64 if width > 1024 else 2)

    def split(x: Array) -> Array:
        rows = jnp.minimum(jnp.arange(count * width), size - 1)
        return x[rows].reshape(count, width, *x.shape[1:])

    chunks = lax.map(function, jax.tree.map(split, members))
    return jax.tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[:size], chunks)


def together(function: Callable[[Any], T], members: Any, numbers: int) -> T:
    """`vmap` in bounded memory, for a function whose working arrays hold this many numbers."""
    return in_parts(jax.vmap(function), members, numbers)


def in_parts(function: Callable[[Any], T], members: Any, numbers: int) -> T:
    """`together`, for a function that takes any number of members at once."""
    size = len(jax.tree.leaves(members)[0])
    if size * numbers <= CACHED:
        return function(members)
    return by_platform(
        lambda x: in_chunks(function, x, size, CACHED // numbers),
        lambda x: in_chunks(function, x, size, WIDE // numbers),
        members,
    )


def wants_fixed_steps() -> bool:
    """Whether a loop gains by a bound that is known when it compiles. A CPU's does not."""
    return known_platform() != CPU


def total_of_chunks(
    chunk: Callable[[Array], Any], total: Callable[..., T], nothing: T, count: Array, most: int
) -> T:
    """`total` over the rows of the chunks from 0 to `count` - 1, each a tuple of arrays.

    A row of `nothing`, or of a later chunk, must not change it. If `count` is known to be at most
    `most`, and that is not 0, an accelerator takes all the chunks in one step.
    """

    def add(index: Array, sums: T) -> T:
        rows = jax.tree.map(lambda x, new: jnp.concatenate([x[None], new]), sums, chunk(index))
        return total(*rows)

    def in_turn() -> T:
        return control.fori_loop(count, add, nothing)

    def at_once() -> T:
        chunks = jax.vmap(chunk)(jnp.arange(most, dtype=count.dtype))
        sums: Any = total(*(x.reshape(-1, *x.shape[2:]) for x in chunks))
        return control.alike(*sums)

    return by_platform(in_turn, at_once) if most else in_turn()


def static_bound(count: int) -> int:
    """A bound on `count` for `reduce_terms`, rounded up so that nearby counts share a program."""
    return bucket(count, 5) if wants_fixed_steps() else 1


def reduce_terms(
    term: Callable[[Array, T], tuple[Array, T]],
    merge: Callable[[Array], Array],
    nothing: Array,
    count: Array,
    most: int,
    draws: int,
    trials: tuple[int, T],
) -> Array:
    """Merge the terms from 0 to `count` - 1, of which each makes about `draws` random draws.

    `merge` joins the rows of its argument, and a row of `nothing` does not change its result.
    `term(index, setting)` gives a row and a better setting. `trials` is how many terms run before
    index 0 to improve the setting alone, and the first setting.
    """
    term, (early, setting) = jax.jit(term), trials

    def in_turn() -> Array:  # the trials share the loop, so that the term compiles once
        def add(step: Array, state: tuple[Array, T]) -> tuple[Array, T]:
            (sums, setting), (row, better) = state, term(step - early, state[1])
            choose = functools.partial(jnp.where, step < early)
            return jax.tree.map(choose, (sums, better), (merge(jnp.stack([sums, row])), setting))

        return control.fori_loop(count + early, add, (nothing, setting))[0]

    def in_wide_steps() -> Array:
        steps = -(-most // max(DRAWS_TOGETHER // draws, 1))
        width = -(-most // steps)

        def improve(step: Array, setting: T) -> T:
            return term((step - early).astype(count.dtype), setting)[1]

        def add(step: Array, sums: Array) -> Array:
            indices = (step * width + jnp.arange(width)).astype(count.dtype)
            rows = jax.vmap(lambda index: term(index, best)[0])(indices)
            rows = jnp.where((indices < count)[:, None], rows, nothing)
            return merge(jnp.stack([sums, rows], axis=1))

        best = control.fori_loop(early, improve, setting) if early else setting
        return merge(control.fori_loop(steps, add, jnp.tile(nothing, (width, 1))))

    return by_platform(in_turn, in_wide_steps)
