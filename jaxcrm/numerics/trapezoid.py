"""Even grids that zoom in on a peak: a cheap integral with reverse-mode gradients, for MCMC."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..backend import control
from ..backend.fusion import stored
from .cumulative import Function
from .elementary import log
from .precision import nan_unless, pick, real, rounded_once
from .special import log_sum

# A zoom narrows the grid by up to half this factor.
SEARCH_NODES = 32
# So many narrow the whole reach to about the rounding of float64.
MOST_ZOOMS = 12
# The first grid reaches sinh(REACH) widths to either side, about 1e13.
REACH = 31.0
# A peak this low can be too narrow for floating point, and a few units in its log do not matter.
HOPELESS = -1e6


class Grid(NamedTuple):
    """The points centre + width · sinh(z), for z from `low` to `low + span`."""

    centre: Array
    width: Array
    low: Array
    span: Array

    def nodes(self, count: int) -> Array:
        return self.low + self.span * real(np.linspace(0, 1, count))

    def point(self, z: Array) -> tuple[Array, Array]:
        """The point at z, and the log of the map's derivative."""
        grow = jnp.exp(z)
        half = self.width / 2
        return self.centre + half * (grow - 1 / grow), log(half * (grow + 1 / grow))

    def values(self, log_f: Function, count: int) -> Array:
        """The log integrand in z, at `count` nodes."""
        x, log_slope = self.point(self.nodes(count))
        return log_f(x) + log_slope


def zoom(log_f: Function, centre: ArrayLike, width: ArrayLike, depth: float) -> Grid:
    """A grid over the stretch where `log_f` is within `depth` of its one peak or plateau."""

    def narrow(state: tuple[Grid, Array, Array]) -> tuple[Grid, Array, Array]:
        grid, _, count = state
        z = grid.nodes(SEARCH_NODES)
        values = lax.stop_gradient(grid.values(log_f, SEARCH_NODES))
        values = rounded_once(jnp.where(jnp.isnan(values), -jnp.inf, values))
        inside = values >= jnp.max(values) - depth
        step = grid.span / (SEARCH_NODES - 1)
        first = jnp.min(jnp.where(inside, z, jnp.inf)) - step
        span = jnp.max(jnp.where(inside, z, -jnp.inf)) + step - first
        return grid._replace(low=first, span=span), span < grid.span / 3, count + 1

    whole = Grid(*lax.stop_gradient((real(centre), real(width))), real(-REACH), real(2 * REACH))
    start = (whole, jnp.bool_(True), jnp.int32(0))
    return control.while_loop(lambda state: state[1] & (state[2] < MOST_ZOOMS), narrow, start)[0]


def integrate_peak(log_f: Function, knee: Array, nodes: int) -> Array:
    """log ∫ exp(log_f(x)) dx for a smooth peak or plateau whose sharp edge, if any, is at `knee`.

    The error of the trapezoid rule falls exponentially with `nodes`. The result is NaN if half the
    nodes tell another story.
    """
    grid = zoom(log_f, knee, 2.0, pick(22.0, 15.0))
    values = grid.values(log_f, nodes)
    total = log_sum(values)
    # Halving the step about squares the error, so this gap allows 1e-3 at the very worst.
    odd_share = jnp.sum(jnp.exp(lax.stop_gradient(values[1::2] - total)))
    resolved = (jnp.abs(odd_share - 0.5) < 0.02) | (total < HOPELESS)
    return nan_unless(resolved, total + log(grid.span / (nodes - 1)))


def sampled_below(log_f: Function, top: Array, turn: Array, shift: Array) -> Array:
    """log ∫ exp(log_f) up to `top`, for an integrand that bends near `top` and near `turn`.

    A trapezoid rule whose nodes are moved by a uniform `shift` has no bias. There is one for each
    side of the turn. `log_f` gets the nodes along a new first axis.
    """
    (far, far_step), (near, near_step) = (
        np.linspace(*ends, endpoint=False, retstep=True)
        for ends in ((-2.7, 9.2, 22), (-2.4, 2.4, 10))
    )
    length = jnp.where(turn < top, top - turn, 0.0)
    beyond = np.repeat([True, False], [len(far), len(near)]).reshape(-1, *[1] * length.ndim)
    steps = real(np.where(beyond, far_step, near_step))
    s = real(np.append(far, near).reshape(beyond.shape)) + steps * shift
    start, end = jnp.exp(-s), jnp.exp(s - 6.5)  # a tail as slow as e^(x / 1e9) is still covered
    depths = jnp.exp(s - start + end)
    parts = jax.nn.sigmoid(np.pi * jnp.sinh(s))
    logs = stored(log_f(top - jnp.where(beyond, length + depths, length * parts)))
    bends = np.pi * jnp.cosh(s) * parts * (1 - parts)
    weights = steps * jnp.where(beyond, depths * (1 + start + end), length * bends)
    return log_sum(jnp.moveaxis(logs, 0, -1), jnp.moveaxis(weights, 0, -1))
