"""The sets that log-weights lie in, and the maps that NumPyro uses to reach them from the line.

NumPyro's own simplex transforms clip small weights, and its orderings forbid the ties that
rounding makes. None of these depends on a process's parameters.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from ..arguments.checks import numbers, show
from ..backend.compiling import (
    broadcasting,
    compiled_by_size,
)
from ..numerics.elementary import log1mexp, log_sigmoid
from ..numerics.precision import eps, real, tiny
from ..numerics.special import log_add, log_hit, log_softplus, log_sum
from ..numerics.sums import cumsum, suffix_log_sums
from ..numerics.variates import Shape
from ..processes.coordinate import from_log_weight, log_stretch, to_log_weight


def slots_of(log_weights: Any) -> Array:
    log_weights = numbers("log_weights", log_weights)
    if not np.ndim(log_weights):
        raise ValueError(f"log_weights must have an axis of slots, got {show(log_weights)}.")
    return log_weights


class LogWeights(constraints.Constraint):
    """Vectors of log-weights up to log `upper`, maybe in falling order, maybe summing to 1."""

    event_dim = 1

    def __init__(self, ranked: bool, normalized: bool, upper: float = math.inf) -> None:
        self.ranked, self.normalized, self.upper = ranked, normalized, upper

    def __call__(self, x: Array) -> Array:
        return _holds(type(self), (self.ranked, self.normalized, self.upper), real(x))

    def _above(self, x: Array) -> tuple[Array, Array] | None:
        """Entries, and those that they must not be below."""
        return (x[..., :-1], x[..., 1:]) if self.ranked else None

    def feasible_like(self, prototype: Array) -> Array:
        transform = biject_to(self)
        return transform(jnp.zeros(transform.inverse_shape(prototype.shape)))

    def tree_flatten(self) -> Any:
        return (), ((), dict(vars(self)))

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


class SmallestLast(LogWeights):
    """`LogWeights` of which none is below the last."""

    def _above(self, x: Array) -> tuple[Array, Array]:
        return x[..., :-1], x[..., -1:]


@functools.partial(compiled_by_size, static=(0, 1))
def _holds(kind: type[LogWeights], options: tuple[bool, bool, float], x: Array) -> Array:
    support, slack = kind(*options), math.sqrt(eps())
    ok = jnp.all(x <= math.log(support.upper) + slack * support.normalized, axis=-1)
    if (pairs := support._above(x)) is not None:
        higher, lower = pairs
        ok &= jnp.all(lower - higher <= slack / 10 * (1 + jnp.abs(lower)), axis=-1)
    if support.normalized:
        ok &= jnp.abs(jnp.sum(jnp.exp(x), axis=-1) - 1) <= 10 * slack
    return ok


class ToLogWeights(Transform):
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


class _Gaps(ToLogWeights):
    """Coordinates for log-weights in falling order. The k-th gap is exp(x_k) / k, which is its size
    under a power law.

    Unless the weights are normalized, the first entry of x places the largest.
    """

    def _log_gaps(self, x: Array) -> Array:
        x = x if self.support.normalized else x[..., 1:]
        return x - _log_ranks(x.shape[-1])

    @broadcasting()
    def __call__(self, x: Array) -> Array:
        relative = -_pad(cumsum(jnp.exp(self._log_gaps(x))), 1, 0)
        if self.support.normalized:
            return relative - jnp.log(jnp.sum(jnp.exp(relative), axis=-1, keepdims=True))
        return relative + to_log_weight(x[..., :1], self.support.upper)

    @broadcasting()
    def _inverse(self, y: Array) -> Array:
        x = _log_positive(-jnp.diff(y)) + _log_ranks(y.shape[-1] - 1)
        if self.support.normalized:
            return x
        return jnp.concatenate([from_log_weight(y[..., :1], self.support.upper), x], axis=-1)

    @broadcasting()
    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        anchor = (
            y[..., -1] if self.support.normalized else log_stretch(x[..., 0], self.support.upper)
        )
        return jnp.sum(self._log_gaps(x), axis=-1) + anchor


class _Sticks(ToLogWeights):
    """Coordinates for sticks. Break k takes the fraction 1 - exp(-exp(x_k)), so a change of
    concentration only shifts x."""

    @broadcasting()
    def __call__(self, x: Array) -> Array:
        return _pad(log_hit(x), 0, 1) - _pad(cumsum(jnp.exp(x)), 1, 0)

    @broadcasting()
    def _inverse(self, y: Array) -> Array:
        return log_softplus(y[..., :-1] - suffix_log_sums(y)[..., 1:])

    @broadcasting()
    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.sum(x - log_hit(x), axis=-1) + y[..., -1]


# With x near 0, where NumPyro starts, the last slot is about this small and the others are large.
# The last cannot outgrow them, so a big group that it won at the start would be stuck there.
FIRST_LOG_FLOOR = -14.0


def _log_excess(logs: Array) -> Array:
    """The log of each entry's excess over the last, which rounding may have closed."""
    return logs[..., :-1] + log1mexp(jnp.minimum(logs[..., -1:] - logs[..., :-1], -eps() / 4))


class _Excesses(ToLogWeights):
    """Coordinates for weights with the smallest last. Weight k is exp(x_k) above the last one. For
    bounded weights, that holds of the odds."""

    SHIFT, LAST_SHIFT = -1.0, FIRST_LOG_FLOOR

    def _coordinates(self, x: Array) -> Array:
        last = x[..., -1:] + self.LAST_SHIFT
        return jnp.concatenate([log_add(x[..., :-1] + self.SHIFT, last), last], axis=-1)

    @broadcasting()
    def __call__(self, x: Array) -> Array:
        return to_log_weight(self._coordinates(x), self.support.upper)

    @broadcasting()
    def _inverse(self, y: Array) -> Array:
        z = from_log_weight(y, self.support.upper)
        return jnp.concatenate([_log_excess(z) - self.SHIFT, z[..., -1:] - self.LAST_SHIFT], -1)

    @broadcasting()
    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        z = self._coordinates(x)
        slopes = jnp.sum(x[..., :-1] + self.SHIFT - z[..., :-1], axis=-1)
        return slopes + jnp.sum(log_stretch(z, self.support.upper), axis=-1)


class _Shares(ToLogWeights):
    """Coordinates for shares with the smallest last. All K get q / K, and all but the last divide
    the other 1 - q as softmax(x).

    The level of x is then spare, and sets logit q = SHIFT + SLOPE · log mean exp(x). At a slope of
    -1 the small shares would not move with q, but the ones that the data hold would have to move
    together. At a steep one it is the other way round. The value is the best of those tried under
    NUTS, with and without a discount.
    """

    SHIFT, SLOPE = FIRST_LOG_FLOOR, -3.0

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        """log q, log(1 - q) and log softmax(x)."""
        total = log_sum(x)[..., None]
        logit = self.SHIFT + self.SLOPE * (total - math.log(x.shape[-1]))
        return log_sigmoid(logit), log_sigmoid(-logit), x - total

    @broadcasting()
    def __call__(self, x: Array) -> Array:
        log_floor, log_rest, log_parts = self._parts(x)
        last = log_floor - math.log(x.shape[-1] + 1)
        return jnp.concatenate([log_add(log_rest + log_parts, last), last], axis=-1)

    @broadcasting()
    def _inverse(self, y: Array) -> Array:
        excess, size = _log_excess(y), y.shape[-1]
        log_rest = log_sum(excess)[..., None]
        logit = y[..., -1:] + math.log(size) - log_rest
        return excess - log_rest + (logit - self.SHIFT) / self.SLOPE + math.log(size - 1)

    @broadcasting()
    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        _, log_rest, log_parts = self._parts(x)
        slopes = jnp.sum(log_rest + log_parts - y[..., :-1], axis=-1)
        return slopes + y[..., -1] + math.log(-self.SLOPE)


@biject_to.register(SmallestLast)
def _exchangeable_transform(support: SmallestLast) -> Transform:
    return _Shares(support) if support.normalized else _Excesses(support)


@biject_to.register(LogWeights)
def _transform(support: LogWeights) -> Transform:
    if support.ranked:
        return _Gaps(support)
    return _Sticks(support) if support.normalized else biject_to(constraints.real_vector)
