"""Control over which operations XLA fuses into one loop."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from .autodiff import partial_jvp
from .elementary import VECTOR_FROM

T = TypeVar("T")
Term = Callable[..., Array]

# Below this many elements, one more kernel costs more than it saves.
STAGED_FROM = 4096


def staged(function: Callable[..., T], *arguments: Any, least: int = STAGED_FROM) -> T:
    """`function(*arguments)`, in loops of its own if it gives at least `least` elements.

    On a CPU, XLA fuses a whole sampler into one loop whose long dependency chain runs two to three
    times slower than its parts in turn. A conditional that is always taken is a boundary that every
    version respects; `optimization_barrier` alone is dropped before fusion in JAX 0.10.
    """
    function = jax.jit(functools.partial(function))  # traced once, for all its uses
    if all(leaf.size < least for leaf in jax.tree.leaves(jax.eval_shape(function, *arguments))):
        return function(*arguments)
    return _behind_a_boundary(function, *arguments)


def _sum_along_an_axis(term: Term, nodes: Array, weights: Array, *arrays: Array) -> Array:
    return jnp.sum(weights * term(nodes, *(x[..., None] for x in arrays)), axis=-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def node_sum(term: Term, nodes: Array, weights: Array, *arrays: Array) -> Array:
    """Σ_j weights[j] · term(nodes[j], *arrays). Unrolled, a short sum vectorizes over `arrays`."""
    if max(x.size for x in arrays) < VECTOR_FROM:
        return _sum_along_an_axis(term, nodes, weights, *arrays)
    term = jax.jit(term)

    def unrolled(*arrays: Array) -> Array:
        pairs = zip(jnp.unstack(nodes), jnp.unstack(weights), strict=True)
        return functools.reduce(jnp.add, (weight * term(node, *arrays) for node, weight in pairs))

    return staged(unrolled, *arrays, least=0)


@functools.partial(node_sum.defjvp, symbolic_zeros=True)
def _(term: Term, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The derivative of the unrolled sum would compile a kernel for each node.
    return partial_jvp(functools.partial(_sum_along_an_axis, term), primals, tangents)


def _behind_a_boundary(function: Callable[..., T], *arguments: Any) -> T:
    def zeros(*_: Any) -> T:
        return jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *arguments)
        )

    return lax.cond(lax.optimization_barrier(jnp.bool_(True)), function, zeros, *arguments)


# Working arrays of this many elements stay in cache, and their memory is reused between blocks.
BLOCK = 2**17


@jax.custom_jvp
def _place(whole: Array, part: Array, start: Array, lasting: Array) -> Array:
    """Write rows from `start`, of which only the first `lasting` will not be overwritten."""
    return lax.dynamic_update_slice_in_dim(whole, part, start, 0)


@_place.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Tangents are added: in reverse mode, an overwrite would copy `whole` for each block.
    (*_, start, lasting), (whole, part, *_) = primals, tangents
    if part.dtype != jax.dtypes.float0:
        kept = lax.broadcasted_iota(lasting.dtype, part.shape, 0) < lasting
        window = lax.ScatterDimensionNumbers(tuple(range(part.ndim)), (), (0,))
        whole = lax.scatter_add(whole, start[None], jnp.where(kept, part, 0), window, mode="clip")
    return _place(*primals), whole


def in_blocks(
    draw: Callable[[Array, int], T], key: Array, rows: int, most: int, needed: Array | None = None
) -> T:
    """`draw(key, rows)`, whose rows are independent, made about `most` rows at a time.

    Blocks that start at or after row `needed` may be skipped.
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
        lasting = jnp.where(index == count - 1, size, rows - size - start)

        def write(whole: T) -> T:
            block = _behind_a_boundary(one, jax.random.fold_in(key, index))
            return jax.tree.map(lambda x, part: _place(x, part, start, lasting), whole, block)

        if needed is None:
            return write(whole)
        # With a batched predicate, vmap would turn this into a copy of `whole` for each block.
        return lax.cond(unvmap_any(start < needed), write, lambda whole: whole, whole)

    shapes = jax.eval_shape(one, key)
    empty = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)
