"""The smallest level that meets a tolerance."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ..arguments import checks
from ..backend.compiling import (
    few_calls,
)
from ..backend.unstable import eagerly
from ..bounds.exact import total_variation
from ..bounds.question import Question, Subject, ask
from ..bounds.solving import solve_log_bound
from ..likelihoods import Likelihood
from .search import first_success

# No model could be fitted at a higher level than this.
MAX_LEVEL = 1_000_000


class OutOfReach(ValueError):
    """No level up to the largest allowed meets the tolerance."""

    def reason(self) -> str:
        return f"the error is still {self.args[3]:.3g} at level {self.args[2]:,}."

    def __str__(self) -> str:
        return (
            f"tolerance {self.args[1]:g} is out of reach for {self.args[0]!r}: {self.reason()} "
            "Raise tolerance or max_level, or see compare for another representation."
        )


class Goal(NamedTuple):
    """A question, with the error that its answer may have."""

    question: Question
    tolerance: float

    def log_target(self) -> Any:
        """The log B at which the error equals the tolerance."""
        return self.question.meaning.log_target(self.tolerance, self.question.n)

    def at(self, level: float, subject: Any = None) -> Question:
        subject = self.question.subject if subject is None else subject
        return self.question._replace(subject=subject, level=np.float64(level))

    def excess_and_error(self, question: Question) -> tuple[float, float]:
        log_bound, error = log_bound_and_error(question)
        excess = max(float(np.max(log_bound - self.log_target())), -1e30)
        return excess if error <= self.tolerance else max(excess, 1e-12), error

    def excess(self, question: Question) -> float:
        """How far log B is above its target. At most 0 only if the error meets the tolerance."""
        return self.excess_and_error(question)[0]

    def smallest_level(self, max_level: int) -> tuple[int, float]:
        """The smallest level that meets the tolerance, and its error."""
        measure = functools.cache(lambda level: self.excess_and_error(self.at(level)))
        level = first_success(lambda level: measure(level)[0], max_level)
        if level is None:
            reached = measure(max_level)[1]
            raise OutOfReach(self.question.subject, self.tolerance, max_level, reached)
        return level, measure(level)[1]


def log_bound_and_error(question: Question) -> tuple[np.ndarray, float]:
    """log B for each member of the batch, and the largest of their errors."""
    log_bound = solve_log_bound(question)
    return np.asarray(log_bound), float(np.max(np.asarray(total_variation(question, log_bound))))


def ask_concretely(representation: Any, likelihood: Any, n: Any) -> Question:
    question = ask(representation, likelihood, n, 0)
    for name, part in zip(("representation", "likelihood", "n"), question, strict=False):
        checks.concrete(name, part, "a level sets the size of an array")
    return question


def set_goal(representation: Any, likelihood: Any, n: Any, tolerance: Any) -> Goal:
    return Goal(ask_concretely(representation, likelihood, n), checks.tolerance(tolerance))


def choose_level(
    representation: Subject,
    likelihood: Likelihood,
    n: ArrayLike,
    tolerance: float,
    *,
    max_level: int = MAX_LEVEL,
) -> int:
    """The smallest level whose `truncation_error` is at most `tolerance`.

    With array parameters, the smallest that serves them all. No argument may be traced.

    Raises:
        ValueError: If no level up to `max_level` does. The message gives the error reached there.

    Example:
        >>> crm.choose_level(crm.GammaProcess(1, 1), crm.Categorical(), n=200, tolerance=0.01)
        14
    """
    goal = set_goal(representation, likelihood, n, tolerance)
    with eagerly(), few_calls():
        return goal.smallest_level(checks.whole("max_level", max_level, least=1))[0]
