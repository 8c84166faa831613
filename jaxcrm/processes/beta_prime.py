"""The beta prime process."""

import math

from ..arguments.conditions import require
from ..likelihoods import Likelihood, OddsBernoulli
from ..numerics.precision import real
from ..numerics.special import log_expm1
from .base import no_discount
from .envelope import Envelope
from .odds import OddsProcess, odds_posterior
from .recipes import Conjugate, Decay, Dominated, Sticks


class BetaPrimeProcess(OddsProcess):
    """ν(θ) = c θ^(-1-d) (1+θ)^(-α), with c = γ Γ(α+1) / (Γ(1-d) Γ(α+d)).

    The paper's BPP(γ, α, d). Its weights are the odds of a beta process's.

    Args:
        mass: γ > 0, the expected sum of θ / (1 + θ).
        concentration: α > -d.
        discount: d in [0, 1).
    """

    __init__ = OddsProcess.__init__  # stated for type checkers

    def _partner(self) -> Likelihood:
        return OddsBernoulli()


@Decay.offered_by(BetaPrimeProcess)
def _decay(process: BetaPrimeProcess) -> Decay:
    return Decay(
        lambda: process.mass * process.concentration,
        lambda exponential: log_expm1(exponential / process.concentration),
        conditions=[no_discount(process.discount)],
    )


@Dominated.offered_by(BetaPrimeProcess)
def _dominated(process: BetaPrimeProcess) -> Dominated:
    a, d = process.concentration, process.discount
    wanted = "at least 1 (or, with a discount, at least 0)"
    return Dominated(
        lambda: Envelope(process._log_height(), real(0.0), d, d > 0, math.inf),
        conditions=[require("concentration", a, (a >= 1) | ((d > 0) & (a >= 0)), wanted)],
    )


@Sticks.offered_by(BetaPrimeProcess)
def _sticks(process: BetaPrimeProcess) -> Sticks:
    a = process.concentration
    positive = require("concentration", a, a > 0, "positive")
    return Sticks(process.mass * a, 1.0, process.discount, lambda _: process, conditions=[positive])


@Conjugate.offered_by(BetaPrimeProcess)
def _conjugate(process: BetaPrimeProcess, likelihood: Likelihood) -> Conjugate | None:
    return odds_posterior(process, 1.0) if type(likelihood) is OddsBernoulli else None
