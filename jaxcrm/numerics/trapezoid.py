"""A cheap integral over the line with reverse-mode gradients, for use inside MCMC."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .precision import nan_unless, pick, real
from .special import log_sum

SEARCH_NODES = 32
MOST_ZOOMS = 12
# The first bracket reaches sinh(REACH) widths to either side, about 1e13.
REACH = 31.0
WIDTH = 2.0


def integrate_peak(log_f: Callable[[Array], Array], knee: Array, nodes: int) -> Array:
    """log ∫ exp(log_f(x)) dx for a smooth peak or plateau whose sharp edge, if any, is at `knee`.

    The rule zooms in on the mass and then applies the trapezoid rule in asinh(x - knee), whose
    error falls exponentially with `nodes`. It gives NaN if half the nodes tell another story.
    """
    knee = lax.stop_gradient(knee)
    depth = pick(25.0, 16.0)

    def at(z: Array) -> Array:
        grow = jnp.exp(z)
        slope = WIDTH * (grow + 1 / grow) / 2
        return log_f(knee + WIDTH * (grow - 1 / grow) / 2) + jnp.log(slope)

    def zoom(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, span, _, count = state
        step = span / (SEARCH_NODES - 1)
        z = low + step * real(np.arange(SEARCH_NODES))
        values = lax.stop_gradient(at(z))
        inside = values >= jnp.max(values) - depth
        first = jnp.min(jnp.where(inside, z, jnp.inf)) - step
        last = jnp.max(jnp.where(inside, z, -jnp.inf)) + step
        return first, last - first, last - first < span / 3, count + 1

    start = (real(-REACH), real(2 * REACH), jnp.bool_(True), jnp.int32(0))
    low, span, *_ = lax.while_loop(lambda s: s[2] & (s[3] < MOST_ZOOMS), zoom, start)
    step = span / (nodes - 1)
    values = at(low + step * real(np.arange(nodes)))
    total = log_sum(values)
    # Halving the step squares the error, so this gap allows an error of about 1e-3 at worst.
    odd_share = jnp.sum(jnp.exp(values[1::2] - total))
    return nan_unless(jnp.abs(odd_share - 0.5) < 0.02, total + jnp.log(step))
