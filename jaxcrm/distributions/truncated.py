"""Truncated CRMs as NumPyro distributions."""

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from .. import _arguments as arguments
from .._batching import batch_shape, over_events
from .._checked import is_valid
from ..bounds.exact import truncation_error
from ..likelihoods import Categorical, Likelihood
from ..numerics.precision import nan_unless, real
from ..numerics.variates import Shape
from ..planning.level import choose_level
from ..processes.base import Process
from ..representations.base import Representation
from ..representations.inverse_levy import as_representation
from ..sampling import choose_capacity, log_shares, sample
from . import densities
from .supports import LogWeights

# NumPyro refuses infinite logits.
EMPTY_LOGIT = -1e30


def event_value(value: ArrayLike, event_shape: Shape) -> Array:
    value = real(value)
    if value.shape[-1:] != event_shape:
        raise ValueError(
            f"value must have {event_shape[0]} log-weights in its last axis, got {value.shape}."
        )
    return value


@functools.partial(jax.jit, static_argnums=0)
def _log_prob(normalized: bool, representation: Representation, value: Array) -> Array:
    def one(own: Representation, value: Array) -> Array:
        density = (densities.ranked_shares if normalized else densities.ranked)(own.process, value)
        inside = LogWeights(True, normalized, 1.0 if normalized else own._upper)(value)
        return nan_unless(is_valid(own), jnp.where(inside, density, -jnp.inf))

    return over_events(one, representation, value, 1)


class Truncated(Distribution):
    """What the plain and the normalized truncation share."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("representation",)
    pytree_aux_fields = ("level", "capacity")
    _normalized: ClassVar[bool]

    def __init__(
        self,
        representation: Representation | Process,
        level: int,
        *,
        capacity: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.representation = as_representation(representation)
        self.level = arguments.whole("level", level, least=1)
        self.capacity = choose_capacity(self.representation, self.level, capacity)
        slots = self.representation._slots(self.level, self.capacity)
        super().__init__(batch_shape(self.representation), (slots,), validate_args=validate_args)

    @property
    def support(self) -> LogWeights:
        upper = 1.0 if self._normalized else self.representation._upper
        return LogWeights(self.representation._ranked, self._normalized, upper)

    @property
    def has_rsample(self) -> bool:
        return self.representation._ranked

    def _finish(self, log_weights: Array) -> Array:
        return log_weights

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        atoms = sample(
            key, self.representation, self.level, sample_shape, capacity=self.capacity or None
        )
        return self._finish(nan_unless(~atoms.overflowed[..., None], atoms.log_weights))

    def log_prob(self, value: ArrayLike) -> Array:
        if not self.representation._ranked:
            raise NotImplementedError(
                f"The weights of {type(self.representation).__name__} have no density. Sample its "
                "latent variables instead: put this line above the model function, with your "
                'site\'s name:\n    @numpyro.handlers.reparam(config={"log_w": CRMReparam()})'
            )
        return _log_prob(
            self._normalized, self.representation, event_value(value, self.event_shape)
        )


class TruncatedCRM(Truncated):
    """The log-weights of Θ_K, with -inf in empty slots.

    With inverse Lévy they fall, and have a density, so a bare `numpyro.sample` works under NUTS
    and SVI. Other representations need `CRMReparam` for inference.

    Args:
        representation: A representation, or a process for its inverse-Lévy series.
        level: K >= 1.
        capacity: As in `sample`. Under `jit`, a draw that overflows is NaN.
    """

    _normalized = False

    @classmethod
    def from_tolerance(
        cls,
        representation: Representation | Process,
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
        shares = log_shares(jnp.where(empty & first, 0.0, log_weights))
        return jnp.where(shares == -jnp.inf, EMPTY_LOGIT, shares)

    @classmethod
    def from_tolerance(
        cls, representation: Representation | Process, n: int, tolerance: float
    ) -> Self:
        """The truncation at the level from `choose_level`, or at 1 if that is 0."""
        return cls(
            representation, max(choose_level(representation, Categorical(), n, tolerance), 1)
        )

    def truncation_error(self, n: ArrayLike) -> Array:
        """The bound on the total-variation error for n observations."""
        return truncation_error(self.representation, Categorical(), n, self.level)
