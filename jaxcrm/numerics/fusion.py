"""Control over which operations XLA fuses into one loop."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# Below this many elements, one more kernel costs more than it saves.
STAGED_FROM = 4096


def staged(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, in loops of its own.

    On a CPU, XLA fuses a whole sampler into one loop whose long dependency chain runs two to three
    times slower than its parts in turn. A conditional that is always taken is a boundary that every
    version respects; `optimization_barrier` alone is dropped before fusion in JAX 0.10.
    """
    function = jax.jit(functools.partial(function))  # traced once, for all its uses
    if (
        max(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(function, *arguments)))
        < STAGED_FROM
    ):
        return function(*arguments)
    return _when(_opaque_true(), function, *arguments)


def _opaque_true() -> Array:
    return lax.optimization_barrier(jnp.bool_(True))


def _when(wanted: Array, function: Callable[..., T], *arguments: Any) -> T:
    def zeros(*_: Any) -> T:
        return jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *arguments)
        )

    return lax.cond(wanted, function, zeros, *arguments)


# Working arrays of this many elements stay in cache, and their memory is reused between blocks.
BLOCK = 2**17


def in_blocks(
    draw: Callable[[Array, int], T], key: Array, rows: int, most: int, needed: Array | None = None
) -> T:
    """`draw(key, rows)`, whose rows are independent, made about `most` rows at a time.

    Blocks that start at or after row `needed` are skipped, and hold zeros.
    """
    count = -(-rows // max(most, 1))
    if count <= 1:
        return draw(key, rows)
    size = -(-rows // count) if needed is None else most
    # XLA does not vectorize a loop that its threads cannot share evenly.
    size = min(size + -size % (64 if size > 4096 else 2 if size > 1 else 1), rows)
    count = -(-rows // size)
    one = jax.jit(lambda key: draw(key, size))

    def fill(index: Array, whole: T) -> T:
        # The last block is moved back to fit, and overwrites a few rows of the one before.
        start = jnp.minimum(index * size, rows - size)
        wanted = _opaque_true() if needed is None else start < needed
        block = _when(wanted, one, jax.random.fold_in(key, index))
        return jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, start, 0), whole, block
        )

    shapes = jax.eval_shape(one, key)
    empty = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)
