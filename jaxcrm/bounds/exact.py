"""The exact bounds of the paper's theorems, by quadrature."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..backend import control, sweeps
from ..backend.autodiff import forward_differentiated, jacobians_of
from ..backend.compiling import compiled
from ..backend.effort import BRIEF, THOROUGH, WIDE, Effort, by_size, one_off
from ..backend.members import each
from ..backend.precision import dtype, eps, nan_unless, pick
from ..backend.unstable import outermost
from ..inputs.arguments import concrete_if_possible, is_traced
from ..inputs.batching import batch_shape, over_batch
from ..likelihoods import Likelihood
from ..numerics.quadrature import Axis, Integral, Quick, Rule, integrate
from ..numerics.special import safe_exp
from ..processes.base import Process
from ..representations.base import Representation
from ..representations.dropped import KNEE_WIDTH
from ..representations.superposition import Superposition
from .compensated import log_majorant
from .hyperprior import Hyperprior
from .lattice import log_prior_mean
from .meanings import DISTANCE, SHARE, TRAITS
from .question import Question, Subject, ask

# From this size on, a batch of plain bounds repays compiling a second rule.
QUICK_FROM = sweeps.AT_A_TIME
# The integrand has a plateau of length log n, with an edge at each end that the rule must resolve.
FINE_ABOVE, FINE = 1e6, Quick(192)


def race_axis(process: Process) -> Axis:
    """Where log t lies when t has the survival function exp(-ψ(t))."""
    knee = process._knee()
    return Axis(-knee - jnp.maximum(process._log_rate(knee), 0.0), KNEE_WIDTH)


def race_is_resolved(process: Process) -> Array:
    """Whether the race ends before log t is too large to tell weights near 1 / t apart."""
    depth = 0.1 / eps()
    return process._log_rate(process._knee() - depth) + math.log(depth) > 1


def _log_share(representation: Representation, level: Array) -> Array:
    """log B_K, with B_K = ∫ exp(-ψ(t)) M(t) dt integrated in log t."""
    process, share = representation.process, representation._dropped_share(level)

    def log_f(log_t: Array) -> Integral:
        return each(share, log_t).times(-safe_exp(process._log_laplace(log_t)))

    value = integrate(log_f, race_axis(process)).resolved()
    if not representation._shrinks:  # a shrunken copy needs no integral over the weights
        value = nan_unless(race_is_resolved(process), value)
    # B_K is a share of the mass: above 1 only by rounding, and at least 1 - E[kept atoms].
    few = representation._log_count(level) < math.log(pick(1e-7, 1e-4))
    keeps_nothing = few & ((level == 0) | isinstance(representation, Superposition))
    return jnp.where((value > 0) | (keeps_nothing & jnp.isnan(value)), 0.0, value)


def _log_traits(rule: Rule, question: Question) -> Array:
    representation, likelihood, n, level = question
    probe = representation._probe(likelihood, jnp.where(n == 0, 1.0, n))
    value = representation._dropped(level).integrate(probe, rule).resolved()
    return jnp.where(n == 0, -jnp.inf, value)


def _log_dropped_share(question: Question) -> Array:
    representation, likelihood, n, level = question
    if not representation._of_shares:
        return _log_share(representation, level)
    share = representation._dropped(level).integrate(representation._probe(likelihood, n))
    return jnp.where(level == 0, 0.0, jnp.minimum(share.resolved(), 0.0))


def _checked(formula: Callable[[Question], Array]) -> Callable[[Question], Array]:
    return forward_differentiated(
        lambda question: nan_unless(question.is_valid(), formula(question))
    )


_adaptive_log_traits = _checked(functools.partial(_log_traits, integrate))


def _quick_log_bound(rule: Quick, question: Question) -> Array:
    value = nan_unless(question.is_valid(), _log_traits(rule, question))
    return jnp.where(jnp.isnan(value), jnp.nan, value)  # a failure must not spoil the gradient


def _effort(rule: Quick, question: Question) -> Effort:
    representation, normalized = question.subject, question.normalized
    if batch_shape(question):
        return THOROUGH
    single_integral = not (normalized or representation._shrinks)
    rare = one_off.value and not (normalized and representation._share_is_dear)
    return BRIEF if (single_integral or rare) and question.meaning is not DISTANCE else WIDE


def compiled_log_bound(question: Question) -> Array:
    """log B, or NaN where it is invalid or unresolved."""
    if is_traced(question) and not batch_shape(question):
        return _one_log_bound(question)
    many = not is_traced(question.n) and np.max(question.n, initial=0) > FINE_ABOVE
    return _compiled_log_bound(FINE if many and _goes_quickly(question) else Quick(), question)


def _goes_quickly(question: Question) -> bool:
    return question.meaning is TRAITS and math.prod(batch_shape(question)) >= QUICK_FROM


def _all_traits(rule: Quick, question: Question) -> Array:
    quick = _goes_quickly(question)
    return _in_two_passes(rule, question) if quick else over_batch(_adaptive_log_traits, question)


def _all_shares(rule: Quick, question: Question) -> Array:
    """B_K does not depend on n, so a batch of n shares one integral."""
    value = over_batch(_checked(_log_dropped_share), question._replace(n=jnp.ones(())))
    return nan_unless(question.n >= 0, value)


def _all_distances(rule: Quick, question: Question) -> Array:
    """Each member holds many numbers, and has loops of its own."""
    return over_batch(_checked(log_majorant), question, branches=True)


_SOLVERS = {TRAITS: _all_traits, SHARE: _all_shares, DISTANCE: _all_distances}


@functools.partial(compiled, static=(0,), effort=_effort)
def _compiled_log_bound(rule: Quick, question: Question) -> Array:
    return _SOLVERS[question.meaning](rule, question)


_compiled_jacobians = compiled(
    jacobians_of(lambda question: _SOLVERS[question.meaning](Quick(), question)),
    static=(0,),
    effort=lambda _, question: _effort(Quick(), question),
)


def _jacobians(moving: tuple[int, ...], question: Question) -> tuple[list[Array], Array]:
    """Outside the caller's `jit` the numbers are known, and the program is one of the library's."""
    with concrete_if_possible(question):
        return _compiled_jacobians(moving, question)


_one_log_bound = forward_differentiated(functools.partial(_compiled_log_bound, Quick()), _jacobians)


def _in_two_passes(rule: Quick, question: Question) -> Array:
    """The quick rule for the whole batch, and then the adaptive one for each member that failed."""
    nodes = rule.nodes ** (2 if question.subject._shrinks else 1)
    quick = over_batch(
        forward_differentiated(functools.partial(_quick_log_bound, rule)), question, numbers=nodes
    )

    def mend(question: Question, value: Array) -> Array:
        return control.cond(jnp.isnan(value), _adaptive_log_traits, lambda _: value, question)

    def mend_all() -> Array:
        return over_batch(mend, question, quick, branches=True)

    return control.cond(jnp.any(jnp.isnan(quick)), mend_all, lambda: quick)


def _swept(question: Question) -> Array | None:
    """Many levels, with all else the same, lie on one smooth curve."""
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
    if isinstance(question.subject, Hyperprior):
        return question.report(log_prior_mean(compiled_log_bound, question))
    swept = _swept(question)
    return question.report(compiled_log_bound(question) if swept is None else swept)


@functools.partial(compiled, effort=by_size)
def total_variation(question: Question, log_bound: Array) -> Array:
    """The theorems' bound on the total-variation error, from log B."""
    return question.meaning.error(log_bound, question.n)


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
