"""Fast, differentiable inverses of tails and of distribution functions.

A few targets are solved by Newton's method. Many share a table of the inverse, and cost one short
polynomial each. Derivatives come from the implicit function theorem.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..backend.compiling import broadcasting
from ..backend.fusion import stored
from . import interpolation
from .autodiff import partial_jvp
from .cumulative import DEPTH, Function, Tails
from .elementary import elementwise, softplus
from .precision import eps, pick, real, tiny
from .roots import WithSlope, newton
from .rules import chebyshev_rule
from .shared_roots import PanelFit, fit_or_solve, solve_many
from .special import log1prel, safe_exp
from .sums import leading

# With this many, the table meets its tolerance unless the parameters are extreme.
PANELS = 64


class Curve(NamedTuple):
    """A decreasing function with its slope, its knee, and a grid that brackets its roots.

    It is the log tail (`is_tail`) or the log odds of a density that is exponential off the grid.
    """

    function: WithSlope
    knee: Array
    is_tail: bool
    grid: Array
    on_grid: tuple[Array, Array]

    def bracket(self, target: Array) -> tuple[Array, Array, Array]:
        """Bounds on the root, and a guess between them."""
        grid, (values, slopes) = self.grid, self.on_grid
        above = leading(values > target[..., None])
        left = jnp.clip(above - 1, 0, len(grid) - 2)
        low, high = grid[left], grid[left + 1]
        fall = values[left] - values[left + 1]
        t = jnp.where(fall > 0, (values[left] - target) / fall, 0.5)
        # A cubic through both ends' slopes, limited so that it stays inside the bracket.
        first, last = (
            jnp.nan_to_num(fall / (slopes[end] * (low - high)), nan=1.0).clip(0, 3)
            for end in (left, left + 1)
        )
        guess = low + (high - low) * t * (t * (3 - 2 * t) + (1 - t) * (first * (1 - t) - last * t))

        back, ahead = (self._past_tail if self.is_tail else self._past_odds)(target)
        before, after = above == 0, above == len(grid)
        return (
            jnp.where(before, grid[0] - 1e3 * (back + 1), jnp.where(after, grid[-1], low)),
            jnp.where(before, grid[0], jnp.where(after, grid[-1] + 1e3 * (ahead + 1), high)),
            jnp.where(before, grid[0] - back, jnp.where(after, grid[-1] + ahead, guess)),
        )

    def _past_tail(self, target: Array) -> tuple[Array, Array]:
        """How far the root lies before the grid, and how far after it, whichever applies."""
        grid, (values, slopes) = self.grid, self.on_grid
        log_density = values[:2] + jnp.log(-slopes[:2])
        rate = jnp.maximum((log_density[0] - log_density[1]) / (grid[1] - grid[0]), 0.0)
        flat = (safe_exp(target - values[0]) - 1) / -slopes[0]
        return flat * log1prel(rate * flat), (target - values[-1]) / slopes[-1]

    def _past_odds(self, target: Array) -> tuple[Array, Array]:
        """The same for log odds, which are far from straight where most mass is off the grid."""
        values, slopes = self.on_grid
        sign = jnp.where(target > values[0], 1.0, -1.0)
        odds, slope = (jnp.where(sign > 0, x[0], x[-1]) for x in (values, slopes))
        fall = softplus(sign * target) - softplus(sign * odds)  # of the log chance further out
        distance = fall * (1 + jnp.exp(-sign * odds)) / -slope
        return distance, distance

    def guess(self, target: Array) -> Array:
        # Unless it is stored, a batch of integrals computes it again at every node.
        return stored(lax.stop_gradient(self.bracket(target)[2]))

    def root(self, target: Array, rough: bool = False) -> Array:
        return newton(self.function, target, *self.bracket(target), rough)


def tail_curve(
    log_f: Function, edges: Array, knee: Array, log_tail: Function | None = None
) -> Curve:
    """The curve x ↦ log ∫_x^∞ exp(log_f). `log_tail` is its closed form, if there is one."""
    if log_tail is None:
        tails = Tails(log_f, edges)
        log_tail, on_edges = tails.above, tails.above_edges
    else:
        on_edges = log_tail(edges)

    def with_slope(x: Array, value: Array) -> tuple[Array, Array]:
        return value, -jnp.exp(log_f(x) - value)

    return Curve(
        lambda x: with_slope(x, log_tail(x)), knee, True, edges, with_slope(edges, on_edges)
    )


def odds_curve(log_f: Function, edges: Array, knee: Array) -> Curve:
    """The curve x ↦ log(P(X > x) / P(X < x)). Its inverse at a logistic variate is a draw of X."""
    tails = Tails(log_f, edges)

    def with_slope(x: Array, above: Array, below: Array) -> tuple[Array, Array]:
        here = log_f(x)
        return above - below, -jnp.exp(here - above) - jnp.exp(here - below)

    on_edges = with_slope(edges, tails.above_edges, tails.below_edges)
    return Curve(lambda x: with_slope(x, *tails.both(x)), knee, False, edges, on_edges)


def _fourth_root(x: Array) -> Array:
    return jnp.sign(x) * jnp.sqrt(jnp.sqrt(jnp.abs(x)))


class InversePanels:
    """Where the polynomials of an inverse lie, for targets between two ends.

    They are in the fourth root of the distance from the knee, where a small shape parameter puts a
    sharp bend. Two square roots find the panel, with no search.
    """

    def __init__(self, curve: Curve, low: ArrayLike, high: ArrayLike, size: int) -> None:
        at_knee = curve.on_grid[0][jnp.argmin(jnp.abs(curve.grid - curve.knee))]
        self.origin, ends = lax.stop_gradient((at_knee, jnp.stack([real(low), real(high)])))
        ends = _fourth_root(ends - self.origin)
        step = jnp.maximum((ends[1] - ends[0]) / (PANELS - 1), 1e-3)
        self.first = jnp.floor(ends[0] / step)
        self.per_unit = 1 / step
        steps = real(np.arange(PANELS)[:, None] + (chebyshev_rule(size)[0] + 1) / 2)
        places = step * (self.first + steps)
        self.nodes = self.origin + places**3 * jnp.abs(places)

    def fit(self, tolerance: float, roots: Array) -> tuple[Array, Array]:
        """The coefficients for these roots of the nodes, and whether they are accurate."""
        (powers, errors), nodes = interpolation.fit(roots), self.nodes
        # Where the curve is flat, its own error and a target's rounding move a root by more.
        flatness = jnp.abs(roots[:, 0] - roots[:, -1]) / jnp.maximum(
            jnp.abs(nodes[:, 0] - nodes[:, -1]), tiny()
        )
        noise = 32 * eps() * (1 + jnp.abs(nodes[:, nodes.shape[1] // 2])) + math.exp(-DEPTH)
        allowed = tolerance * jnp.maximum(jnp.abs(roots[:, 0]) / 4, 1.0) + flatness * noise
        return powers, jnp.all(errors <= allowed)

    def position(self, target: Array) -> Array:
        return _fourth_root(target - self.origin) * self.per_unit

    def look_up(self, powers: interpolation.Coefficients, position: Array) -> Array:
        index = jnp.clip((position - self.first).astype(jnp.int32), 0, PANELS - 1)
        return interpolation.evaluate(powers, index, 2 * (position - (self.first + index)) - 1)


def panels_for(curve: Curve, low: Array, high: Array) -> tuple[InversePanels, PanelFit]:
    """The panels that samplers use, and their `fit` at its tolerance."""
    panels = InversePanels(curve, low, high, pick(12 if curve.is_tail else 9, 7))
    # A quantile serves random draws alone, and no test of their law could see an error of 1e-7.
    return panels, functools.partial(panels.fit, pick(1e-11 if curve.is_tail else 1e-7, 1e-5))


def _by_table(curve: Curve, target: Array) -> Array:
    panels, fit = panels_for(curve, jnp.min(target), jnp.max(target))
    root = functools.partial(curve.root, rough=not curve.is_tail)
    powers, accurate, solved = fit_or_solve(root, panels.nodes, fit, target)

    @elementwise
    def look_up(position: Array, solved: Array) -> Array:
        return jnp.where(accurate, panels.look_up(powers, position), solved)

    return look_up(elementwise(panels.position)(solved), solved)


# (an inverse, what builds its curve) ↦ that inverse, made ready for the calls to come.
Prepare = Callable[[Function, Callable[[], Curve]], Function]
# A prepared inverse takes log odds, and log tails, down to this. No draw's weight rests on less.
REACH = 36.0


def unprepared(inverse: Function, build: Callable[[], Curve]) -> Function:
    return inverse


def tables_up_to(log_tail: Array, checks: list[Array]) -> Prepare:
    """One table for all the calls, so that none has a loop. `checks` is told if it is accurate."""

    def prepare(inverse: Function, build: Callable[[], Curve]) -> Function:
        curve = build()
        high = lax.stop_gradient(log_tail) if curve.is_tail else REACH
        panels = InversePanels(curve, -REACH, high, 8)
        roots = inverse(panels.nodes.ravel()).reshape(panels.nodes.shape)
        # Without a discount the roots grow exponentially, and this makes them straight.
        knee = lax.stop_gradient(curve.knee)
        powers, accurate = panels.fit(pick(1e-6, 1e-4), jnp.arcsinh((roots - knee) / 4))
        checks.append(accurate)
        rows = jnp.unstack(powers)  # here, and not in each step of the caller's loop

        def look_up(target: Array) -> Array:
            position = stored(panels.position(target.clip(-REACH, high)))
            grow = stored(jnp.exp(panels.look_up(rows, position)))
            return knee + 2 * (grow - 1 / grow)

        return look_up

    return prepare


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def invert(build: Callable[[Any], Curve], params: Any, target: Array) -> Array:
    """The x at which the curve `build(params)` equals each finite `target`."""
    return solve_many(
        lambda params, target: build(params).root(target),
        lambda params, target: _by_table(build(params), target),
        params,
        target,
    )


@broadcasting()
def _invert_jvp(build: Callable[[Any], Curve], primals: Any, tangents: Any) -> tuple[Array, Array]:
    params, target = primals
    x = invert(build, params, target)

    def gap(params: Any, target: Array) -> tuple[Array, Array]:
        value, slope = build(params).function(x)
        return value - target, slope

    (_, slope), (change, _) = partial_jvp(gap, primals, tangents)
    return x, -change / slope


invert.defjvp(_invert_jvp, symbolic_zeros=True)
