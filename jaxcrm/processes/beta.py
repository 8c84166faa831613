"""The beta process."""

import jax.numpy as jnp
from jax import Array

from ..arguments.conditions import require
from ..likelihoods import Bernoulli, Likelihood, NegativeBinomial
from ..numerics.elementary import log1mexp
from ..numerics.precision import real, tiny
from ..numerics.special import log1prel, safe_exp
from .base import Process, no_discount
from .envelope import Envelope
from .odds import OddsProcess, odds_posterior
from .recipes import Conjugate, Decay, Dominated, Split, Sticks


def _log_beta(exponential: Array, shape: Array) -> Array:
    """The log of a Beta(1, shape) variate, which is 1 at shape 0."""
    return log1mexp(-exponential / jnp.maximum(shape, 1e-15))


class BetaProcess(OddsProcess):
    """ν(θ) = c θ^(-1-d) (1-θ)^(α+d-1) on (0, 1), with c = γ Γ(α+1) / (Γ(1-d) Γ(α+d)).

    The paper's BP(γ, α, d).

    Args:
        mass: γ > 0, the expected total weight.
        concentration: α > -d.
        discount: d in [0, 1).
    """

    __init__ = OddsProcess.__init__  # stated for type checkers

    @property
    def _upper(self) -> float:
        return 1.0


@Decay.offered_by(BetaProcess)
def _decay(process: BetaProcess) -> Decay:
    a = process.concentration
    wanted = "at least 1 for θ ν(θ) to fall (below 1, use Bondesson(process, split=True))"
    return Decay(
        lambda: process.mass * a,
        lambda exponential: _log_beta(exponential, a - 1),
        conditions=[no_discount(process.discount), require("concentration", a, a >= 1, wanted)],
    )


@Split.offered_by(BetaProcess)
def _split(process: BetaProcess) -> Split:
    return Split(
        lambda: process._damped(real(1.0)),
        process.mass,
        lambda exponential: _log_beta(exponential, process.concentration),
        conditions=[no_discount(process.discount)],
    )


@Dominated.offered_by(BetaProcess)
def _dominated(process: BetaProcess) -> Dominated:
    a, d = process.concentration, process.discount

    def log_weight(arrivals: Array) -> Array:  # θ = (1 + du)^(-1/d)
        u = jnp.maximum(arrivals * safe_exp(-process._log_height()), tiny())
        return -u * log1prel(d * u)

    def log_chance(log_weights: Array) -> Array:
        return (a + d - 1) * log1mexp(log_weights)

    def atoms(arrivals: Array) -> tuple[Array, Array]:
        log_weights = log_weight(arrivals)
        return log_weights, log_chance(log_weights)

    return Dominated(
        lambda: Envelope(process._log_height(), real(0.0), d, False, 1.0),
        atoms,
        conditions=[require("concentration", a, a + d >= 1, "at least 1 - discount")],
    )


@Sticks.offered_by(BetaProcess)
def _sticks(process: BetaProcess) -> Sticks:
    def rest(level: Array) -> Process:
        return process._damped(jnp.where(level <= 1, level, 1.0))

    return Sticks(
        process.mass, process.concentration + process.discount, process.discount, rest, lag=1
    )


@Conjugate.offered_by(BetaProcess)
def _conjugate(process: BetaProcess, likelihood: Likelihood) -> Conjugate | None:
    if type(likelihood) is NegativeBinomial:
        return odds_posterior(process, likelihood.failures)
    return odds_posterior(process, 1.0) if type(likelihood) is Bernoulli else None
