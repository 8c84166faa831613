"""The exact bounds of the paper's theorems, by quadrature."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..backend.compiling import compiled_by_size
from ..likelihoods import Likelihood
from .meanings import Meaning
from .question import Question, Subject, ask
from .solving import solve_log_bound


@functools.partial(compiled_by_size, static=(0,))
def _error(meaning: Meaning, log_bound: Array, n: Array) -> Array:
    return meaning.error(log_bound, n)


def total_variation(question: Question, log_bound: Array) -> Array:
    """The theorems' bound on the total-variation error, from log B."""
    return _error(question.meaning, log_bound, question.n)


def log_bound(
    representation: Subject, likelihood: Likelihood, n: ArrayLike, level: ArrayLike
) -> Array:
    """The logarithm of `bound`. It stays accurate where the bound underflows."""
    return solve_log_bound(ask(representation, likelihood, n, level))


def bound(representation: Subject, likelihood: Likelihood, n: ArrayLike, level: ArrayLike) -> Array:
    """B_{N,K}, the expected number of traits that n observations use and the truncation lacks.

    For `Categorical` it is B_K, the expected share of the total mass that the truncation drops,
    which does not depend on n. The relative error is under 1e-6 in float64, and 1e-3 in float32.

    For `Compensated` it is a bound on the total-variation error itself, and may exceed 1.

    Args:
        representation: A representation, a process for its inverse-Lévy series, or a `Hyperprior`.
        likelihood: The likelihood.
        n: N, the number of observations. It broadcasts, and may be traced.
        level: K. It broadcasts, and may be traced or fractional; it is differentiable above 0.

    Raises:
        ArithmeticError: If quadrature cannot reach that accuracy. Under `jit` the result is NaN.

    Example:
        >>> round(float(crm.bound(crm.BetaProcess(2, 1), crm.Bernoulli(), n=100, level=0)), 3)
        10.375
    """
    return jnp.exp(log_bound(representation, likelihood, n, level))


def truncation_error(
    representation: Subject, likelihood: Likelihood, n: ArrayLike, level: ArrayLike
) -> Array:
    """A bound on the total-variation distance between the data's laws with and without truncation.

    It is 1 - exp(-B), or 1 - (1 - B)^n for `Categorical`, with B and the arguments of `bound`. For
    `Compensated` it is min(1, B).
    """
    question = ask(representation, likelihood, n, level)
    return total_variation(question, solve_log_bound(question))
