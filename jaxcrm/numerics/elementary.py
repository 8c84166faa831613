"""Logarithms that vectorize on a CPU, with derivatives that are right in the tails.

XLA calls the scalar C library for some of these, and then runs the whole fused loop one element at
a time, three times slower. These use integer operations and two polynomials, and are within 3 ulp.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.typing import ArrayLike

from ..backend.compiling import broadcasting
from ..backend.fusion import STAGED_FROM, staged
from ..backend.platforms import by_platform, repeated
from .precision import pick, real, tiny

T = TypeVar("T")

# Smaller arrays, and accelerators, keep XLA's own functions, which compile far faster.
VECTOR_FROM = 100


def elementwise(formula: Callable[..., T]) -> Callable[..., T]:
    """Declare a formula that applies to each entry of its arrays. It is computed in one pass."""

    @functools.wraps(formula)
    def in_one_row(*arguments: Any) -> T:
        # A CPU vectorizes the last axis alone, and does what is left of each row one by one.
        shape, *others = {jnp.shape(x) for x in arguments}
        if others or len(shape) < 2 or math.prod(shape) < STAGED_FROM:
            return staged(formula, *arguments)
        results = staged(formula, *(x.ravel() for x in arguments))
        return jax.tree.map(lambda x: x.reshape(shape), results)

    return in_one_row


def horner(coefficients: Sequence[ArrayLike] | Array, x: Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    *lower, last = list(coefficients)
    total = jnp.full_like(x, last)
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


def _log_fraction(degree: int) -> tuple[list[float], list[float]]:
    """Polynomials whose ratio is (z - log(1 + z)) / z² = ∫_0^1 t / (1 + zt) dt, by Gauss's rule."""
    nodes, weights = scipy.special.roots_sh_jacobi(degree, 2, 2)
    numerator = sum(w * np.poly(-np.delete(nodes, j)) for j, w in enumerate(weights))
    return np.asarray(numerator).tolist(), np.poly(-nodes).tolist()


# The least degrees that reach rounding, in float64 and in float32.
_FRACTIONS = _log_fraction(7), _log_fraction(3)


def log_near(x: Array, excess: Array | None = None) -> Array:
    """log x. `excess`, if given, is x - 1 without rounding."""
    integer, digits = pick((np.int64, 52), (np.int32, 23))
    # x = 2^exponent · (1 + z), with 1 + z between 1/√2 and √2.
    origin = np.array(math.sqrt(0.5), x.dtype).view(integer)
    bits = lax.bitcast_convert_type(x, integer) - origin
    exponent = (bits >> digits).astype(np.int32).astype(x.dtype)
    z = lax.bitcast_convert_type((bits & (2**digits - 1)) + origin, x.dtype) - 1
    if excess is not None:
        z = jnp.where(exponent == 0, excess, z)
    # XLA ends a fused loop at a quotient that is used twice, as in the series for atanh.
    numerator, denominator = (horner(part, z) for part in pick(*_FRACTIONS))
    value = exponent * math.log(2) + (z - z * z * numerator / denominator)
    # A NaN passes through, as XLA takes `maximum(x, tiny) >= 0` to be true even of that.
    limit = jnp.where(x < 0, jnp.nan, jnp.where(x < 1, -jnp.inf, x))
    return jnp.where((x >= tiny()) & (x < jnp.inf), value, limit)


def _expm1(x: Array) -> Array:
    series = x * horner([1 / math.factorial(j + 1) for j in range(pick(13, 7))], x)
    return jnp.where(jnp.abs(x) < 0.35, series, jnp.exp(x) - 1)


def _define(
    scalar: Callable[[Array], Array],
    vector: Callable[[Array], Array],
    slope: Callable[[Array], Array],
    slow_in_float32: bool = True,
) -> Callable[[ArrayLike], Array]:
    """One function from XLA's form of it, a form that vectorizes, and its derivative."""

    @jax.custom_jvp
    @broadcasting()
    @jax.jit
    def function(x: Array) -> Array:
        small = x.size < (8 if repeated.value else VECTOR_FROM)
        plain = small or not pick(True, slow_in_float32)
        return scalar(x) if plain else by_platform(vector, scalar, x)

    @function.defjvp
    @broadcasting()
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return function(*primals), tangents[0] * slope(*primals)

    return lambda x: function(real(x))


def _log1mexp(x: Array) -> Array:
    return jnp.where(x > -math.log(2), jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


def _small_side(x: Array) -> Array:
    """exp(-|x|), with one side's derivatives at 0."""
    return jnp.exp(jnp.where(x > 0, -x, x))


log = _define(jnp.log, log_near, jnp.reciprocal, slow_in_float32=False)
log1p = _define(jnp.log1p, lambda x: log_near(1 + x, x), lambda x: 1 / (1 + x))
expm1 = _define(jnp.expm1, _expm1, jnp.exp, slow_in_float32=False)
# log(1 + exp(-|x|)). XLA compiles and computes it once for all the functions of one x that use it.
bend = _define(
    lambda x: jnp.log1p(_small_side(x)),
    lambda x: log_near(1 + _small_side(x), _small_side(x)),
    lambda x: jnp.where(x > 0, -1.0, 1.0) * _small_side(x) / (1 + _small_side(x)),
)
# log(1 - exp(x)), for x <= 0
log1mexp = _define(
    _log1mexp, lambda x: log_near(-_expm1(x), -jnp.exp(x)), lambda x: jnp.exp(x) / expm1(x)
)


@jax.jit
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.where(x > 0, x, 0.0) + bend(x)


@jax.jit
def log_sigmoid(x: Array) -> Array:
    """-softplus(-x)."""
    return jnp.where(x > 0, 0.0, x) - bend(x)
