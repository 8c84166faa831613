"""Continuing a user's log density past the range in which it can be evaluated."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cumulative import Function
from .precision import pick, real


def trusted_range(log_f: Function, grid: np.ndarray) -> tuple[Array, Array]:
    """The ends of the stretch of `grid` around 0 on which `log_f` is of moderate size."""
    x = real(grid)
    values = lax.stop_gradient(log_f(x))
    good = jnp.abs(values) < pick(1e7, 1e5)
    middle = x[jnp.argmin(jnp.where(good, jnp.abs(x), jnp.inf))]
    below = jnp.max(jnp.where(~good & (x < middle), x, -jnp.inf))
    above = jnp.min(jnp.where(~good & (x > middle), x, jnp.inf))
    return jnp.min(jnp.where(x > below, x, jnp.inf)), jnp.max(jnp.where(x < above, x, -jnp.inf))


def end_slopes(log_f: Function, low: Array, high: Array) -> tuple[Array, Array]:
    """Secant slopes at the two ends, over spans long enough to rise above rounding."""
    spans = jnp.stack([jnp.maximum(jnp.abs(low) / 4, 1.0), -jnp.maximum(jnp.abs(high) / 8, 1.0)])
    ends = jnp.stack([low, high])
    slopes = (log_f(ends + spans) - log_f(ends)) / spans
    return slopes[0], slopes[1]


def extended(log_f: Function, low: Array, high: Array) -> Function:
    """`log_f` on [low, high], and a straight line beyond each end."""
    low, high = lax.stop_gradient((low, high))
    left, right = end_slopes(log_f, low, high)

    def function(x: Array) -> Array:
        inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
        # The slope is 0 within the range, where XLA may round x and `inside` differently.
        slope = jnp.where(x < low, left, jnp.where(x > high, right, 0.0))
        return log_f(inside) + (x - inside) * slope

    return function
