"""What the beta and beta prime processes share: the odds of one are the weights of the other."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ..arguments.checks import numbers
from ..arguments.conditions import Condition, positive
from ..numerics.elementary import bend, log, log_sigmoid
from ..numerics.gammas import log_gamma
from ..numerics.special import gamma_ratio_gap, log_beta, log_expm1, log_rising
from ..numerics.variates import Shape
from .base import Process, above_minus_discount, discount_range
from .coordinate import BEYOND
from .recipes import Conjugate, Marks


class OddsProcess(Process):
    """In x, the density is c e^(-dx) (1 + e^x)^(-α), with c = γ Γ(α+1) / (Γ(1-d) Γ(α+d))."""

    mass: Array
    concentration: Array
    discount: Array

    def __init__(
        self, mass: ArrayLike, concentration: ArrayLike, discount: ArrayLike = 0.0
    ) -> None:
        self.mass = numbers("mass", mass)
        self.concentration = numbers("concentration", concentration)
        self.discount = numbers("discount", discount)

    def _conditions(self) -> Iterator[Condition]:
        yield positive("mass", self.mass)
        yield discount_range(self.discount)
        yield above_minus_discount(self.concentration, self.discount)

    def _log_height(self) -> Array:
        a, d = self.concentration, self.discount
        return log(self.mass) + log_rising(a + d, 1 - d) - gammaln(1 - d)

    def _log_rate(self, x: Array) -> Array:
        a, d = self.concentration, self.discount
        # Each side has its own slope, so that a small α + d is not a difference of large terms.
        return self._log_height() - jnp.where(x > 0, a + d, d) * x - a * bend(x)

    def _damped(self, power: Array) -> Self:
        """(1 + e^x)^-power ν, which is of the same kind."""
        unit = type(self)(self.mass, self.concentration + power, self.discount)
        mass = self.mass * jnp.exp(self._log_height() - unit._log_height())
        return type(self)(mass, unit.concentration, self.discount)

    def _knee(self) -> Array:
        return -log(jnp.maximum(self.concentration, 1.0))


@Marks.offered_by(OddsProcess)
def _marks(process: OddsProcess) -> Marks:
    def crossing(log_ratio: Array) -> Array:
        excess = log_ratio - log(process.mass)
        return jnp.where(excess > 0, -log_expm1(jnp.where(excess > 0, excess, 1.0)), BEYOND)

    # w = γ (1 + e^(-x)) when x is the logit of a Beta(1 - d, α + d) variate.
    return Marks(lambda x: log(process.mass) - log_sigmoid(x), crossing)


def odds_posterior(process: OddsProcess, power: Array | float) -> Conjugate:
    """The posterior in closed form, under a likelihood whose chance of a zero count is (1 +
    e^x)^-power."""
    a, d = process.concentration, process.discount

    def log_mass(total: Array, zeros: Array) -> Array:
        return process._log_height() + log_beta(total - d, a + d + power * zeros)

    def sample(key: Array, total: Array, zeros: Array, shape: Shape) -> Array:
        used_key, unused_key = jax.random.split(key)
        unused = log_gamma(unused_key, a + d + power * zeros, shape)
        return process._log_weight(log_gamma(used_key, total - d, shape) - unused)

    def new_traits(n: Array, m: Array) -> Array:
        gap = gamma_ratio_gap(a + d + power * n, d, power * m)
        return process.mass * jnp.exp(log_rising(a + d, 1 - d)) * gap

    return Conjugate(log_mass, sample, lambda n: process._damped(power * n), new_traits)
