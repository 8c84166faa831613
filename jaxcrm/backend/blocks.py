"""Many independent draws: block by block on a CPU, and all the blocks at once elsewhere.

A block's key depends on its index alone, so both ways give the same draws.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import control
from .compiling import broadcasting
from .fusion import behind_a_boundary, in_bulk
from .platforms import by_platform
from .unstable import unvmap_any

T = TypeVar("T")
Draw = Callable[[Array, int], T]

# A block of this many bytes repays any table that its draw builds, and its memory is reused.
BLOCK = 2**21
# A pool's last block is partly wasted, so its blocks have no more numbers than this.
POOL = 2**18


@jax.custom_jvp
def _place(whole: Array, part: Array, start: Array, lasting: Array) -> Array:
    """Write rows from `start`, of which only the first `lasting` will not be overwritten."""
    return lax.dynamic_update_slice_in_dim(whole, part, start, 0)


@_place.defjvp
@broadcasting()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Tangents are added: in reverse mode, an overwrite would copy `whole` for each block.
    (*_, start, lasting), (whole, part, *_) = primals, tangents
    if part.dtype != jax.dtypes.float0:
        kept = lax.broadcasted_iota(lasting.dtype, part.shape, 0) < lasting
        window = lax.ScatterDimensionNumbers(tuple(range(part.ndim)), (), (0,))
        whole = lax.scatter_add(whole, start[None], jnp.where(kept, part, 0), window, mode="clip")
    return _place(*primals), whole


def in_blocks(draw: Draw[T], key: Array, rows: int, most: int, needed: Array | None = None) -> T:
    """`draw(key, rows)`, whose rows are independent, made about `most` rows at a time.

    Blocks that start at or after row `needed` may be skipped.
    """
    draw = in_bulk(draw)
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
            block = behind_a_boundary(one, jax.random.fold_in(key, index))
            return jax.tree.map(lambda x, part: _place(x, part, start, lasting), whole, block)

        if needed is None:
            return write(whole)
        # With a batched predicate, vmap would turn this into a copy of `whole` for each block.
        return control.cond(unvmap_any(start < needed), write, lambda whole: whole, whole)

    def in_turn() -> T:
        shapes = jax.eval_shape(one, key)
        empty = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), shapes)
        return control.fori_loop(count, fill, empty)

    def join(x: Array) -> Array:
        return jnp.concatenate([x.reshape(-1, *x.shape[2:])[: rows - size], x[-1]])

    def at_once() -> T:
        blocks = jax.vmap(lambda index: one(jax.random.fold_in(key, index)))(jnp.arange(count))
        return jax.tree.map(join, blocks)

    return by_platform(in_turn, at_once)


def draw_rows(draw: Draw[Array], key: Array, shape: tuple[int, ...], width: int) -> Array:
    """Independent rows of `width` numbers, one for each index of `shape`."""
    numbers = BLOCK // jnp.result_type(float).itemsize
    rows = in_blocks(draw, key, math.prod(shape), numbers // max(width, 1))
    return rows.reshape(*shape, *rows.shape[1:])


def deal(draw: Draw[T], key: Array, counts: Array, capacity: int, fill: float) -> T:
    """Independent values in the first `counts` of `capacity` slots, and anything in the others.

    About a share `fill` of the slots is expected to be used.
    """
    shape = (*counts.shape, capacity)
    if (slots := math.prod(shape)) <= POOL:
        return jax.tree.map(lambda x: x.reshape(shape), in_bulk(draw)(key, slots))
    # Draw one pool that is only as long as needed, and give each row its stretch.
    ends = jnp.cumsum(counts.ravel(), dtype=int)
    places = (ends.reshape(counts.shape) - counts)[..., None] + jnp.arange(capacity)
    likely = slots * max(fill, 0.25)
    pool = in_blocks(draw, key, slots, math.ceil(likely / math.ceil(likely / POOL)), ends[-1])
    return jax.tree.map(
        lambda x: x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False), pool
    )
