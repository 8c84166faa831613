"""Adaptive quadrature over the real line, in log space and with a bounded budget.

The loop's length depends on the integrand, so derivatives are forward-mode only; see `autodiff`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..backend import control
from ..backend.fusion import stored
from .elementary import log
from .precision import eps, matmul, nan_unless, pick, real
from .rules import gauss_lobatto
from .special import below_peak, log_sum, safe_log

# Lobatto nodes include the ends of a panel, so that a narrow peak cannot hide beside an edge.
ORDER = 21
# The worst panel is cut in this many parts, at most `SPLITS` times.
PARTS = 4
SPLITS = 40
# Sets the reach of `Axis`: 1e15 widths from its centre.
SLACK = 1.057


class Axis(NamedTuple):
    """A map of [-1, 1] onto the line: linear near `centre`, and then double-exponential."""

    centre: ArrayLike
    width: ArrayLike

    def __call__(self, w: Array) -> tuple[Array, Array]:
        """The point at `w`, and the log of the map's derivative."""
        centre, width = lax.stop_gradient((real(self.centre), real(self.width)))
        room = SLACK - w * w
        grow = jnp.exp(2 * w / room)
        slope = (grow + 1 / grow) * (SLACK + w * w) / (room * room)
        return centre + width * (grow - 1 / grow) / 2, log(width) + log(slope)


class Integral(NamedTuple):
    """The logs of an integral and of a cautious estimate of its absolute error."""

    log_value: Array
    log_error: Array

    @staticmethod
    def exact(log_value: Array) -> "Integral":
        return Integral(log_value, jnp.full_like(log_value, -jnp.inf))

    def times(self, log_factor: ArrayLike) -> "Integral":
        return Integral(self.log_value + log_factor, self.log_error + log_factor)

    def no_better_than(self, relative_error: Array) -> "Integral":
        """Allow for rounding that the rule's own estimate of its error cannot see."""
        floor = lax.stop_gradient(self.log_value + jnp.log(relative_error))
        return Integral(self.log_value, jnp.maximum(self.log_error, floor))

    def resolved(self) -> Array:
        """The log value, or NaN where the error is above what the library promises."""
        allowed = _log_tolerance(pick(1e-6, 1e-3), self.log_value)
        return nan_unless(self.log_error <= self.log_value + allowed, self.log_value)


Integrand = Callable[[Array], Array | Integral]


def _as_integral(result: Array | Integral) -> Integral:
    return result if isinstance(result, Integral) else Integral.exact(result)


class Panels(NamedTuple):
    """Pieces of [-1, 1], each with its integral, its error, and the error it inherits."""

    start: Array
    width: Array
    log_value: Array
    log_error: Array
    log_inherited: Array


def _log_tolerance(tolerance: float, log_value: Array) -> Array:
    # A logarithm of size L is itself only known to about L · eps.
    size = jnp.where(jnp.isfinite(log_value), jnp.abs(log_value), 0.0)
    return log(tolerance) + jnp.logaddexp(0.0, log(16 * eps() * size / tolerance))


def _measure(integrand: Integrand, axis: Axis, start: Array, width: Array) -> Panels:
    nodes, columns = gauss_lobatto(ORDER)
    x, log_slope = axis(start[:, None] + width[:, None] * nodes)
    result = integrand(x.ravel())
    logs, inherited = (part.reshape(x.shape) + log_slope for part in _as_integral(result))
    peak, terms = below_peak(stored(logs))
    sums = matmul(terms, columns)
    log_scale = peak + log(width)
    log_error = log_scale + safe_log(jnp.abs(sums[:, 1]) + jnp.abs(sums[:, 2]))
    # Mass at either end of the axis means that more lies beyond it.
    beyond = jnp.maximum(
        jnp.where(start == -1, logs[:, 0], -jnp.inf),
        jnp.where(start + width == 1, logs[:, -1], -jnp.inf),
    )
    if isinstance(result, Integral):
        beyond = jnp.maximum(beyond, log_sum(inherited, columns[:, 0]) + log(width))
    errors = lax.stop_gradient((log_error, beyond))
    return Panels(start, width, log_scale + safe_log(sums[:, 0]), *errors)


def subdivide(integrand: Integrand, axis: Axis, tolerance: float | None = None) -> Panels:
    """Split the worst panel until the integral is resolved or the budget is spent."""
    goal = pick(2e-7, 5e-5) if tolerance is None else tolerance

    # The panels are the columns of one array, so that one update writes all their fields.
    def unfinished(state: tuple[Array, Array]) -> Array:
        count, panels = state[0], Panels(*state[1])
        total = jnp.max(panels.log_value)
        open_ = jnp.max(panels.log_error) > total + _log_tolerance(goal, total)
        return (count == 0) | ((count < SPLITS) & open_)

    def split(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, table = state
        panels = Panels(*lax.stop_gradient(table))
        worst = lax.argmax(panels.log_error, 0, count.dtype)
        width = jnp.full(PARTS, panels.width[worst] / PARTS)
        starts = panels.start[worst] + width * jnp.arange(PARTS)
        new = jnp.stack(_measure(integrand, axis, starts, width))
        # The first part takes its parent's slot, and the others the next free ones.
        table = lax.dynamic_update_slice_in_dim(table, new[:, :1], worst, 1)
        table = lax.dynamic_update_slice_in_dim(table, new[:, 1:], (PARTS - 1) * count + 1, 1)
        return count + 1, table

    whole = np.repeat([[-1], [0], [-np.inf], [-np.inf], [-np.inf]], 1 + (PARTS - 1) * SPLITS, 1)
    whole[1, 0] = 2
    return Panels(*control.while_loop(unfinished, split, (jnp.int32(0), real(whole)))[1])


def integrate(integrand: Integrand, axis: Axis, tolerance: float | None = None) -> Integral:
    """∫ exp(integrand(x)) dx for an integrand with one peak or plateau.

    `axis` is a hint that saves work. An integrand that is itself an integral returns an `Integral`,
    whose error is carried into the result.
    """
    panels = subdivide(integrand, axis, tolerance)
    errors = jnp.concatenate([panels.log_error, panels.log_inherited])
    return Integral(log_sum(panels.log_value), log_sum(errors))


Rule = Callable[[Integrand, Axis], Integral]

# The quick rule covers this much of the axis: 45 widths to either side.
QUICK_REACH = 0.83


@dataclasses.dataclass(frozen=True)
class Quick:
    """`integrate` by one trapezoid rule, a few times cheaper. It fails unless the axis is good."""

    nodes: int = 112

    def __call__(self, integrand: Integrand, axis: Axis) -> Integral:
        w, step = np.linspace(-QUICK_REACH, QUICK_REACH, self.nodes, retstep=True)
        x, log_slope = axis(real(w))
        result = _as_integral(integrand(x)).times(log_slope + np.log(step))
        peak, terms = below_peak(result.log_value)
        # The rule's error is the integrand's Fourier transform at a period of one step. Its size
        # at 2.1 steps is over four times that at a kink, and far more where all is smooth.
        wave = np.exp(2j * np.pi * np.arange(self.nodes) / 2.1)
        total, cosine, sine = matmul(np.stack([wave**0, wave, wave * 1j]).real, terms)
        error = jnp.hypot(cosine, sine) / 4 + 10 * (terms[0] + terms[-1])
        log_error = jnp.logaddexp(peak + log(error), log_sum(result.log_error))
        return Integral(peak + log(total), lax.stop_gradient(log_error))


class Shifted(NamedTuple):
    """A short trapezoid rule. It is rough, but has no bias if its `shift` is uniform on (0, 1)."""

    shift: Array
    nodes: int = 24

    def __call__(self, integrand: Integrand, axis: Axis) -> Integral:
        step = 2 / self.nodes
        x, log_slope = axis(step * (real(np.arange(self.nodes)) + self.shift) - 1)
        return Integral.exact(log_sum(_as_integral(integrand(x)).log_value + log_slope, step))
