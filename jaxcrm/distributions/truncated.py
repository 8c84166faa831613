"""Truncated CRMs as NumPyro distributions."""

import functools
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from ..arguments import checks
from ..arguments.batching import batch_shape, over_events
from ..arguments.conditions import Checked, is_valid
from ..backend.compiling import compiled
from ..bounds.exact import truncation_error
from ..likelihoods import Categorical, Likelihood
from ..numerics.precision import nan_unless, real
from ..numerics.variates import Shape
from ..planning.level import choose_level
from ..processes.base import Process
from ..processes.pitman_yor import PitmanYor
from ..representations.base import Order, Representation
from ..representations.exchangeable import Exchangeable
from ..representations.resolve import Truncatable, as_representation
from ..sampling import choose_capacity, normalize, sample
from . import densities
from .base import Stackable, static_argument
from .supports import LogWeights, SmallestLast

# NumPyro refuses infinite logits.
EMPTY_LOGIT = -1e30


class LogWeightLaw(Stackable):
    """A distribution of a vector of log-weights."""

    def _checked(self, value: ArrayLike) -> Array:
        value = real(value)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have {self.event_shape[0]} log-weights in its last axis, got "
                f"{value.shape}."
            )
        return value


def _support(representation: Representation, normalized: bool, slots: int) -> LogWeights:
    upper = 1.0 if normalized else representation._upper
    if representation._order is Order.SMALLEST_LAST and slots > 1:
        return SmallestLast(False, normalized, upper)
    return LogWeights(representation._order is not None, normalized, upper)


@functools.partial(compiled, static=(0,))
def _log_prob(normalized: bool, representation: Representation, value: Array) -> Array:
    def one(member: Representation, value: Array) -> Array:
        if not normalized:
            density = densities.ranked(member.process, value)
        else:
            density = (
                densities.ranked_shares(member.process, value) if len(value) > 1 else real(0.0)
            )
        if member._order is Order.SMALLEST_LAST:
            density -= math.lgamma(len(value))
        inside = _support(member, normalized, len(value))(value)
        return nan_unless(is_valid(member), jnp.where(inside, density, -jnp.inf))

    return over_events(one, representation, value, 1)


class Truncated(LogWeightLaw):
    """What the plain and the normalized truncation share."""

    arg_constraints: ClassVar[dict[str, Any]] = {"representation": constraints.dependent}
    pytree_data_fields = ("representation",)
    pytree_aux_fields = ("level", "capacity", "_of_process")
    _normalized: ClassVar[bool]
    _of_process = False  # whether it was given a bare process, so that `infer` may compensate it
    _as_an_argument = (
        "Pass its .representation, or call its own sample(key), truncation_error or from_tolerance."
    )

    def __init__(
        self,
        representation: Truncatable,
        level: int,
        *,
        capacity: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._of_process = False
        if isinstance(representation, Process | PitmanYor):
            # NUTS and SVI cannot move a cluster between ranks, so a bare process gets none.
            representation, self._of_process = Exchangeable(representation), True
        self.representation = as_representation(representation)
        if self.representation._of_shares and not self._normalized:
            raise ValueError(
                f"representation must be of a CRM, got {representation!r}, whose weights sum to 1. "
                "Use TruncatedNCRM."
            )
        self.level = checks.whole("level", level, least=1)
        self.capacity = choose_capacity(self.representation, self.level, capacity)
        slots = self.representation._slots(self.level, self.capacity)
        super().__init__(batch_shape(self.representation), (slots,), validate_args)

    @classmethod
    def infer_shapes(
        cls, representation: Truncatable, level: int, capacity: int | None = None
    ) -> tuple[Shape, Shape]:
        given = static_argument("representation", representation, Checked)
        law = cls(given, static_argument("level", level, int), capacity=capacity)
        return law.batch_shape, law.event_shape

    @property
    def support(self) -> LogWeights:
        return _support(self.representation, self._normalized, *self.event_shape)

    @property
    def has_rsample(self) -> bool:
        return self.representation._order is not None

    def _finish(self, log_weights: Array) -> Array:
        return log_weights

    def _sample(self, key: Array, shape: Shape) -> Array:
        atoms = sample(key, self.representation, self.level, shape, capacity=self.capacity or None)
        return self._finish(nan_unless(~atoms.overflowed[..., None], atoms.log_weights))

    def _checked(self, value: ArrayLike) -> Array:
        if self.representation._order is None:
            raise NotImplementedError(
                f"The weights of {self.representation._name()} have no density. Sample its "
                "latent variables instead: put this line above the model function, with your "
                'site\'s name:\n    @numpyro.handlers.reparam(config={"log_w": CRMReparam()})'
            )
        return super()._checked(value)

    def _log_prob(self, value: Array) -> Array:
        return _log_prob(self._normalized, self.representation, value)


class TruncatedCRM(Truncated):
    """The log-weights of Θ_K, with -inf in empty slots.

    For a process, `Exchangeable` or `InverseLevy` they have a density, so a plain `numpyro.sample`
    works under NUTS and SVI. `Compensated` and the others need `CRMReparam`, which `infer` applies.

    Args:
        representation: A process, which stands for `Exchangeable(process)`, or a representation.
        level: K >= 1.
        capacity: As in `sample`. Under `jit`, a draw that overflows is NaN.
    """

    _normalized = False

    @classmethod
    def from_tolerance(
        cls,
        representation: Truncatable,
        likelihood: Likelihood,
        n: int,
        tolerance: float,
    ) -> Self:
        """The truncation at the level from `choose_level`, or at 1 if that is 0."""
        return cls(representation, max(choose_level(representation, likelihood, n, tolerance), 1))

    def truncation_error(self, likelihood: Likelihood, n: ArrayLike) -> Array:
        """The bound on the total-variation error for n observations."""
        return truncation_error(self.representation, likelihood, n, self.level)


class TruncatedNCRM(Truncated):
    """The log-weights of Ξ_K, which sum to 1. The arguments are those of `TruncatedCRM`.

    An empty slot holds -1e30, as NumPyro refuses a logit of -inf. A truncation with no atoms puts
    all its weight in the first slot; the error bound already counts that event as a failure.
    `log_prob` is the density of all the log-weights but the last.
    """

    _normalized = True

    def _finish(self, log_weights: Array) -> Array:
        empty = jnp.all(log_weights == -jnp.inf, axis=-1, keepdims=True)
        first = jnp.arange(log_weights.shape[-1]) == 0
        shares = normalize(jnp.where(empty & first, 0.0, log_weights))
        return jnp.where(shares == -jnp.inf, EMPTY_LOGIT, shares)

    @classmethod
    def from_tolerance(cls, representation: Truncatable, n: int, tolerance: float) -> Self:
        """The truncation at the level from `choose_level`, or at 1 if that is 0."""
        return cls(
            representation, max(choose_level(representation, Categorical(), n, tolerance), 1)
        )

    def truncation_error(self, n: ArrayLike) -> Array:
        """The bound on the total-variation error for n observations."""
        return truncation_error(self.representation, Categorical(), n, self.level)
