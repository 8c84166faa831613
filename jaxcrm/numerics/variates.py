"""Random variates by inversion: no rejection loops, no underflow, and pathwise gradients."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from ..backend.control import alike
from . import interpolation
from .bits import as_threefry, index, normal_from, split, uniform
from .cumulative import OFFSETS
from .elementary import elementwise, log, log1p
from .incomplete_gamma import log_poisson
from .inversion import Curve, invert, odds_curve
from .precision import dtype, eps, pick, real
from .rules import chebyshev_rule
from .special import exp_remainder, log_sum
from .sums import cumsum

Shape = tuple[int, ...]


__all__ = ["index", "normal_from", "split", "uniform"]  # these come straight from random bits


def exponential(key: Array, shape: Shape) -> Array:
    return uniform(key, shape, lambda u: -log(u))


def logistic(key: Array, shape: Shape) -> Array:
    return uniform(key, shape, lambda u: log(u / (1 - u)))


def arrivals(key: Array, shape: Shape) -> Array:
    """The first arrivals of unit Poisson processes, along the last axis."""
    return cumsum(exponential(key, shape))


def bounded_poisson(key: Array, log_mean: Array, most: int, shape: Shape) -> Array:
    """min(Poisson, most + 1), so that a count above `most` can be detected."""
    # The counts within `reach` of the mean hold all the mass that a uniform number can resolve.
    reach = 10 * math.isqrt(most) + 32
    first = jnp.clip(jnp.exp(log_mean) - reach, 0, most + 1).astype(int)
    mass = jnp.exp(log_poisson(real(first + jnp.arange(2 * reach)), log_mean))
    # Upper tails are summed from the top: a rare overflow then keeps its own small chance.
    tails = cumsum(mass[::-1])[::-1]
    steps = jnp.searchsorted(-tails[1 : most + 2], -tails[0] * uniform(key, shape))
    return jnp.minimum(first + steps, most + 1)


def log_bounded_poisson_masses(log_mean: Array, most: int) -> Array:
    """The log masses of a Poisson count, given that it is at most `most`."""
    masses = log_poisson(real(np.arange(most + 1)), log_mean)
    return masses - log_sum(masses)


# JAX draws Poisson counts in float32, which distorts them at large rates. Above this rate the
# quantile expansion of Giles (2016, "Algorithm 955") is within 1e-5 of a count.
EXPANSION_FROM = 1000.0


def poisson(key: Array, rate: Array) -> Array:
    """Poisson counts, or -1 where the count is NaN or too large for an integer."""
    key, rate = alike(key, rate)
    small_key, large_key = jax.random.split(key)
    small = jax.random.poisson(as_threefry(small_key), jnp.where(rate < EXPANSION_FROM, rate, 0.0))
    fits = rate < 0.99 * np.iinfo(small.dtype).max
    mean = jnp.where(fits, jnp.maximum(rate, 1.0), 1.0)
    z = jax.random.normal(large_key, rate.shape, dtype())
    root = jnp.sqrt(mean)
    excess = mean % 1 + root * z + (2 + z * z) / 6 - z * (2 + z * z) / (72 * root)
    large = jnp.floor(mean).astype(small.dtype) + jnp.floor(excess).astype(small.dtype)
    return jnp.where(fits, jnp.where(rate < EXPANSION_FROM, small, large), -1)


def _standard_gamma_curve(spread: Array) -> Curve:
    # z = log(G / a) / spread, with spread = (1 + a)^(-1/2), is of order one for every shape a.
    def log_f(z: Array) -> Array:
        return (spread * spread - 1) * z * z * exp_remainder(spread * z, 2)

    knee = lax.stop_gradient(-log1p(-spread * spread))
    return odds_curve(log_f, knee + real(OFFSETS), knee)


def log_gamma_over_shape(key: Array, inverse_shape: Array, shape: Shape) -> Array:
    """log(G / a) for G ~ Gamma(a), with one shape a = 1 / `inverse_shape` for all the draws."""
    spread = jnp.sqrt(inverse_shape / (1 + inverse_shape))
    return spread * invert(_standard_gamma_curve, spread, logistic(key, shape))


# The base of a shape's digits. One digit, and so one table, covers the usual levels.
RADIX = 128


@functools.cache
def _gamma_table(unit: int, rows: int, reach: int, size: int) -> np.ndarray:
    """Quantiles of Gamma(j · unit), j < rows, as polynomials on unit panels of the log odds."""
    nodes, to_chebyshev, to_powers = chebyshev_rule(size)
    odds = np.arange(-reach, 0)[:, None] + (nodes + 1) / 2
    shapes = unit * np.arange(1, rows)[:, None, None]
    chance = scipy.special.expit(odds)
    lower = scipy.special.gammaincinv(shapes, chance)
    upper = scipy.special.gammainccinv(shapes, chance)[:, ::-1, ::-1]
    values = np.pad(np.concatenate([lower, upper], axis=1), [(1, 0), (0, 0), (0, 0)])
    return np.ascontiguousarray((values.reshape(-1, size) @ to_chebyshev @ to_powers).T)


def integer_gamma(key: Array, shapes: Array, largest: int) -> Array:
    """Gamma(k) for integers 0 <= k <= largest: a tabulated quantile for each digit of k."""
    reach = math.ceil(-math.log(eps() / 2))
    total, unit = jnp.zeros(shapes.shape, dtype()), 1
    while unit <= largest:
        table = _gamma_table(unit, min(largest // unit + 1, RADIX), reach, pick(10, 6))
        odds = logistic(jax.random.fold_in(key, unit), shapes.shape)
        panel = jnp.floor(odds)
        row = (
            shapes
            if largest < RADIX
            else lax.rem(lax.div(shapes, jnp.int32(unit)), jnp.int32(RADIX))
        )
        where = row * (2 * reach) + panel.astype(jnp.int32) + reach
        quantile = elementwise(functools.partial(interpolation.evaluate, real(table)))
        total += quantile(where, 2 * (odds - panel) - 1)
        unit *= RADIX
    return total
