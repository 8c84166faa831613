"""One function over many members. A CPU takes them in turns, and an accelerator all together."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .platforms import by_platform

T = TypeVar("T")

# The numbers in one working array: in a CPU's cache, and in 1 GiB of an accelerator's memory.
CACHED, WIDE = 1024 * 112, 2**28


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
