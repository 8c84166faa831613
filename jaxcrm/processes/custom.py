"""A user's own process, from its log density."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arguments.batching import Whole
from ..arguments.checks import concrete_if_possible, numbers, scalar, show
from ..arguments.conditions import Condition
from ..backend.compiling import broadcasting, compiled
from ..numerics import cumulative
from ..numerics.cumulative import FINE_OFFSETS, Function, value_and_slope
from ..numerics.extension import end_slopes, extended, trusted_range
from ..numerics.precision import dtype, pick, real
from ..numerics.roots import solve_on_grid
from . import coordinate
from .base import Process
from .recipes import Decay

LogDensity = Callable[[Array, Any], Array]


def _scan_grid(upper: float) -> np.ndarray:
    """Where a user's formula can be trusted to keep its digits.

    Far out, log ν and log θ cancel; near `upper`, upper - θ does.
    """
    reach = pick(1e5, 200.0)
    top = reach if upper == math.inf else pick(18.0, 8.0)
    return np.unique(np.clip(np.union1d(np.arange(-60, 60, 0.5), FINE_OFFSETS), -reach, top))


def _in_coordinate(log_density: LogDensity, params: Any, upper: float) -> Function:
    def log_rate(x: Array) -> Array:
        log_weight = coordinate.to_log_weight(x, upper)
        value = jnp.vectorize(lambda one: real(log_density(one, params)))(log_weight)
        return value + log_weight + coordinate.log_stretch(x, upper)

    return log_rate


@functools.partial(compiled, static=(0, 2))
def _survey(log_density: LogDensity, params: Any, upper: float) -> Array:
    """The lowest trusted x, the knee, and the highest trusted x."""
    log_rate = _in_coordinate(log_density, lax.stop_gradient(params), upper)
    grid = _scan_grid(upper)
    low, high = trusted_range(log_rate, grid)
    x = real(np.arange(-50.0, 50.0, 0.5))
    slopes = jnp.diff(extended(log_rate, low, high)(x)) / 0.5
    turn = jnp.minimum(jnp.abs(slopes - slopes[0]), 1.0)
    knee = jnp.where(jnp.max(turn) > 1e-2, x[jnp.argmax(turn >= jnp.max(turn) / 2)], 0.0)
    return jnp.stack([low, knee, high])


class CustomProcess(Process, Whole):
    """The process with the rate density ν(θ) = exp(log_density(log θ, params)) on (0, upper).

    ν must be smooth and positive, have infinite mass, and give min(1, θ) a finite integral. Where
    the formula under- or overflows, ν is continued as the power law that it has reached.

    Args:
        log_density: A JAX function of one log-weight and `params`. Define it once: each new
            function object compiles anew.
        params: Any pytree of real numbers. Gradients flow to it. Use `jax.vmap` for a batch.
        upper: The largest weight, a plain number.
    """

    function: LogDensity = eqx.field(static=True)
    params: Any
    upper: float = eqx.field(static=True)
    _landmarks: Array

    def __init__(self, log_density: LogDensity, params: Any, upper: float = math.inf) -> None:
        if not callable(log_density):
            raise TypeError(
                f"log_density must be a function of (log_weight, params), got {show(log_density)}."
            )
        self.function = log_density
        self.params = jax.tree.map(lambda leaf: numbers("params", leaf), params)
        self.upper = scalar("upper", upper, "it fixes the support")
        if not self.upper > 0:
            raise ValueError(f"upper must be positive, got {show(upper)}.")
        with broadcasting():
            result = jax.eval_shape(log_density, jax.ShapeDtypeStruct((), dtype()), self.params)
        if getattr(result, "shape", None) != ():
            raise ValueError(
                f"log_density must return one number for one log-weight, got {show(result)}. Use "
                "jax.vmap for a batch of processes."
            )
        with concrete_if_possible(self.params):
            self._landmarks = _survey(log_density, self.params, self.upper)

    @property
    def _upper(self) -> float:
        return self.upper

    def _formula(self) -> tuple[Function, Array, Array]:
        low, _, high = lax.stop_gradient(self._landmarks)
        return _in_coordinate(self.function, self.params, self.upper), low, high

    def _log_rate(self, x: Array) -> Array:
        return extended(*self._formula())(x)

    def _knee(self) -> Array:
        return lax.stop_gradient(self._landmarks[1])

    def _edges(self) -> Array:
        return self._knee() + real(FINE_OFFSETS)

    def _needs_audit(self) -> bool:
        return True

    def _audits(self) -> list[Condition]:
        formula, low, high = self._formula()
        left, right = end_slopes(formula, low, high)
        flat = pick(1e-9, 1e-5)
        # Past the trusted range the formula may overflow or underflow, but not simply stop.
        grid = _scan_grid(self.upper)
        faded = formula(high) < formula(self._knee()) - 15
        checks = {
            "log_density must be finite for all small weights. Write it in terms of log θ, without "
            "exponentiating first.": (low <= -30) & jnp.isfinite(left),
            "log_density stops being finite at a weight where ν is not yet negligible. If the "
            "support ends there, pass it as upper.": faded | (high >= min(grid[-1], 30)),
            "ν must have infinite total mass, so θ ν(θ) must not vanish as θ → 0. A finite measure "
            "needs no truncation.": left < flat,
            "∫ min(1, θ) ν(dθ) diverges at small weights: ν(θ) must grow more slowly than "
            "θ^-2.": left > flat - 1,
            "∫ min(1, θ) ν(dθ) diverges at large weights: ν must be integrable up to upper.": right
            < -pick(1e-6, 1e-3),
            "log_density has a jump, a kink or a peak that is too sharp to integrate accurately. "
            "Smooth it.": cumulative.resolves(self._log_rate, self._edges()),
        }
        return _as_conditions(checks)


@Decay.offered_by(CustomProcess)
def _decay(process: CustomProcess) -> Decay:
    def limit() -> Array:  # deep enough for it, and no deeper, as log ν and log θ cancel
        deep = jnp.maximum(process._knee() - pick(300.0, 25.0), process._landmarks[0])
        return jnp.exp(process._log_rate(deep))

    def log_survival(x: Array) -> Array:  # log(θ ν(θ) / c), the log chance that a mark exceeds θ
        return process._log_rate(x) - coordinate.log_stretch(x, process.upper) - jnp.log(limit())

    def log_mark(exponential: Array) -> Array:
        with_slope = functools.partial(value_and_slope, log_survival)
        return process._log_weight(solve_on_grid(with_slope, -exponential, process._edges()))

    def audits() -> list[Condition]:
        formula, low, high = process._formula()
        survival = log_survival(coordinate.audit_grid(process._knee()).clip(low, high))
        falls = jnp.all(survival - lax.cummin(survival) < pick(1e-7, 1e-3))
        bounded = jnp.abs(end_slopes(formula, low, high)[0]) < pick(1e-9, 1e-5)
        return _as_conditions({Decay.declined: bounded, "θ ν(θ) must never increase.": falls})

    return Decay(limit, log_mark, audits)


def _as_conditions(checks: dict[str, Array]) -> list[Condition]:
    return [Condition(holds, message.__str__) for message, holds in checks.items()]
