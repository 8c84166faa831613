"""The arguments that every bound takes, checked once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments import checks
from ..arguments.batching import batch_shape
from ..arguments.conditions import is_valid
from ..likelihoods import Categorical, Likelihood, as_likelihood
from ..numerics.precision import pick
from ..representations.base import Representation
from ..representations.compensated import Compensated
from ..representations.resolve import Truncatable, as_representation
from .hyperprior import Hyperprior
from .meanings import DISTANCE, SHARE, TRAITS, Meaning

Subject = Truncatable | Hyperprior


def _example_of(subject: Any) -> Representation:
    return subject._example() if isinstance(subject, Hyperprior) else subject


class Question(NamedTuple):
    """How much does cutting `subject` at `level` matter to n observations?"""

    subject: Any
    likelihood: Likelihood
    n: Any
    level: Any

    @property
    def normalized(self) -> bool:
        return isinstance(self.likelihood, Categorical)

    @property
    def meaning(self) -> Meaning:
        if isinstance(_example_of(self.subject), Compensated):
            return DISTANCE
        return SHARE if self.normalized else TRAITS

    def is_valid(self) -> Array:
        sizes = jnp.stack([self.n, self.level])
        return is_valid(self.subject, self.likelihood) & jnp.all((sizes >= 0) & (sizes < jnp.inf))

    def report(self, result: Array) -> Array:
        """Raise if a concrete result is NaN, which is how compiled code says that it failed."""
        if checks.is_traced(result) or not np.isnan(result).any():
            return result
        remedy = pick(
            "The integral may diverge, or a density, proposal or kernel may be too rough",
            f"Call {checks.USE_FLOAT64} first, if the parameters are extreme",
        )
        raise ArithmeticError(
            f"The bound for {self.subject!r} with {self.likelihood!r}, n={checks.show(self.n)} "
            f"and level={checks.show(self.level)} cannot be resolved accurately. {remedy}."
        )


def ask(subject: Any, likelihood: Any, n: Any, level: Any) -> Question:
    if not isinstance(subject, Hyperprior):
        subject = as_representation(subject)
    question = Question(
        subject,
        as_likelihood(likelihood),
        checks.at_least_zero("n", n),
        checks.at_least_zero("level", level),
    )
    batch_shape(question)
    if problem := _example_of(subject)._why_not(likelihood):
        raise ValueError(problem)
    return question
