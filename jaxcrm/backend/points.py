"""Work over many points and a few slots. The points are on the last axis, which vectorizes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .platforms import by_platform
from .precision import matmul, real

# A CPU adds rows one by one, so in float32 it keeps a partial sum for about this many.
ROWS_IN_A_SUM = 2048
# Up to this dimension a triangular product is unrolled, and needs no working array.
UNROLLED = 8


def group_sums(rows: Array, labels: Array, slots: int) -> Array:
    """The sum of the rows of each label under `slots`. Larger labels are left out."""

    def scattered(rows: Array, labels: Array) -> Array:
        parts = -(-len(rows) // ROWS_IN_A_SUM)
        places = labels * parts + jnp.arange(len(rows), dtype=labels.dtype) % parts
        sums = jax.ops.segment_sum(rows, places, slots * parts)
        return sums.reshape(slots, parts, *rows.shape[1:]).sum(1)

    def multiplied(rows: Array, labels: Array) -> Array:  # atomic additions would queue up
        sums = matmul(labels == jnp.arange(slots)[:, None], rows.reshape(len(rows), -1))
        return sums.reshape(slots, *rows.shape[1:])

    return by_platform(scattered, multiplied, real(rows), labels)


def choose(logits: Array, uniforms: Array) -> Array:
    """An index of the first axis for each point, with chances in proportion to exp(logits)."""

    def in_turn(chances: Array, uniforms: Array) -> Array:
        def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            left = state[0] - row
            return (left, state[1] + (left > 0)), None

        start = (uniforms * jnp.sum(chances, axis=0), jnp.zeros_like(uniforms, np.int32))
        return lax.scan(step, start, chances, unroll=8)[0][1]

    def at_once(chances: Array, uniforms: Array) -> Array:
        sums = jnp.cumsum(chances, axis=0)
        return jnp.sum(sums < uniforms * sums[-1], axis=0, dtype=np.int32)

    chances = jnp.exp(logits - jnp.max(logits, axis=0))
    # Rounding must not carry a uniform number past the last index that has a chance.
    return by_platform(in_turn, at_once, chances, uniforms * (1 - 8 * np.finfo(logits.dtype).eps))


def squared_norms(lower: Array, offsets: Array, y: Array) -> Array:
    """|lower[s] y_i - offsets[s]|², of shape (slots, points), for triangular matrices."""
    if (size := y.shape[1]) > UNROLLED:
        return jnp.sum((matmul(lower, y.T) - offsets[..., None]) ** 2, axis=1)
    columns = y.T
    terms = [
        sum((lower[:, i, j, None] * columns[j] for j in range(i + 1)), -offsets[:, i, None]) ** 2
        for i in range(size)
    ]
    return sum(terms[1:], terms[0])
