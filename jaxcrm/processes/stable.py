"""The stable process."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ..arguments.checks import numbers
from ..arguments.conditions import Condition, positive, require
from ..numerics.cumulative import Function
from .base import Process


class StableProcess(Process):
    """ν(θ) = γ d / Γ(1-d) · θ^(-1-d), so that ψ(t) = γ t^d.

    Args:
        mass: γ > 0. The expected total weight is infinite.
        discount: d in (0, 1). At 0 the measure has no atoms.
    """

    mass: Array
    discount: Array

    def __init__(self, mass: ArrayLike, discount: ArrayLike) -> None:
        self.mass = numbers("mass", mass)
        self.discount = numbers("discount", discount)

    def _conditions(self) -> Iterator[Condition]:
        d = self.discount
        yield positive("mass", self.mass)
        yield require("discount", d, (d > 0) & (d < 1), "in (0, 1)")

    def _log_height(self) -> Array:
        return jnp.log(self.mass) - gammaln(1 - self.discount)

    def _log_rate(self, x: Array) -> Array:
        return self._log_tail()(x) + jnp.log(self.discount)

    def _closed_tail(self) -> Function:
        return lambda x: self._log_height() - self.discount * x

    def _invert(self, log_u: Array) -> Array:
        return (self._log_height() - log_u) / self.discount

    def _log_laplace(self, log_t: Array, slope: bool = False) -> Array:
        return jnp.log(self.mass) + self.discount * log_t + slope * jnp.log(self.discount)

    def _laplace_table(self, slope: bool = False) -> Function:
        return lambda log_t: self._log_laplace(log_t, slope)
