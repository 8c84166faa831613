"""What the gamma and Lomax processes share: a mass, a rate and a discount."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ..arguments.checks import numbers
from ..arguments.conditions import Condition, positive
from .base import Process, discount_range


class ScaledProcess(Process):
    """θ ν(θ) = γλ / Γ(1-d) · z^(-d) times a factor that falls with z = λθ."""

    mass: Array
    rate: Array
    discount: Array

    def __init__(self, mass: ArrayLike, rate: ArrayLike, discount: ArrayLike = 0.0) -> None:
        self.mass = numbers("mass", mass)
        self.rate = numbers("rate", rate)
        self.discount = numbers("discount", discount)

    def _conditions(self) -> Iterator[Condition]:
        yield positive("mass", self.mass)
        yield positive("rate", self.rate)
        yield discount_range(self.discount)

    def _log_height(self) -> Array:
        return jnp.log(self.mass) + jnp.log(self.rate) - gammaln(1 - self.discount)

    def _knee(self) -> Array:
        return -jnp.log(self.rate)
