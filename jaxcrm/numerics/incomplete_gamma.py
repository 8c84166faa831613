"""Incomplete gamma functions in log space, smooth in every argument.

JAX's own underflow, reject negative shapes and have no second derivative in the shape.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import expm1, log, log1p
from .polynomials import horner
from .precision import pick, real, rounded_once, tiny
from .rules import gauss_falling
from .special import HALF_LOG_TWO_PI, exprel, safe_exp, safe_log, stirling_error
from .sums import node_sum

# The recurrence in the shape runs this many steps, so that quadrature never meets a shape near 0.
SHIFT = 6


def log_poisson(count: Array, log_mean: Array) -> Array:
    """The Poisson log mass at a real count >= 0, written about its mode so that nothing cancels."""
    y = jnp.maximum(log_mean - log1p(count), -1e25)
    excess = jnp.where(y > 1, safe_exp(y) - 1, expm1(jnp.minimum(y, 1.0)))
    constant = HALF_LOG_TWO_PI + log1p(count) / 2 + stirling_error(count + 1)
    return count * y - (count + 1) * excess - constant


def _tail_term(t: Array, fall: Array, x: Array, reach: Array) -> Array:
    s = reach * t
    # e^s - 1 - s, whose series is off only where the integrand is negligible.
    bend = s * s * horner([1 / math.factorial(j + 2) for j in range(pick(15, 9))], s)
    return jnp.exp(-fall * t - x * bend)


def log_gamma_cdf(shape: Array, log_x: Array) -> Array:
    """log F_shape(x) for the Gamma(shape, 1) law and shape >= 0, to 1e-9 relative."""
    # The rule's shape minimizes the largest error over shapes up to 1e5, and all x.
    nodes, weights = gauss_falling(*pick((10, 18.0, 12.0), (6, 12.0, 6.0)))
    depth = pick(22.0, 14.0)
    log_x = jnp.minimum(log_x, log(2 * shape + 200))  # F is 1 to rounding from here on
    x = jnp.exp(log_x)
    lower = x < shape + SHIFT
    # The smaller tail is ∫ exp(-gap s - x (e^(±s) - 1 ∓ s)) ds. It is cut where a lower bound on
    # the exponent reaches `depth`: s² / (2 + s) below x, and s² / 2 above.
    gap = jnp.where(lower, shape + SHIFT - x, x - shape)
    a = jnp.where(lower, shape + SHIFT, x)
    b = jnp.where(lower, gap - depth / 2, gap)
    length = lax.stop_gradient(2 * depth / (b + jnp.sqrt(b * b + 2 * depth * a)))
    reach = jnp.where(lower, -length, length)
    integral = length * node_sum(_tail_term, nodes, weights, gap * length, x, reach)

    series = (shape + SHIFT) * integral
    for j in range(SHIFT, 0, -1):
        series = 1 + series * x * (1 / (shape + j))
    log_mass = log_poisson(shape, log_x)
    above = jnp.where(lower, 0.0, jnp.exp(log_mass) * shape * integral)
    return jnp.where(lower, log_mass, 0.0) + log1p(jnp.where(lower, series - 1, -above))


def log_gamma_survival(shape: Array, log_x: Array) -> Array:
    """log(1 - F_shape(x)), which is -inf from where F is 1 to rounding."""
    return jnp.where(
        log_x < log(2 * shape + 200), safe_log(-expm1(log_gamma_cdf(shape, log_x))), -jnp.inf
    )


def log_gamma_shortfall(shape: Array, log_x: Array) -> Array:
    """log E (1 - G / x)₊ for G ~ Gamma(shape, 1), which is F_shape - (shape / x) F_(shape+1)."""
    log_x = jnp.clip(log_x, -1e25, 1e10)
    log_mass = log_poisson(shape, log_x)
    log_next = log_gamma_cdf(shape + 1, log_x)
    peak = lax.stop_gradient(jnp.maximum(log_mass, log_next))
    floor = math.log(tiny()) / 2  # keeps 1 / x finite; the ratio below has settled by then
    factor = 1 - shape * jnp.exp(-jnp.maximum(log_x, floor))
    lift = jnp.maximum(floor - log_x, 0.0)
    # The cap is 1, not 0: at a tie, `minimum` halves the derivative.
    total = jnp.exp(log_mass - peak) + factor * jnp.exp(jnp.minimum(log_next + lift - peak, 1.0))
    # Far below the shape the two terms cancel to rounding, where the result is negligible.
    return peak + log(jnp.clip(total, tiny(), 2.0))


def log_upper_gamma(d: Array, log_z: Array) -> Array:
    """log Γ(-d, z) for a scalar 0 <= d < 1, to rounding."""
    # From 1 up: z^d e^z Γ(-d, z) = E 1 / (z + Gamma(1 + d)), by a double-exponential rule.
    tau = np.linspace(*pick((-3.4, 3.7, 34), (-2.7, 3.0, 17)))
    log_s = tau - np.exp(-tau)
    s = real(np.exp(log_s))
    weights = jnp.exp((1 + d) * real(log_s) - s) * real(1 + np.exp(-tau))
    weights = weights / rounded_once(jnp.sum(weights))
    small = log_z < 0
    z = safe_exp(log_z)
    high = node_sum(lambda node, z: 1 / (z + node), s, weights, z)

    # Below 1: Γ(-d, 1) plus the series of ∫_z^1. Its first two terms are 0/0 at d = 0 and d = 1.
    k = np.arange(2, pick(18, 11))
    terms = real(np.array([(-1) ** j / math.factorial(j) for j in k])) / (real(k) - d)
    constant = jnp.sum(weights / (1 + s)) / math.e + jnp.sum(terms)
    depth = jnp.where(small, -log_z, 0.0)
    near = jnp.where(small, z, 1.0)
    low = (
        depth * exprel(-d * depth)
        + jnp.exp(-d * depth) * (constant - depth * exprel((d - 1) * depth))
        - near * near * horner(terms, near)
    )
    return log(jnp.where(small, low, high)) - d * log_z - jnp.where(small, 0.0, z)
