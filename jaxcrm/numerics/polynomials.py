"""The logarithm and the exponential, from integer operations and polynomials.

They are within 3 ulp, and vectorize on a CPU. `elementary` says when they are used.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.typing import ArrayLike

from .precision import pick, tiny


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


def log(x: Array, excess: Array | None = None) -> Array:
    """log x. `excess`, if given, is x - 1 without rounding."""
    integer, digits = pick((np.int64, 52), (np.int32, 23))
    # x = 2^exponent · (1 + z), with 1 + z between 1/√2 and √2.
    origin = np.array(math.sqrt(0.5), x.dtype).view(integer)
    bits = lax.bitcast_convert_type(x, integer) - origin
    exponent = (bits >> digits).astype(np.int32).astype(x.dtype)
    z = lax.bitcast_convert_type((bits & (2**digits - 1)) + origin, x.dtype) - 1
    if excess is not None:
        z = jnp.where(exponent == 0, excess, z)
    numerator, denominator = (horner(part, z) for part in pick(*_FRACTIONS))
    value = (exponent * math.log(2) + z) * denominator - z * z * numerator
    # A NaN passes through, as XLA takes `maximum(x, tiny) >= 0` to be true even of that.
    limit = jnp.where(x < 0, jnp.nan, jnp.where(x < 1, -jnp.inf, x))
    # The division comes last. XLA stores a quotient that is used twice, but it would copy any
    # cheaper steps after it into each loop that reads them, and with them the steps before.
    return jnp.where((x >= tiny()) & (x < jnp.inf), value, limit) / denominator


# log 2 as a sum whose first term is so short that its whole multiples are exact, after Cody and
# Waite (1980). In float64 and in float32.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10), (0.693359375, -2.1219444005e-4)


def _exp_parts(x: Array) -> tuple[Array, Array]:
    """A power of two s and a small p, with exp(x) = s (1 + p). Out of range, s is 0 or inf."""
    integer, digits, bias = pick((np.int64, 52, 1023), (np.int32, 23, 127))
    x = jnp.clip(x, -bias * math.log(2), (bias + 1) * math.log(2))
    exponent = jnp.round(x / math.log(2))
    high, low = pick(*_LOG_TWO)
    z = (x - exponent * high) - exponent * low
    # Adding 2^digits puts a whole number into the lowest bits.
    bits = lax.bitcast_convert_type(exponent + float(2**digits + bias), integer) << digits
    series = z * horner([1 / math.factorial(j + 1) for j in range(pick(13, 7))], z)
    return lax.bitcast_convert_type(bits, x.dtype), series


def exp(x: Array) -> Array:
    scale, series = _exp_parts(x)
    return scale * (1 + series)


def expm1(x: Array) -> Array:
    scale, series = _exp_parts(x)
    return jnp.where(scale == 1, series, scale * (1 + series) - 1)


def log1p(x: Array) -> Array:
    return log(1 + x, x)


def complement_or_excess(x: Array) -> Array:
    """For x <= 0: 1 - exp(x) where that is small, and otherwise -exp(x). One number so holds all
    the digits that log(1 - exp(x)) needs, and its sign says which it is."""
    scale, series = _exp_parts(jnp.where(x > 0, jnp.nan, x))
    return jnp.where(scale == 1, jnp.abs(series), -scale * (1 + series))


def log_complement(y: Array) -> Array:
    """log(1 - exp(x)), from y = `complement_or_excess(x)`."""
    # A complement is too far below 1 for `log` to look at the excess.
    return log(jnp.where(jnp.signbit(y), 1 + y, y), y)
