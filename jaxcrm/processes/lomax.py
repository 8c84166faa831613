"""The Lomax process, with a discount."""

import math

from jax import Array

from ..numerics.cumulative import Function
from ..numerics.special import log_expm1
from .base import no_discount
from .envelope import Envelope
from .recipes import Decay
from .scaled import ScaledProcess


class LomaxProcess(ScaledProcess):
    """ν(θ) = γ λ^(1-d) / Γ(1-d) · θ^(-1-d) (1 + λθ)^(d-1); at d = 0, the paper's LomP(γ, 1/λ).

    Its tail inverts in closed form, and it dominates the gamma process of the same parameters, so
    it is an efficient `Rejection` proposal at every discount.

    Args:
        mass: γ > 0. The expected total weight is infinite.
        rate: λ > 0.
        discount: d in [0, 1).
    """

    __init__ = ScaledProcess.__init__  # stated for type checkers

    def _shape(self) -> Envelope:
        return Envelope(self._log_height(), self._knee(), self.discount, False, math.inf)

    def _log_rate(self, x: Array) -> Array:
        return self._shape()._log_rate(x)

    def _closed_tail(self) -> Function:
        return self._shape()._log_tail()

    def _invert(self, log_u: Array) -> Array:
        return self._shape()._invert(log_u)


@Decay.offered_by(LomaxProcess)
def _decay(process: LomaxProcess) -> Decay:
    return Decay(
        lambda: process.mass * process.rate,
        lambda exponential: log_expm1(exponential) + process._knee(),
        conditions=[no_discount(process.discount)],
    )
