"""The beta prime process."""

import math
from collections.abc import Iterator

from jax import Array

from .._checked import Condition, require
from ..likelihoods import Likelihood, OddsBernoulli
from ..numerics.precision import real
from ..numerics.special import log_expm1
from .base import Process, no_discount
from .envelope import Envelope
from .odds import OddsProcess
from .recipes import Sticks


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

    def _bondesson_conditions(self) -> Iterator[Condition]:
        yield no_discount(self.discount)

    def _log_bondesson_mark(self, exponential: Array) -> Array:
        return log_expm1(exponential / self.concentration)

    def _envelope(self) -> Process:
        return Envelope(self._log_height(), real(0.0), self.discount, self.discount > 0, math.inf)

    def _envelope_conditions(self) -> Iterator[Condition]:
        a, d = self.concentration, self.discount
        wanted = "at least 1 (or, with a discount, at least 0)"
        yield require("concentration", a, (a >= 1) | ((d > 0) & (a >= 0)), wanted)

    def _sticks(self) -> Sticks:
        return Sticks(self.mass * self.concentration, real(1.0), self.discount, lambda _: self)

    def _sticks_conditions(self) -> Iterator[Condition]:
        yield require("concentration", self.concentration, self.concentration > 0, "positive")
