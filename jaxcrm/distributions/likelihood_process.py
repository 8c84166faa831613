"""One observation's use of the atoms, as a NumPyro distribution."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from ..arguments.batching import batch_shape, over_events
from ..arguments.conditions import is_valid
from ..backend.compiling import (
    compiled_by_size,
)
from ..backend.unstable import being_enumerated
from ..likelihoods import Categorical, Likelihood, as_likelihood
from ..numerics.precision import nan_unless, real
from ..numerics.variates import Shape
from ..sampling import refuse_failed_counts, refuse_heavy_weights, sample_rows
from .base import Stackable, static_argument
from .discrete import countable_values, integers
from .supports import LogWeights, slots_of


@functools.partial(compiled_by_size, static=(0,))
def _log_prob(per_slot: bool, likelihood: Likelihood, log_weights: Array, value: Array) -> Array:
    def row(member: Likelihood, arrays: tuple[Array, Array]) -> Array:
        value, log_weights = arrays
        terms = member.log_prob(value, log_weights)
        if not isinstance(member, Categorical):
            most = np.inf if member.largest_count is None else member.largest_count
            terms = jnp.where((value >= 0) & (value <= most) & (value % 1 == 0), terms, -jnp.inf)
            terms = nan_unless(log_weights <= np.log(member.upper), terms)
            terms = terms if per_slot else jnp.sum(terms, axis=-1)
        return nan_unless(is_valid(member), terms)

    if not batch_shape(likelihood):
        return row(likelihood, (value, log_weights))
    return over_events(row, likelihood, (jnp.atleast_1d(value), log_weights), (1, 1))


class LikelihoodProcess(Stackable):
    """One row of trait counts, a count for each slot; for `Categorical`, the index of one atom.

    `SlotGibbs` updates a latent site. NumPyro enumerates only sites of one number: `Categorical`
    ones, and bounded counts with `per_slot`.

    Args:
        likelihood: The likelihood.
        log_weights: The log-weights in the last axis, -inf where a slot is empty.
        per_slot: Make the slots a batch axis, for use inside a plate over them.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "likelihood": constraints.dependent,
        "log_weights": LogWeights(ranked=False, normalized=False),
    }
    pytree_data_fields = ("likelihood", "log_weights")
    pytree_aux_fields = ("per_slot",)

    def __init__(
        self,
        likelihood: Likelihood,
        log_weights: ArrayLike,
        *,
        per_slot: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.likelihood, self.per_slot = as_likelihood(likelihood), per_slot
        log_weights = slots_of(log_weights)
        if per_slot and isinstance(likelihood, Categorical):
            raise ValueError("per_slot must be False for Categorical(), which picks one slot.")
        refuse_heavy_weights(likelihood, log_weights)
        self.log_weights = real(log_weights)
        super().__init__(
            *self.infer_shapes(likelihood, self.log_weights.shape, per_slot), validate_args
        )

    @classmethod
    def infer_shapes(
        cls, likelihood: Likelihood, log_weights: Shape, per_slot: bool = False
    ) -> tuple[Shape, Shape]:
        likelihood = static_argument("likelihood", likelihood, Likelihood)
        (*leading, slots) = log_weights
        batch = np.broadcast_shapes(tuple(leading), batch_shape(likelihood))
        if static_argument("per_slot", per_slot, int | np.bool_):
            return (*batch, slots), ()
        return batch, () if isinstance(likelihood, Categorical) else (slots,)

    def _largest(self) -> int | None:
        if isinstance(self.likelihood, Categorical):
            return self.log_weights.shape[-1] - 1
        return self.likelihood.largest_count

    @property
    def support(self) -> constraints.Constraint:
        return integers(self._largest(), self.event_dim)

    @property
    def has_enumerate_support(self) -> bool:
        return self._largest() is not None

    def enumerate_support(self, expand: bool = True) -> Array:
        if (largest := self._largest()) is None:
            raise NotImplementedError(f"{self.likelihood!r} has unbounded counts.")
        if self.event_shape and being_enumerated():
            raise ValueError(
                f"A row of {self.event_shape[0]} slots cannot be enumerated. To enumerate, use "
                "per_slot=True in a plate; or update the row with SlotGibbs."
            )
        return countable_values(largest + 1, self, expand)

    def _sample(self, key: Array, shape: Shape) -> Array:
        counts = sample_rows(key, self.likelihood, self.log_weights, shape)
        refuse_failed_counts(counts, self.likelihood, self.log_weights)
        return counts

    def _checked(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value)
        if self.event_shape and value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have a count for each of {self.event_shape[0]} slots in its last "
                f"axis, got shape {value.shape}. To enumerate, use per_slot=True in a plate."
            )
        return value

    def _log_prob(self, value: Array) -> Array:
        return _log_prob(self.per_slot, self.likelihood, self.log_weights, value)

    def _moments(self) -> tuple[Array, Array]:
        return over_events(type(self.likelihood)._moments, self.likelihood, self.log_weights, 1)
