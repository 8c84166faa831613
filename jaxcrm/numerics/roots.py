"""Elementwise roots of decreasing functions, by Newton's method inside a bracket."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..backend import control
from .autodiff import slope_alone
from .precision import eps, pick
from .sums import leading

WithSlope = Callable[[Array], tuple[Array, Array]]

# Bisection alone would shrink any bracket to rounding in this many steps.
MOST_STEPS = 80


def newton(
    function: WithSlope, target: Array, low: Array, high: Array, start: Array, rough: bool = False
) -> Array:
    """The x in [low, high] at which `function` falls through `target`. Not differentiable.

    If `rough`, it is right to about 1e-8 even in float64, which usually saves a step.
    """
    # Newton's error squares at each step, so the one after a step this small is at rounding.
    small_step, rough_step = pick(1e-9, 1e-4), 1e-4 * rough

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, done, count = state
        value, slope = lax.stop_gradient(function(x))
        gap = value - target
        low = jnp.where(gap > 0, x, low)
        high = jnp.where(gap > 0, high, x)
        proposal = x - gap / slope
        inside = (proposal >= low) & (proposal <= high)
        moved = jnp.where(inside, proposal, (low + high) / 2)
        scale = jnp.maximum(jnp.abs(x), 1.0)
        at_rounding = ~(jnp.abs(gap) > 4 * eps() * jnp.maximum(jnp.abs(target), 1.0))
        enough = jnp.where(inside, jnp.maximum(small_step * scale, rough_step), 4 * eps() * scale)
        settled = jnp.abs(moved - x) <= enough
        moved = jnp.where(done | (at_rounding & ~inside), x, moved)
        return moved, low, high, done | settled | at_rounding, count + 1

    target, low, high, start = jnp.broadcast_arrays(*lax.stop_gradient((target, low, high, start)))
    state: tuple[Array, ...] = (start, low, high, jnp.isnan(start), jnp.int32(0))
    return control.while_loop(lambda s: ~jnp.all(s[3]) & (s[4] < MOST_STEPS), step, state)[0]


def solve(function: WithSlope, target: Array, low: Array, high: Array, start: Array) -> Array:
    """`newton` with a first derivative. Without a root in the bracket, the nearer end."""
    x = newton(function, target, low, high, start)
    value, slope = function(x)
    gap = value - target
    found = (slope < 0) & (jnp.abs(gap) < pick(1e-6, 1e-2) * jnp.maximum(jnp.abs(target), 1.0))
    change = jnp.where(found, gap, 0.0) / lax.stop_gradient(jnp.where(found, slope, -1.0))
    return x - slope_alone(change)


def solve_on_grid(function: WithSlope, target: Array, grid: Array) -> Array:
    """`solve`, bracketed between neighbours of an increasing grid."""
    above = leading(function(grid)[0] > target[..., None])
    low = grid[jnp.maximum(above - 1, 0)]
    high = grid[jnp.minimum(above, len(grid) - 1)]
    return solve(function, target, low, high, (low + high) / 2)
