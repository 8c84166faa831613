"""From the integrals of one bound to an array of bounds, with gradients."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments.batching import batch_shape, over_batch
from ..arguments.checks import concrete_if_possible, is_traced
from ..backend import control
from ..backend.compiling import compiled_batch, compiled_by_size
from ..backend.unstable import outermost
from ..numerics import sweeps
from ..numerics.autodiff import forward_differentiated, jacobians_of
from ..numerics.precision import dtype, nan_unless
from ..numerics.quadrature import Quick, integrate
from .compensated import log_majorant
from .hyperprior import Hyperprior
from .integrals import log_dropped_share, log_missed_traits
from .lattice import log_prior_mean
from .meanings import DISTANCE, SHARE, TRAITS
from .question import Question

# From this size on, a batch of plain bounds repays a first pass by a rule with fixed nodes.
QUICK_FROM = sweeps.AT_A_TIME
# The integrand has a plateau of length log n, with an edge at each end that the rule must resolve.
FINE_ABOVE, FINE = 1e6, Quick(192)
# An adaptive integral evaluates its integrand about so many times.
NODES = 400


def _checked(formula: Callable[[Question], Array]) -> Callable[[Question], Array]:
    """The formula with a gradient, and with NaN where a parameter is out of range."""
    return forward_differentiated(
        lambda question: nan_unless(question.is_valid(), formula(question))
    )


def _goes_quickly(question: Question) -> bool:
    return question.meaning is TRAITS and math.prod(batch_shape(question)) >= QUICK_FROM


def _all_traits(rule: Quick, question: Question) -> Array:
    """log B_{N,K} for each member. A large batch gets the quick rule first, and the adaptive one
    only where that fails."""
    adaptively = _checked(functools.partial(log_missed_traits, integrate))
    if not _goes_quickly(question):
        return over_batch(adaptively, question)

    @forward_differentiated
    def quickly(question: Question) -> Array:
        value = nan_unless(question.is_valid(), log_missed_traits(rule, question))
        return jnp.where(jnp.isnan(value), jnp.nan, value)  # a failure must not spoil the gradient

    def mend(question: Question, value: Array) -> Array:
        return control.cond(jnp.isnan(value), adaptively, lambda _: value, question)

    nodes = rule.nodes ** question.subject._nested_integrals(normalized=False)
    quick = over_batch(quickly, question, numbers=nodes)
    return control.cond(
        jnp.any(jnp.isnan(quick)),
        lambda: over_batch(mend, question, quick, branches=True),
        lambda: quick,
    )


def _all_shares(rule: Quick, question: Question) -> Array:
    """log B_K for each member. It does not depend on n, so a batch of n shares one integral."""
    value = over_batch(_checked(log_dropped_share), question._replace(n=jnp.ones(())))
    return nan_unless(question.n >= 0, value)


def _all_distances(rule: Quick, question: Question) -> Array:
    """The log bound of compensated weights, for each member."""
    return over_batch(_checked(log_majorant), question, branches=True)


_SOLVERS = {TRAITS: _all_traits, SHARE: _all_shares, DISTANCE: _all_distances}


def _log_bounds(rule: Quick, question: Question) -> Array:
    return _SOLVERS[question.meaning](rule, question)


def _evaluations(_: object, question: Question) -> int:
    """About how many times one bound evaluates its innermost integrand."""
    return NODES ** question.subject._nested_integrals(question.normalized)


_of_a_batch = compiled_batch(_log_bounds, static=(0,))
_of_one = compiled_by_size(_log_bounds, static=(0,), size=_evaluations)
_jacobians_of_one = compiled_by_size(
    jacobians_of(lambda question: _log_bounds(Quick(), question)), static=(0,), size=_evaluations
)


def _jacobians(moving: tuple[int, ...], question: Question) -> tuple[list[Array], Array]:
    """The bound's derivatives and its value. Where the numbers are known, they are computed at
    once, by a program that later calls use again."""
    with concrete_if_possible(question):
        return _jacobians_of_one(moving, question)


_of_one_traced = forward_differentiated(functools.partial(_of_one, Quick()), _jacobians)


def compiled_log_bound(question: Question) -> Array:
    """log B, or NaN where it is invalid or unresolved."""
    if not batch_shape(question):
        return _of_one_traced(question) if is_traced(question) else _of_one(Quick(), question)
    many = not is_traced(question.n) and np.max(question.n, initial=0) > FINE_ABOVE
    return _of_a_batch(FINE if many and _goes_quickly(question) else Quick(), question)


def _swept(question: Question) -> Array | None:
    """The bounds at many levels, by interpolation in the level. It is None unless all else is the
    same."""
    if np.size(question.level) < sweeps.SHARED_FROM:
        return None
    if not outermost() or is_traced(question) or batch_shape(question[:3]):
        return None
    values = sweeps.interpolated(
        lambda level: compiled_log_bound(question._replace(level=level)),
        np.asarray(question.level, float),
    )
    if values is None:
        return None
    highest = 0.0 if question.meaning is SHARE else np.inf
    return jax.device_put(np.minimum(values, highest).astype(dtype()))


def solve_log_bound(question: Question) -> Array:
    """log B. A concrete result that cannot be resolved raises an error."""
    if isinstance(question.subject, Hyperprior):
        return question.report(log_prior_mean(compiled_log_bound, question))
    swept = _swept(question)
    return question.report(compiled_log_bound(question) if swept is None else swept)
