"""The mean of a bound over a hyperprior, by the trapezoid rule on a lattice that follows the mass.

Each point costs a whole quadrature, and a prior's far tails hold parameters that none can resolve.
So the lattice grows outwards on the host, and stops where the integrand has become negligible.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ..arguments.batching import batch_shape, members
from ..arguments.checks import concrete, show
from ..arguments.conditions import is_valid
from ..backend.compiling import compiled
from ..backend.unstable import eagerly
from ..numerics.precision import pick, real
from .hyperprior import Hyperprior
from .question import Question

LogBound = Callable[[Question], Array]
Point = tuple[int, ...]

# The first step is a little under the prior's width, so that it cannot step over the peak.
FIRST_STEP = 0.8
# Each halving squares the error, so one that is left after six is due to a rough prior.
MOST_HALVINGS = 6
# Each point is a quadrature of about a millisecond, so this many take minutes.
MOST_POINTS = 200_000


@functools.partial(compiled, static=(0,))
def _evaluate(log_bound: LogBound, question: Question, z: Array) -> tuple[Array, Array, Array]:
    prior = question.subject
    log_prior = sum(law.log_density()(z[i]) for i, law in enumerate(prior._laws().values()))
    member = prior._at(z)
    return real(log_prior), log_bound(question._replace(subject=member)), is_valid(member)


@compiled
def _frame(prior: Hyperprior) -> tuple[Array, Array]:
    """The mode of each prior, and a width."""
    centres, widths = zip(*(law.frame() for law in prior._laws().values()), strict=True)
    return jnp.stack(centres), jnp.stack(widths)


def _flood(log_f: Callable[[Point], float], known: dict[Point, float], depth: float) -> None:
    """Add the neighbours of every point within `depth` of the peak, until there are no more."""
    done: set[Point] = set()
    while len(known) < MOST_POINTS:
        floor = max(known.values()) - depth
        frontier = [point for point, value in known.items() if value > floor and point not in done]
        if not frontier:
            return
        done.update(frontier)
        for point, axis, move in itertools.product(frontier, range(len(frontier[0])), (-1, 1)):
            neighbour = (*point[:axis], point[axis] + move, *point[axis + 1 :])
            if neighbour not in known:
                known[neighbour] = log_f(neighbour)
    raise ArithmeticError("The hyperprior has too many or too wide priors. Use estimate_bound.")


def _log_mean(log_bound: LogBound, question: Question) -> float:
    centre, width = (np.asarray(x, float) for x in _frame(question.subject))
    size = len(centre)
    # The error is about the square of the change that the last halving made.
    depth, change = pick((18.0, 3e-4), (12.0, 5e-3)) if size == 1 else (12.0, 1e-2)
    failed: list[float] = []
    step, previous = FIRST_STEP, math.nan

    def log_f(point: Point) -> float:
        t = step * np.array(point)
        z = centre + 2 * width * np.sinh(t / 2)
        log_prior, value, valid = map(float, _evaluate(log_bound, question, real(z)))
        log_prior += np.sum(np.log(width * np.cosh(t / 2)))
        if not valid and log_prior > -depth:
            values = jax.tree.map(float, question.subject._values(real(z)))
            raise ValueError(
                f"{question.subject!r} puts prior mass where the process or its representation "
                f"does not exist, as at {show(values)}. Restrict the priors."
            )
        if math.isnan(value):
            failed.append(log_prior)
        return -math.inf if math.isnan(value) else log_prior + value

    known = {(0,) * size: log_f((0,) * size)}
    for _ in range(MOST_HALVINGS):
        _flood(log_f, known, depth)
        total = logsumexp(list(known.values())) + size * math.log(step)
        if total == previous or abs(total - previous) < change:
            # A point that failed must not matter even if its B were as large as B can be.
            ceiling = question.meaning.log_ceiling(total, question.n)
            harmless = max(failed, default=-math.inf) + ceiling < total - depth + 4
            return total if harmless else math.nan
        known = {tuple(2 * i for i in point): value for point, value in known.items()}
        step, previous = step / 2, total
    return math.nan


def log_prior_mean(log_bound: LogBound, question: Question) -> Array:
    """log E B, for each member of a concrete batch."""
    reason = "the quadrature over a hyperprior runs on the host (estimate_bound can be traced)"
    concrete("A Hyperprior, with its n and level,", question, reason)
    shape = batch_shape(question)

    with eagerly():
        values = [_log_mean(log_bound, member) for member in members(question)]
        return real(np.reshape(values, shape))
