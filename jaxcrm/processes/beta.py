"""The beta process."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from .._checked import Condition, require
from ..numerics.cumulative import Function
from ..numerics.elementary import log1mexp
from ..numerics.fusion import staged
from ..numerics.precision import real, tiny
from ..numerics.special import log1prel, safe_exp
from .base import Process, no_discount
from .envelope import Envelope
from .odds import OddsProcess
from .recipes import Sticks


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
    _sticks_lag = 1

    @property
    def _upper(self) -> float:
        return 1.0

    def _damped(self, power: Array) -> "BetaProcess":
        """(1 - θ)^power ν, which is a beta process again."""
        unit = BetaProcess(self.mass, self.concentration + power, self.discount)
        mass = self.mass * jnp.exp(self._log_height() - unit._log_height())
        return BetaProcess(mass, unit.concentration, self.discount)

    def _bondesson_conditions(self) -> Iterator[Condition]:
        a = self.concentration
        yield no_discount(self.discount)
        wanted = "at least 1 for θ ν(θ) to fall (below 1, use Bondesson(process, split=True))"
        yield require("concentration", a, a >= 1, wanted)

    def _log_bondesson_mark(self, exponential: Array) -> Array:
        return _log_beta(exponential, self.concentration - 1)

    def _split(self) -> tuple[Process, Array, Function]:
        return self._damped(real(1.0)), self.mass, lambda e: _log_beta(e, self.concentration)

    def _split_conditions(self) -> Iterator[Condition]:
        yield no_discount(self.discount)

    def _envelope(self) -> Process:
        return Envelope(self._log_height(), real(0.0), self.discount, False, 1.0)

    def _envelope_atoms(self, arrivals: Array) -> tuple[Array, Array]:
        a, d = self.concentration, self.discount

        def log_weight(arrivals: Array) -> Array:  # θ = (1 + du)^(-1/d)
            u = jnp.maximum(arrivals * safe_exp(-self._log_height()), tiny())
            return -u * log1prel(d * u)

        log_weights = staged(log_weight, arrivals)
        return log_weights, staged(lambda x: (a + d - 1) * log1mexp(x), log_weights)

    def _envelope_conditions(self) -> Iterator[Condition]:
        a = self.concentration
        yield require("concentration", a, a + self.discount >= 1, "at least 1 - discount")

    def _sticks(self) -> Sticks:
        def rest(level: Array) -> Process:
            return self._damped(jnp.where(level <= 1, level, 1.0))

        return Sticks(self.mass, self.concentration + self.discount, self.discount, rest)
