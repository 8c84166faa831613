"""The one c by which sizes θ, each raised to √(θ² + c²), gain a given total."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.compiling import broadcasting
from ..backend.fusion import few_steps
from .autodiff import partial_jvp
from .elementary import log
from .precision import pick
from .special import log_add

# An atom this many nats above the others takes no share of the mass, and its square still fits.
FAR_ABOVE = 40.0


def _in_units(log_sizes: Array, log_mass: Array) -> tuple[Array, Array]:
    """The log of a unit near the lift, and the sizes in it."""
    even_share = log_mass - math.log(log_sizes.shape[-1])
    log_unit = jax.lax.stop_gradient(jnp.maximum(jnp.min(log_sizes, axis=-1), even_share))
    return log_unit, jnp.exp(jnp.minimum(log_sizes - log_unit[..., None], FAR_ABOVE))


def _log_gain(sizes: Array, repeats: Array, log_c: Array) -> tuple[Array, Array]:
    """log Σ (√(θ² + c²) - θ), and its slope in log c, which lies between 1 and 2."""
    squares = sizes * sizes + jnp.exp(2 * log_c)[..., None]
    # Each sum takes its own root, as XLA would store one that they shared.
    gain = jnp.sum(repeats / (jnp.sqrt(squares) + sizes), axis=-1)
    return 2 * log_c + log(gain), jnp.sum(repeats * jax.lax.rsqrt(squares), axis=-1) / gain


@jax.custom_jvp
def log_lift(log_sizes: Array, repeats: Array, log_mass: Array) -> Array:
    """log c, where Σ repeats · (√(θ² + c²) - θ) is the mass. The sum is over the last axis."""
    log_unit, sizes = _in_units(log_sizes, log_mass)
    target = log_mass - log_unit

    def newton(log_c: Array) -> Array:
        value, slope = _log_gain(sizes, repeats, log_c)
        return log_c + (target - value) / slope

    # The start is the root if all the atoms were as small as the smallest.
    each = target - log(jnp.sum(jnp.broadcast_to(repeats, sizes.shape), axis=-1))
    start = (each + log_add(each, math.log(2) + jnp.min(log_sizes, axis=-1) - log_unit)) / 2
    # From there, so many steps reach rounding, as the slope lies between 1 and 2.
    return log_unit + few_steps(pick(5, 4), newton, start)


@functools.partial(log_lift.defjvp, symbolic_zeros=True)
@broadcasting()
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_c = log_lift(*primals)

    def gap(log_sizes: Array, repeats: Array, log_mass: Array) -> tuple[Array, Array]:
        log_unit, sizes = _in_units(log_sizes, log_mass)
        value, slope = _log_gain(sizes, repeats, log_c - log_unit)
        return value + log_unit - log_mass, slope

    (_, slope), (change, _) = partial_jvp(gap, primals, tangents)
    return log_c, -change / slope


def raised(log_sizes: Array, log_c: Array) -> Array:
    """log √(θ² + c²)."""
    return log_add(2 * log_sizes, 2 * log_c[..., None]) / 2
