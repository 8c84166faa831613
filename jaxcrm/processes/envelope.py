"""The family of the paper's rejection proposals, whose tails invert in closed form."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..backend import control
from ..numerics.cumulative import Function
from ..numerics.elementary import softplus
from ..numerics.inversion import Prepare
from ..numerics.special import inverse_log_box_cox, log_box_cox
from .base import Process

T = TypeVar("T")


class Envelope(Process):
    """With y = e^(bend - x), the tail is height · ((1 + y)^d - 1) / d, or y^d / d if `pure`.

    These are the Lomax and stable shapes. In the logit coordinate, the first is θ^(-1-d) on (0, 1).
    `pure` is an array, as the paper's choice between the two depends on a discount that may be
    traced.
    """

    log_height: Array
    bend: Array
    discount: Array
    pure: Array | bool
    upper: float = eqx.field(static=True)

    @property
    def _upper(self) -> float:
        return self.upper

    def _knee(self) -> Array:
        return self.bend

    def _by_shape(self, function: Callable[[Process], T]) -> T:
        # Under vmap both are computed, so the pure shape must not see a discount of 0.
        pure = dataclasses.replace(self, pure=True, discount=self._pure_discount())
        bent = dataclasses.replace(self, pure=False)
        return control.cond(self.pure, lambda: function(pure), lambda: function(bent))

    def _pure_discount(self) -> Array:
        return jnp.where(self.pure, self.discount, 1.0)

    def _log_rate(self, x: Array) -> Array:
        z, d = x - self.bend, self.discount
        return self.log_height - d * z - jnp.where(self.pure, 0.0, (1 - d) * softplus(z))

    def _closed_tail(self) -> Function:
        def log_tail(x: Array) -> Array:
            y, d = self.bend - x, self._pure_discount()
            bent = log_box_cox(y, self.discount)
            return self.log_height + jnp.where(self.pure, d * y - jnp.log(d), bent)

        return log_tail

    def _invert(self, log_u: Array) -> Array:
        if not isinstance(self.pure, bool):
            return self._by_shape(lambda shaped: shaped._invert(log_u))
        return self._pure_inverse(log_u) if self.pure else self._bent_inverse(log_u)

    def _pure_inverse(self, log_u: Array) -> Array:
        d = self._pure_discount()
        return self.bend - (log_u - self.log_height + jnp.log(d)) / d

    def _bent_inverse(self, log_u: Array) -> Array:
        return self.bend - inverse_log_box_cox(log_u - self.log_height, self.discount)

    def _prepared_inverse(self, prepare: Prepare) -> Function:
        """Closed forms need no preparing. Both are computed, so that a loop has no branch."""
        return lambda x: jnp.where(self.pure, self._pure_inverse(x), self._bent_inverse(x))
