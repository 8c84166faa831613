"""One group's share of atoms that all groups use, as in a hierarchical Dirichlet process.

Its weights are the normalized G_k ~ Gamma(a_k), with a_k = concentration · top weight. Most a_k are
tiny, and then log G_k is about -Exp(1) / a_k, so everything here starts from log a_k.
"""

import functools
import math
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln, polygamma
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints

from ..arguments import checks
from ..arguments.conditions import positive, positive_numbers
from ..backend.compiling import compiled
from ..numerics import variates
from ..numerics.bits import as_threefry
from ..numerics.elementary import log_sigmoid, softplus
from ..numerics.gammas import log_gamma
from ..numerics.precision import dtype, nan_unless, real
from ..numerics.roots import solve
from ..numerics.special import log_rising, log_shares, log_sum
from ..numerics.variates import Shape
from .base import Stackable
from .supports import LogWeights, slots_of
from .truncated import EMPTY_LOGIT, LogWeightLaw

LOG_DEPTH = math.log(-EMPTY_LOGIT)
# The shares do not depend on the sum of the G_k, so its shape may be raised by this much. Left
# alone, the sum sinks to where the coordinates are steep, and with 100 observations in a group 2%
# of NUTS draws diverge. Raised by 1 that is 0.5%, and by 2 under 0.1%; more costs longer paths.
LIFT = 2.0


class GroupShares(LogWeights):
    """The support of a group's log-weights, which sum to 1. Its coordinates are their
    differences."""

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full(prototype.shape, -math.log(prototype.shape[-1]))


@biject_to.register(GroupShares)
def _refuse(support: GroupShares) -> NoReturn:
    raise ValueError(
        "A bare GroupWeights site would diverge under NUTS, and mislead SVI. Fit the model with "
        "infer, or put this line above the model function, with your site's name:\n"
        '    @numpyro.handlers.reparam(config={"group": CRMReparam()})'
    )


SUPPORT = GroupShares(ranked=False, normalized=True, upper=1.0)


@compiled
def _log_shapes(concentration: Array, log_weights: Array) -> Array:
    valid = positive("concentration", concentration).holds
    return jnp.log(nan_unless(valid, concentration))[..., None] + jnp.maximum(
        log_weights, EMPTY_LOGIT
    )


def shares_of(log_gammas: Array) -> Array:
    return jnp.maximum(log_shares(log_gammas), EMPTY_LOGIT)


def _depth(logs: Array) -> Array:
    """exp(logs), up to twice the depth of an empty slot."""
    return jnp.exp(jnp.minimum(logs, LOG_DEPTH + math.log(2)))


def _gamma_parts(key: Array, log_shapes: Array, shape: Shape) -> tuple[Array, Array]:
    """log Gamma(a + 1) and log Exp(1): log Gamma(a) is the first, less exp(the second) / a."""
    gamma_key, boost_key = jax.random.split(key)
    raised = log_gamma(gamma_key, jnp.exp(log_shapes) + 1, shape)
    return raised, jnp.log(variates.exponential(boost_key, raised.shape))


def draw_log_gammas(key: Array, log_shapes: Array, shape: Shape = ()) -> Array:
    raised, log_boost = _gamma_parts(key, log_shapes, shape)
    return raised - _depth(log_boost - log_shapes)


@functools.partial(compiled, static=(2,))
def _sample(key: Array, log_shapes: Array, shape: Shape) -> Array:
    return shares_of(draw_log_gammas(key, log_shapes, shape))


@compiled
def _log_prob(log_shapes: Array, value: Array) -> Array:
    a = jnp.exp(log_shapes)
    value = jnp.maximum(value, EMPTY_LOGIT)
    # An entry at the floor counts with its chance of lying that low, and not with a density.
    terms = a * value - gammaln(1 + a) + jnp.where(value > EMPTY_LOGIT, log_shapes, 0.0)
    density = gammaln(jnp.sum(a, axis=-1)) + jnp.sum(terms, axis=-1)
    return jnp.where(SUPPORT(value), density, -jnp.inf)


class _Group(Stackable):
    arg_constraints: ClassVar[dict[str, Any]] = {
        "concentration": constraints.positive,
        "log_weights": LogWeights(ranked=False, normalized=False),
    }
    pytree_data_fields: tuple[str, ...] = ("concentration", "log_weights")

    def _read(self, concentration: ArrayLike, log_weights: ArrayLike) -> None:
        self.concentration = positive_numbers("concentration", concentration)
        self.log_weights = slots_of(log_weights)

    @classmethod
    def infer_shapes(
        cls, concentration: Shape, log_weights: Shape, total_count: Shape = ()
    ) -> tuple[Shape, Shape]:
        return np.broadcast_shapes(concentration, log_weights[:-1], total_count), tuple(
            log_weights[-1:]
        )

    def _log_shapes(self) -> Array:
        return _log_shapes(self.concentration, self.log_weights)


class GroupWeights(_Group, LogWeightLaw):
    """One group's log-weights: those of Dirichlet(concentration · weights).

    Fit it with `infer`, or list the site in `CRMReparam`. An entry below -1e30, and so any slot
    that is empty at the top, holds -1e30. `log_prob` is the density of the entries' differences,
    which is the Dirichlet density times the product of the weights.

    Args:
        concentration: Above 0. The larger it is, the closer the group is to the top level.
        log_weights: The top level's log-weights, in the last axis.
    """

    reparametrized_params: ClassVar[list[str]] = ["concentration", "log_weights"]
    support = SUPPORT

    def __init__(
        self, concentration: ArrayLike, log_weights: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self._read(concentration, log_weights)
        super().__init__(
            *self.infer_shapes(self.concentration.shape, self.log_weights.shape), validate_args
        )

    def _sample(self, key: Array, shape: Shape) -> Array:
        checks.allocatable((8, *self.shape(shape)), "Lower sample_shape.")
        return _sample(key, self._log_shapes(), shape)

    def _log_prob(self, value: Array) -> Array:
        return _log_prob(self._log_shapes(), value)

    def _moments(self) -> tuple[Array, Array]:
        logs = self._log_shapes()
        a = jnp.exp(logs)
        whole = jnp.exp(log_sum(logs))[..., None]
        mean = jnp.maximum(digamma(a + 1) - _depth(-logs) - digamma(whole), EMPTY_LOGIT)
        return mean, polygamma(1, a + 1) + _depth(-logs) ** 2 - polygamma(1, whole)


@compiled
def _log_mass(log_shapes: Array, total: Array, counts: Array) -> Array:
    # Above 2^24, only integers add up exactly in 32 bits.
    whole = jnp.all((counts >= 0) & (counts % 1 == 0), -1)
    possible = whole & (jnp.sum(counts.astype(int), -1) == total)
    a = jnp.exp(log_shapes)
    counts = real(counts)
    total = real(total)
    used = log_shapes + log_rising(a + 1, jnp.maximum(counts, 1) - 1) - gammaln(counts + 1)
    mass = jnp.sum(jnp.where(counts > 0, used, 0.0), -1) + gammaln(total + 1)
    return jnp.where(possible, mass - log_rising(jnp.sum(a, -1), total), -jnp.inf)


@functools.partial(compiled, static=(3,))
def _sample_counts(key: Array, log_shapes: Array, total: Array, shape: Shape) -> Array:
    weight_key, count_key = jax.random.split(key)
    log_shapes, total = jnp.broadcast_arrays(log_shapes, total[..., None])
    weights = jnp.exp(_sample(weight_key, log_shapes, shape))
    totals = jnp.broadcast_to(total[..., 0], weights.shape[:-1])
    counts = jax.random.multinomial(as_threefry(count_key), real(totals), weights, dtype=dtype())
    counts = counts.astype(int)
    # The draw counts in floats. What their rounding lost goes to the largest count.
    largest = jnp.arange(counts.shape[-1]) == jnp.argmax(counts, axis=-1, keepdims=True)
    return counts + largest * (totals.astype(int) - jnp.sum(counts, axis=-1))[..., None]


def _exact_total(total_count: ArrayLike) -> Any:
    """In integers wherever it is whole, as float32 rounds a total above 2^24."""
    if checks.is_traced(total_count):
        return jnp.asarray(total_count)
    total = checks.at_least_zero("total_count", total_count)
    if np.max(total, initial=0) > np.iinfo(jnp.result_type(int)).max:
        raise ValueError(
            f"total_count must fit in an integer, got {checks.show(total_count)}. Call "
            f"{checks.USE_FLOAT64} first."
        )
    return total.astype(np.int64) if np.all(total % 1 == 0) else total


class GroupCounts(_Group):
    """A group's counts in each slot, with its `GroupWeights` integrated out: Dirichlet-multinomial.

    Args:
        concentration: As in `GroupWeights`, and so is `log_weights`.
        total_count: The group's number of observations.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        **_Group.arg_constraints,
        "total_count": constraints.nonnegative_integer,
    }
    pytree_data_fields = ("total_count",)

    def __init__(
        self,
        concentration: ArrayLike,
        log_weights: ArrayLike,
        total_count: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._read(concentration, log_weights)
        self.total_count = _exact_total(total_count)
        shapes = self.concentration.shape, self.log_weights.shape, self.total_count.shape
        super().__init__(*self.infer_shapes(*shapes), validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.multinomial(self.total_count)

    def _checked(self, value: ArrayLike) -> Array:
        if np.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"value must have a count for each of {self.event_shape[0]} slots in its last "
                f"axis, got shape {np.shape(value)}."
            )
        return jnp.asarray(value)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _sample_counts(key, self._log_shapes(), self.total_count, shape)

    def _log_prob(self, value: Array) -> Array:
        return _log_mass(self._log_shapes(), self.total_count, value)

    def _moments(self) -> tuple[Array, Array]:
        logs = self._log_shapes()
        n = real(self.total_count)[..., None]
        shares = jnp.exp(log_shares(logs))
        whole = jnp.exp(log_sum(logs))[..., None]
        return n * shares, n * shares * (1 - shares) * (n + whole) / (1 + whole)


def _shift(log_shapes: Array) -> tuple[Array, Array]:
    """The pair log(a / (1 + a)) and log(1 + a), whose sum is log a."""
    return log_sigmoid(log_shapes), softplus(log_shapes)


@functools.partial(compiled, static=(2,))
def _sample_coordinates(key: Array, log_shapes: Array, shape: Shape) -> Array:
    part_key, sum_key = jax.random.split(key)
    raised, log_boost = _gamma_parts(part_key, log_shapes, shape)
    shift, excess = _shift(log_shapes)
    scale = jnp.exp(shift)  # log G times this stays finite

    def falling(x: Array) -> tuple[Array, Array]:
        return jnp.exp(-x) - scale * (x + shift), -jnp.exp(-x) - scale

    log_total = log_gamma(sum_key, jnp.exp(log_sum(log_shapes)) + LIFT, shape)[..., None]
    shares = shares_of(raised - _depth(log_boost - log_shapes))
    # Beside a depth below the floor, the other terms vanish.
    deep = jnp.exp(log_boost - excess)
    target = jnp.where(shares > EMPTY_LOGIT, -scale * (shares + log_total), deep)
    return solve(falling, target, real(-20.0), real(100.0), jnp.zeros_like(target))


@compiled
def _log_density_of_coordinates(log_shapes: Array, x: Array) -> Array:
    a = jnp.exp(log_shapes)
    (shift, excess) = _shift(log_shapes)
    z = x + shift
    logs = z - _depth(-z)
    gamma = a * z - jnp.exp(excess - x) - jnp.exp(logs) - gammaln(1 + a)
    lift = LIFT * log_sum(logs) - log_rising(jnp.sum(a, axis=-1), LIFT)
    return jnp.sum(gamma + excess - x + softplus(z), axis=-1) + lift


@compiled
def _assemble(log_shapes: Array, x: Array) -> Array:
    z = x + _shift(log_shapes)[0]
    return shares_of(z - _depth(-z))


class GammaCoordinates(Stackable):
    """The law of the coordinates in which a group's gamma variates G are sampled: the x at which
    log G = z - exp(-z), with z = x + log(a / (1 + a)).

    For a tiny a, x is a Gumbel variate whatever a is; for a large one, it is about log G. The G_k
    are scaled together, so that their sum is Gamma(Σ a + `LIFT`).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"log_shapes": constraints.dependent}
    reparametrized_params: ClassVar[list[str]] = ["log_shapes"]
    pytree_data_fields = ("log_shapes",)
    support = constraints.real_vector

    def __init__(self, group: GroupWeights, members: Shape) -> None:
        self.log_shapes = jnp.broadcast_to(group._log_shapes(), members + group.event_shape)
        super().__init__(members, group.event_shape, None)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _sample_coordinates(key, self.log_shapes, shape)

    def _log_prob(self, value: Array) -> Array:
        return _log_density_of_coordinates(self.log_shapes, value)

    def assemble(self, x: Array) -> Array:
        return _assemble(self.log_shapes, x)
