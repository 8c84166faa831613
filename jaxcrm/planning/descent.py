"""Gradient descent on a representation's free parameter and a continuous level."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ..backend.compiling import compiled
from ..backend.precision import real
from ..bounds.exact import compiled_log_bound
from ..bounds.question import Question
from .level import Goal

STEPS = 100
PENALTY = 2.0
# The early steps cross a factor of 1e6 in the parameter; the late ones settle within a percent.
DEFAULT_OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.5, STEPS, alpha=0.02), b1=0.5, b2=0.9)


@functools.partial(compiled, static=(0,))
def _step(
    optimizer: Any, point: Array, state: Any, question: Question, log_bounds: Array
) -> tuple[Array, Any, Array]:
    """One step on the augmented Lagrangian, at `point` = (log parameter, log level)."""
    log_whole, log_target = log_bounds

    def measures(point: Array) -> Array:
        value, level = jnp.exp(point)
        own = question.subject._with_free_parameter(value)
        log_bound = compiled_log_bound(question._replace(subject=own, level=level))
        # log(B_0 / B_K) is about proportional to K, so this slack is about linear in log K.
        slack = jnp.log((log_whole - log_bound) / (log_whole - log_target))
        return jnp.stack([jnp.log(own._cost(level)), slack])

    jacobian, here = jax.jacfwd(lambda point: (measures(point),) * 2, has_aux=True)(point)
    multiplier = lax.stop_gradient(jacobian[0, 1] / jacobian[1, 1])

    def merit(pair: Array) -> Array:
        return pair[0] - multiplier * pair[1] + PENALTY * pair[1] ** 2 / 2

    value, weights = jax.value_and_grad(merit)(here)
    gradient = weights @ jacobian
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=lambda p: merit(measures(p))
    )
    return point + updates, state, jnp.stack([value, jnp.max(jnp.abs(gradient))])


def descend(goal: Goal, value: float, level: float, optimizer: Any) -> tuple[float, float]:
    """The log of the free parameter, and the real level, of least cost within the tolerance."""
    log_bounds = real(np.array([compiled_log_bound(goal.at(0)), goal.log_target()]))
    point = best = real(np.log([value, level]))
    state, least = optimizer.init(point), np.inf
    for _ in range(STEPS):
        moved, state, progress = _step(optimizer, point, state, goal.question, log_bounds)
        merit, steepness = np.asarray(progress)
        if merit < least:
            best, least = point, merit
        if not steepness > 2e-3:  # converged, or thrown out of range by too bold an optimizer
            break
        point = moved
    return float(best[0]), float(np.exp(best[1]))
