"""Gamma variates whose shapes are arrays, or may be infinite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.compiling import broadcasting
from ..backend.fusion import once
from . import variates
from .elementary import log, log1p
from .precision import pick
from .special import HALF_LOG_TWO_PI, exp_remainder, stirling_error

# Shapes are raised by 2, where a proposal is refused less than once in 50. The last proposal is
# taken untested, so t of them, which need 2t + 1 uniform numbers, leave an error of 50^-t in total
# variation: under 1e-10, or for a Markov chain under 1e-5.
UNIFORMS, QUICK_UNIFORMS = 13, 7


@jax.custom_jvp
def _follow_quantile(shapes: Array, log_draws: Array) -> Array:
    return log_draws


@_follow_quantile.defjvp
@broadcasting()
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    shapes, log_draws = primals
    large = shapes > 1e4  # JAX's series is slow there, and the slope of G is (1 + G / a) / 2
    draws = jnp.exp(log_draws)
    slope = lax.random_gamma_grad(jnp.where(large, 1.0, shapes), jnp.where(large, 1.0, draws))
    return log_draws, tangents[0] * jnp.where(large, (1 + draws / shapes) / 2, slope) / draws


def log_gamma_from(uniforms: Array, shapes: Array) -> Array:
    """log Gamma(shapes) by Marsaglia and Tsang (2000), with no loop.

    The first axis of `uniforms` has one of the lengths above.
    """
    tries = len(uniforms) // 2
    centre = lax.stop_gradient(shapes) + 2 - 1 / 3
    steps = variates.normal_from(uniforms[:tries]) / jnp.sqrt(9 * centre)
    t = jnp.maximum(steps, -0.99)
    logs, growth, t = once((log(uniforms[tries:]), log1p(t), t))
    accepted = logs[:tries] < 3 * centre * (growth - t * (1 - t * (0.5 - t / 3)))
    chosen = growth[-1]
    for i in reversed(range(tries - 1)):
        chosen = jnp.where(accepted[i] & (t[i] > -0.99), growth[i], chosen)
    raised = _follow_quantile(jnp.broadcast_to(shapes + 2, chosen.shape), log(centre) + 3 * chosen)
    return once(raised + logs[-1] / (shapes + 1) + logs[-2] / shapes)


def log_gamma(key: Array, shapes: Array, leading: variates.Shape = ()) -> Array:
    """log Gamma(shapes), with the axes `leading` in front."""
    uniforms = variates.uniform(key, (UNIFORMS, *leading, *shapes.shape))
    return log_gamma_from(uniforms, shapes)


def log_gamma_for_chains(key: Array, shapes: Array) -> Array:
    """log Gamma(shapes), to the accuracy that a Markov chain needs."""
    return log_gamma_from(variates.uniform(key, (QUICK_UNIFORMS, *shapes.shape)), shapes)


def log_gamma_with_moments(uniforms: Array, log_mean: Array, log_variance: Array) -> Array:
    """The log of a draw from the gamma law that has this mean and variance."""
    log_shape = jnp.clip(2 * log_mean - log_variance, -30.0, 30.0)
    return log_gamma_from(uniforms, jnp.exp(log_shape)) - log_shape + log_mean


class Standardized(NamedTuple):
    """z = log(G / a) / spread for G ~ Gamma(a), which is of order one for every shape a.

    It is given by 1 / a, and is normal in the limit where that is 0.
    """

    inverse_shape: Array

    def _inverse(self) -> Array:  # kept off 0, where the spread has an infinite slope
        return self.inverse_shape + pick(1e-14, 1e-8)

    @property
    def spread(self) -> Array:
        return jnp.sqrt(self._inverse() / (1 + self._inverse()))

    def log_density(self, z: Array) -> Array:
        inverse = self._inverse()
        constant = log1p(inverse) / 2 + HALF_LOG_TWO_PI + stirling_error(1 / inverse)
        return -z * z * exp_remainder(self.spread * z, 2) / (1 + inverse) - constant

    def sample(self, key: Array, shape: variates.Shape) -> Array:
        return variates.log_gamma_over_shape(key, self._inverse(), shape) / self.spread
