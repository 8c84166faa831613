"""Gradient descent on a representation's free parameter and a continuous level."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..backend.compiling import (
    compiled_by_size,
)
from ..bounds.costs import compiled_cost
from ..bounds.question import Question
from ..bounds.solving import compiled_log_bound
from ..numerics.precision import pick, real
from .level import Goal
from .search import LOG_REACH

# The most steps of a descent. A search over whole levels follows, so it need not converge.
STEPS = 100
# The weight of the squared slack, which is of order 1, as the log cost is.
PENALTY = 2.0
# At this slope the cost is within about 0.1% of the least, and whole levels are tried next.
FLAT = 0.02
# The early steps cross a factor of 1e6 in the parameter; the late ones settle within a percent.
DEFAULT_OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.5, STEPS, alpha=0.02), b1=0.5, b2=0.9)


def _measures(xp: Any, point: Any, question: Question, log_bounds: Any) -> Any:
    """The log cost and the slack at `point` = (log parameter, log level), by NumPy or JAX."""
    (value, level), (log_whole, log_target) = xp.exp(point), log_bounds
    representation = question.subject._with_free_parameter(value)
    log_bound = xp.asarray(
        compiled_log_bound(question._replace(subject=representation, level=level))
    )
    # log(B_0 / B_K) is about proportional to K, so this slack is about linear in log K.
    slack = xp.log((log_whole - log_bound) / (log_whole - log_target))
    return xp.stack([xp.log(xp.asarray(compiled_cost(representation, level))), slack])


def _with_slopes(function: Callable[[Any], Any], point: np.ndarray) -> tuple[Any, Any]:
    """A function's value and its slopes by differences. A whole descent so takes less time than
    compiling a derivative would."""
    step, here = pick(1e-4, 1e-2), function(point)
    return here, np.stack([function(point + move) - here for move in step * np.eye(2)], 1) / step


@functools.partial(compiled_by_size, static=(0,))
def _step(
    optimizer: Any, point: Array, state: Any, here: Array, jacobian: Array, problem: Any
) -> tuple[Array, Any, Array]:
    """One step on the augmented Lagrangian. Only a line search looks at the `problem` itself."""
    multiplier = jacobian[0, 1] / jacobian[1, 1]

    def merit(pair: Array) -> Array:
        return pair[0] - multiplier * pair[1] + PENALTY * pair[1] ** 2 / 2

    value, weights = jax.value_and_grad(merit)(here)
    gradient = weights @ jacobian
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        point,
        value=value,
        grad=gradient,
        value_fn=lambda point: merit(_measures(jnp, point, *problem)),
    )
    return point + updates, state, jnp.stack([value, jnp.max(jnp.abs(gradient))])


def descend(goal: Goal, value: float, level: float, optimizer: Any) -> tuple[float, float]:
    """The log of the free parameter, and the real level, of least cost within the tolerance."""
    problem = goal.question, np.array([compiled_log_bound(goal.at(0)), goal.log_target()])
    point = best = np.log([value, level])
    state, least = optimizer.init(real(point)), np.inf
    for _ in range(STEPS):
        if not np.all(np.abs(point) < LOG_REACH):  # thrown there by too bold an optimizer
            break
        with np.errstate(all="ignore"):
            slopes = _with_slopes(lambda point: _measures(np, point, *problem), point)
        moved, state, progress = _step(optimizer, point, state, *slopes, problem)
        merit, steepness = np.asarray(progress)
        if merit < least:
            best, least = point, merit
        if not steepness > FLAT:
            break
        point = np.asarray(moved, float)
    return float(best[0]), float(np.exp(best[1]))
