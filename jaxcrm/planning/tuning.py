"""The cheapest truncation within a tolerance, and the most accurate one within a cost."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import optax

from ..arguments import checks
from ..arguments.batching import batch_shape
from ..backend.compiling import (
    few_calls,
)
from ..backend.unstable import eagerly
from ..bounds.costs import cost_and_atoms, expected_cost
from ..bounds.hyperprior import Hyperprior
from ..bounds.question import Question
from ..bounds.solving import solve_log_bound
from ..likelihoods import Likelihood
from ..processes.base import Process
from ..representations.base import Representation
from .descent import DEFAULT_OPTIMIZER, descend
from .level import MAX_LEVEL, Goal, OutOfReach, ask_concretely, log_bound_and_error, set_goal
from .search import first_success, last_success, minimize


class Plan(NamedTuple):
    """A representation and a level, with their `truncation_error`, `expected_cost` and
    `expected_atoms`."""

    representation: Representation
    level: int
    error: float
    cost: float
    atoms: float


def _plan_with(representation: Representation, level: int, error: float) -> Plan:
    cost, atoms = cost_and_atoms(representation, level)
    return Plan(representation, level, error, cost, atoms)


def _plan(question: Question, representation: Representation, level: int) -> Plan:
    chosen = question._replace(subject=representation, level=np.float64(level))
    return _plan_with(representation, level, log_bound_and_error(chosen)[1])


def _single(question: Question) -> Representation:
    if isinstance(question.subject, Hyperprior) or batch_shape(question):
        raise ValueError(
            f"A plan is for one representation and one n, got {question.subject!r} and "
            f"n={checks.show(question.n)}. Use choose_level for a Hyperprior or a batch."
        )
    return question.subject


def _tuned(goal: Goal, start: Any, optimizer: Any, max_level: int) -> Plan:
    given = goal.question.subject
    # With its default written out, it shares one compiled bound with the other values.
    representation = given._with_free_parameter(np.float64(start))
    goal = goal._replace(question=goal.at(0, representation))
    excess, error = goal.excess_and_error(goal.at(0))
    if excess <= 0:
        return _plan_with(given, 0, error)

    def with_log(log_value: float) -> Representation:
        return representation._with_free_parameter(np.exp(log_value))

    try:
        first_level = goal.smallest_level(max_level)[0]
    except OutOfReach:
        first_level = max_level
    log_value, real_level = descend(goal, float(start), first_level, optimizer)

    @functools.cache
    def cheapest_at(level: int) -> Representation | None:
        best = last_success(lambda x: goal.excess(goal.at(level, with_log(x))), log_value)
        return None if best is None else with_log(best)

    def cost(level: int) -> float:
        tuned = cheapest_at(level)
        return 1e300 / level if tuned is None else float(expected_cost(tuned, level))

    level = minimize(cost, round(real_level), 1, max_level)
    if (tuned := cheapest_at(level)) is None:
        return _plan_with(representation, *goal.smallest_level(max_level))
    return _plan(goal.question, tuned, level)


def tune(
    representation: Representation | Process,
    likelihood: Likelihood,
    n: float,
    tolerance: float,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_level: int = MAX_LEVEL,
) -> Plan:
    """The plan of least `expected_cost` whose error is at most `tolerance`.

    Where the representation has a ξ, the optimizer moves log ξ and a continuous log level, with
    slopes that are taken by differences, which is quicker than compiling the derivative. The
    level is then rounded, ξ is solved for again, and neighbouring levels are tried, so the plan is
    feasible whatever the optimizer did. Otherwise only the level is chosen.

    Args:
        optimizer: Any optax optimizer. The default is Adam with a decaying rate.
        max_level: The largest level to consider.

    Example:
        >>> rounds = crm.DecoupledBondesson(crm.GammaProcess(1, 2))
        >>> plan = crm.tune(rounds, crm.Poisson(), n=1000, tolerance=0.01)
        >>> plan.error <= 0.01
        True
    """
    goal = set_goal(representation, likelihood, n, tolerance)
    given = _single(goal.question)
    optimizer = DEFAULT_OPTIMIZER if optimizer is None else optimizer
    checks.instance("optimizer", optimizer, optax.GradientTransformation, "an optax optimizer")
    max_level = checks.whole("max_level", max_level, least=1)
    with eagerly():
        if (start := given._free_parameter()) is not None:
            return _tuned(goal, start, optimizer, max_level)
        with few_calls():  # a level alone takes a few bounds, where ξ takes hundreds
            return _plan_with(given, *goal.smallest_level(max_level))


def _most_accurate(question: Question, budget: float, max_level: int) -> tuple[Representation, int]:
    representation = question.subject
    if representation._free_parameter() is None:
        over = first_success(
            lambda k: budget - float(expected_cost(representation, k)) + 1e-9, max_level + 1
        )
        if over is None:
            raise ValueError(f"cost {budget:g} buys more than max_level={max_level:,}. Raise that.")
        return representation, max(over - 1, 0)

    @functools.cache
    def best_at(level: int) -> Representation | None:
        def over_budget(x: float) -> float:
            return (
                float(expected_cost(representation._with_free_parameter(np.exp(-x)), level))
                - budget
            )

        best = last_success(over_budget, 0.0)
        return None if best is None else representation._with_free_parameter(np.exp(-best))

    def log_bound(level: int) -> float:
        if (tuned := best_at(level)) is None:
            return math.inf
        return float(solve_log_bound(question._replace(subject=tuned, level=np.float64(level))))

    level = minimize(log_bound, round(budget / 4), 1, max(min(math.ceil(budget) - 1, max_level), 1))
    tuned = best_at(level)
    return (representation, 0) if tuned is None else (tuned, level)


def tune_for_cost(
    representation: Representation | Process,
    likelihood: Likelihood,
    n: float,
    cost: float,
    *,
    max_level: int = MAX_LEVEL,
) -> Plan:
    """The plan of least error whose `expected_cost` is at most `cost`: the reverse of `tune`."""
    question = ask_concretely(representation, likelihood, n)
    _single(question)
    budget = checks.scalar("cost", checks.at_least_zero("cost", cost), "it sets a level")
    with eagerly():
        best = _most_accurate(question, budget, checks.whole("max_level", max_level, least=1))
        return _plan(question, *best)
