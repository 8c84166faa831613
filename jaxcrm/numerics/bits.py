"""Random bits and uniform numbers from a JAX key, computed faster than JAX does."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..backend.fusion import STAGED_FROM, once, staged
from ..backend.platforms import repeated
from ..backend.unstable import settings
from .precision import dtype, eps, pick

# The constants of Threefry-2x32, as its authors give them.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@functools.partial(jax.jit, static_argnums=1)  # traced once for each size
def _threefry(key: Array, size: int) -> tuple[Array, Array]:
    """The 20 rounds of Threefry-2x32 (Salmon and others, 2011), for so many counters."""
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _PARITY)
    x, y = first, lax.iota(np.uint32, size) + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x = x + schedule[group % 3]
        y = y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y


def _is_unrolled(key: Array, size: int) -> bool:
    standard = (
        jax.random.key_impl(key) == "threefry2x32" and settings()["jax_threefry_partitionable"]
    )
    return bool(standard) and size < 2**32


def _joined(high: Array, low: Array) -> Array:
    return (high.astype(np.uint64) << 32) | low.astype(np.uint64)


def random_bits(key: Array, shape: tuple[int, ...], width: int) -> Array:
    """The same values as `jax.random.bits`, for a width of 32 or 64.

    On a CPU, JAX runs the rounds as a loop over whole arrays. Unrolled, they are one pass over
    memory, and compile faster. Call this inside `staged`: fused into several consumers, the rounds
    are recomputed exponentially often.
    """
    if not _is_unrolled(key, size := math.prod(shape)):
        return jax.random.bits(key, shape, f"uint{width}")
    x, y = _threefry(key, size)
    return (x ^ y if width == 32 else _joined(x, y)).reshape(shape)


def split_mix(seed: Array, size: int) -> Array:
    """The first outputs of SplitMix64 (Steele, Lea and Flood, 2014) from a seed of 64 bits."""
    z = seed + (lax.iota(np.uint64, size) + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _fractions(bits: Array) -> Array:
    one = np.ones((), dtype()).view(bits.dtype)
    return lax.bitcast_convert_type((bits >> pick(12, 9)) | one, dtype()) - (1 - eps() / 2)


def _same(x: Array) -> Array:
    return x


def uniform(key: Array, shape: tuple[int, ...], then: Callable[[Array], Array] = _same) -> Array:
    """Uniform on the open interval (0, 1). `then` is applied to each number.

    Thousands of float64 numbers come from SplitMix64, which the key seeds, in a fifth of Threefry's
    time. Both pass the BigCrush tests, and both have 64 bits of key.
    """
    size = math.prod(shape)

    def draw(key: Array) -> Array:
        if pick(size >= STAGED_FROM, False) and _is_unrolled(key, size):
            return _fractions(split_mix(random_bits(key, (), 64), size))
        return _fractions(random_bits(key, (size,), pick(64, 32)))

    uniforms = staged(draw, key, least=0)
    return (uniforms if then is _same else staged(then, uniforms)).reshape(shape)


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

    return staged(draw, key, least=0)


def split(key: Array, count: int) -> Array:
    """Independent keys, in one kernel. `jax.random.split` takes ten on a CPU."""
    words = jax.eval_shape(jax.random.key_data, key).shape
    data = staged(lambda key: random_bits(key, (count, *words), 32), key, least=0)
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))


def host_generator(key: Array, *more: int) -> np.random.Generator:
    """NumPy's random numbers, seeded by a concrete key and any further numbers."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *more])


def as_threefry(key: Array) -> Array:
    """A key for those of JAX's samplers that know no other generator."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")
