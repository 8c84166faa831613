"""What the beta and beta prime processes share: the odds of one are the weights of the other."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._arguments import numbers
from .._checked import Condition, positive, require
from ..backend.elementary import bend, log, log_sigmoid
from ..numerics.special import log_expm1, log_rising
from .base import Process, discount_range
from .coordinate import BEYOND
from .recipes import Marks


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
        a = self.concentration
        yield positive("mass", self.mass)
        yield discount_range(self.discount)
        yield require(
            "concentration", a, (a > -self.discount) & (a < np.inf), "finite and above -discount"
        )

    def _log_height(self) -> Array:
        a, d = self.concentration, self.discount
        return log(self.mass) + log_rising(a + d, 1 - d) - gammaln(1 - d)

    def _log_rate(self, x: Array) -> Array:
        a, d = self.concentration, self.discount
        # Each side has its own slope, so that a small α + d is not a difference of large terms.
        return self._log_height() - jnp.where(x > 0, a + d, d) * x - a * bend(x)

    def _knee(self) -> Array:
        return -log(jnp.maximum(self.concentration, 1.0))


@Marks.offered_by(OddsProcess)
def _marks(own: OddsProcess) -> Marks:
    def crossing(log_ratio: Array) -> Array:
        excess = log_ratio - log(own.mass)
        return jnp.where(excess > 0, -log_expm1(jnp.where(excess > 0, excess, 1.0)), BEYOND)

    # w = γ (1 + e^(-x)) when x is the logit of a Beta(1 - d, α + d) variate.
    return Marks(lambda x: log(own.mass) - log_sigmoid(x), crossing)
