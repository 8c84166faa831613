"""JAX's random bits, computed faster."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..backend.fusion import STAGED_FROM, once, staged
from ..backend.platforms import by_platform, repeated
from ..backend.unstable import settings
from .precision import dtype, eps, pick

# The constants of Threefry-2x32, as its authors give them.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def _least() -> int:
    return 0 if repeated.value else STAGED_FROM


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
    return bool(standard) and _least() <= size < 2**32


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


def _fractions(bits: Array) -> Array:
    one = np.ones((), dtype()).view(bits.dtype)
    return lax.bitcast_convert_type((bits >> pick(12, 9)) | one, dtype()) - (1 - eps() / 2)


def _same(x: Array) -> Array:
    return x


def uniform(key: Array, shape: tuple[int, ...], then: Callable[[Array], Array] = _same) -> Array:
    """Uniform on the open interval (0, 1). `then` is applied to each number in the same pass."""
    size = math.prod(shape)

    def at_once(key: Array) -> Array:
        def draw(key: Array) -> Array:
            return _fractions(random_bits(key, (size,), pick(64, 32)))

        uniforms = staged(draw, key, least=_least())
        return uniforms if then is _same else staged(then, uniforms)

    def pairs(key: Array) -> Array:
        high, low = _threefry(key, size)
        return jnp.where(jnp.arange(2) == 0, high[:, None], low[:, None])

    def from_pairs(key: Array) -> Array:  # a loop that stores 64 bits fills half of each vector
        def joined(words: Array) -> Array:
            return _fractions(_joined(words[:, 0], words[:, 1]))

        words = staged(pairs, key)
        return joined(words) if then is _same else staged(lambda x: then(joined(x)), words)

    if pick(size >= STAGED_FROM, False) and _is_unrolled(key, size):
        return by_platform(from_pairs, at_once, key).reshape(shape)
    return at_once(key).reshape(shape)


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


def host_generator(key: Array, *more: int) -> np.random.Generator:
    """NumPy's random numbers, seeded by a concrete key and any further numbers."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *more])


def as_threefry(key: Array) -> Array:
    """A key for those of JAX's samplers that know no other generator."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")
