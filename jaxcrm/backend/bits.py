"""JAX's random bits, computed faster."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from .fusion import STAGED_FROM, once, staged
from .platforms import repeated
from .precision import dtype, eps, pick

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def _least() -> int:
    return 0 if repeated.value else STAGED_FROM


def random_bits(key: Array, shape: tuple[int, ...], width: int) -> Array:
    """The same values as `jax.random.bits`, for a width of 32 or 64.

    On a CPU, JAX runs the 20 rounds of Threefry-2x32 (Salmon and others, 2011) as a loop over whole
    arrays. Unrolled, they are one pass over memory, and compile faster. Call this inside
    `staged`: fused into several consumers, the rounds are recomputed exponentially often.
    """
    size = math.prod(shape)
    standard = jax.random.key_impl(key) == "threefry2x32" and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    if not standard or not _least() <= size < 2**32:
        return jax.random.bits(key, shape, f"uint{width}")
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _PARITY)
    x, y = first, lax.iota(np.uint32, size).reshape(shape) + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + np.uint32(group)
    return x ^ y if width == 32 else (x.astype(np.uint64) << 32) | y.astype(np.uint64)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform on the open interval (0, 1)."""

    def draw(key: Array) -> Array:
        width, digits = pick((64, 52), (32, 23))
        bits = random_bits(key, (math.prod(shape),), width)
        one = np.ones((), dtype()).view(bits.dtype)
        return lax.bitcast_convert_type((bits >> (width - digits)) | one, dtype()) - (1 - eps() / 2)

    return staged(draw, key, least=_least()).reshape(shape)


def normal_from(uniforms: Array) -> Array:
    if repeated.value:  # longer to compile, but `erf_inv` does not vectorize on a CPU
        return once(ndtri(uniforms.ravel())).reshape(uniforms.shape)
    return math.sqrt(2) * lax.erf_inv(2 * uniforms - 1)


def index(key: Array, size: Array | int, shape: tuple[int, ...]) -> Array:
    """Uniform on 1, ..., size."""
    if pick(True, False):  # one draw of 52 bits
        return (uniform(key, shape) * size).astype(np.int32) + 1

    def draw(key: Array) -> Array:  # 32 bits favour no value by more than size / 2^32
        return lax.rem(random_bits(key, shape, 32), jnp.uint32(size)).astype(np.int32) + 1

    return staged(draw, key, least=_least())


def split(key: Array, count: int) -> Array:
    """Independent keys, for code that is `repeated`."""
    words = jax.eval_shape(jax.random.key_data, key).shape
    data = staged(lambda key: random_bits(key, (count, *words), 32), key, least=_least())
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))


def as_threefry(key: Array) -> Array:
    """A key for those of JAX's samplers that know no other generator."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")
