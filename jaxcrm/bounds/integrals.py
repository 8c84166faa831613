"""The integrals of the paper's theorems, for one set of parameters."""

import math

import jax.numpy as jnp
from jax import Array

from ..backend.members import each
from ..numerics.precision import eps, nan_unless, pick
from ..numerics.quadrature import Axis, Integral, Rule, integrate
from ..numerics.special import safe_exp
from ..processes.base import Process
from ..representations.base import Representation
from ..representations.dropped import KNEE_WIDTH
from ..representations.superposition import Superposition
from .question import Question


def race_axis(process: Process) -> Axis:
    """A hint for quadrature: where log t lies, for the time t of the first observation in the race
    of the atoms. Its survival function is exp(-ψ(t))."""
    knee = process._knee()
    return Axis(-knee - jnp.maximum(process._log_rate(knee), 0.0), KNEE_WIDTH)


def race_is_resolved(process: Process) -> Array:
    """Whether that time stays small enough for this precision to tell weights near 1 / t apart."""
    depth = 0.1 / eps()
    return process._log_rate(process._knee() - depth) + math.log(depth) > 1


def _log_share(representation: Representation, level: Array) -> Array:
    """log B_K, with B_K = ∫ exp(-ψ(t)) M(t) dt integrated in log t."""
    process = representation.process
    share = representation._dropped_share(level)

    def log_f(log_t: Array) -> Integral:
        return each(share, log_t).times(-safe_exp(process._log_laplace(log_t)))

    value = integrate(log_f, race_axis(process)).resolved()
    # A shrunken copy needs no integral over the weights.
    if representation._shrunken_process(level) is None:
        value = nan_unless(race_is_resolved(process), value)
    # B_K is a share of the mass: above 1 only by rounding, and at least 1 - E[kept atoms].
    few = representation._log_count(level) < math.log(pick(1e-7, 1e-4))
    keeps_nothing = few & ((level == 0) | isinstance(representation, Superposition))
    return jnp.where((value > 0) | (keeps_nothing & jnp.isnan(value)), 0.0, value)


def log_missed_traits(rule: Rule, question: Question) -> Array:
    """log B_{N,K}: the dropped measure's mass, weighted by the chance that the data use an atom."""
    representation, likelihood, n, level = question
    probe = representation._probe(likelihood, jnp.where(n == 0, 1.0, n))
    value = representation._dropped(level).integrate(probe, rule).resolved()
    return jnp.where(n == 0, -jnp.inf, value)


def log_dropped_share(question: Question) -> Array:
    """log B_K, the expected share of the total mass that is dropped."""
    representation, likelihood, n, level = question
    if not representation._of_shares:
        return _log_share(representation, level)
    share = representation._dropped(level).integrate(representation._probe(likelihood, n))
    return jnp.where(level == 0, 0.0, jnp.minimum(share.resolved(), 0.0))
