"""The sets that log-weights lie in, and the maps that NumPyro uses to reach them from the line.

NumPyro's own simplex transforms clip small weights, and its orderings forbid the ties that
rounding makes. None of these depends on a process's parameters.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from ..numerics.precision import eps, real, tiny
from ..numerics.special import log_hit, log_softplus, suffix_log_sums
from ..numerics.variates import Shape, cumsum
from ..processes.coordinate import from_log_weight, log_stretch, to_log_weight


class LogWeights(constraints.Constraint):
    """Vectors of log-weights up to log `upper`, maybe in falling order, maybe summing to 1."""

    event_dim = 1

    def __init__(self, ranked: bool, normalized: bool, upper: float = math.inf) -> None:
        self.ranked, self.normalized, self.upper = ranked, normalized, upper

    def __call__(self, x: Array) -> Array:
        x, slack = real(x), math.sqrt(eps())
        ok = jnp.all(x <= math.log(self.upper) + slack * self.normalized, axis=-1)
        if self.ranked:
            ok &= jnp.all(jnp.diff(x) <= slack / 10 * (1 + jnp.abs(x[..., 1:])), axis=-1)
        if self.normalized:
            ok &= jnp.abs(jnp.sum(jnp.exp(x), axis=-1) - 1) <= 10 * slack
        return ok

    def feasible_like(self, prototype: Array) -> Array:
        transform = biject_to(self)
        return transform(jnp.zeros(transform.inverse_shape(prototype.shape)))

    def tree_flatten(self) -> Any:
        return (), ((), dict(vars(self)))

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is LogWeights and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"LogWeights(ranked={self.ranked}, normalized={self.normalized}, upper={self.upper})"


class _ToLogWeights(Transform):
    domain = constraints.real_vector

    def __init__(self, support: LogWeights) -> None:
        self.support = support

    @property
    def codomain(self) -> LogWeights:
        return self.support

    def forward_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] + self.support.normalized)

    def inverse_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] - self.support.normalized)

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and other.support == self.support


def _pad(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])


def _log_ranks(count: int) -> Array:
    return real(np.log(np.arange(1, count + 1)))


def _log_positive(gaps: Array) -> Array:
    """The log of gaps that rounding may have closed."""
    return jnp.log(jnp.maximum(gaps, tiny()))


class _Gaps(_ToLogWeights):
    """The k-th gap between ranked log-weights is exp(x_k) / k, which is its size under a power law.

    Unless the weights are normalized, the first entry of x places the largest.
    """

    def _log_gaps(self, x: Array) -> Array:
        x = x if self.support.normalized else x[..., 1:]
        return x - _log_ranks(x.shape[-1])

    def __call__(self, x: Array) -> Array:
        relative = -_pad(cumsum(jnp.exp(self._log_gaps(x))), 1, 0)
        if self.support.normalized:
            return relative - jnp.log(jnp.sum(jnp.exp(relative), axis=-1, keepdims=True))
        return relative + to_log_weight(x[..., :1], self.support.upper)

    def _inverse(self, y: Array) -> Array:
        x = _log_positive(-jnp.diff(y)) + _log_ranks(y.shape[-1] - 1)
        if self.support.normalized:
            return x
        return jnp.concatenate([from_log_weight(y[..., :1], self.support.upper), x], axis=-1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        anchor = (
            y[..., -1] if self.support.normalized else log_stretch(x[..., 0], self.support.upper)
        )
        return jnp.sum(self._log_gaps(x), axis=-1) + anchor


class _Sticks(_ToLogWeights):
    """Break k takes the fraction 1 - exp(-exp(x_k)). A change of concentration only shifts x."""

    def __call__(self, x: Array) -> Array:
        return _pad(log_hit(x), 0, 1) - _pad(cumsum(jnp.exp(x)), 1, 0)

    def _inverse(self, y: Array) -> Array:
        return log_softplus(y[..., :-1] - suffix_log_sums(y)[..., 1:])

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.sum(x - log_hit(x), axis=-1) + y[..., -1]


@biject_to.register(LogWeights)
def _transform(support: LogWeights) -> Transform:
    if support.ranked:
        return _Gaps(support)
    return _Sticks(support) if support.normalized else biject_to(constraints.real_vector)
