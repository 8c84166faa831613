"""One observation's use of the atoms, as a NumPyro distribution."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from .. import _arguments as arguments
from .._batching import batch_shape, over_events
from .._checked import is_valid
from ..likelihoods import Categorical, Likelihood, as_likelihood
from ..numerics.precision import nan_unless, real
from ..numerics.variates import Shape
from ..sampling import refuse_failed_counts, refuse_heavy_weights, sample_rows


@functools.partial(jax.jit, static_argnums=0)
def _log_prob(per_slot: bool, likelihood: Likelihood, log_weights: Array, value: Array) -> Array:
    def row(own: Likelihood, arrays: tuple[Array, Array]) -> Array:
        value, log_weights = arrays
        terms = own.log_prob(value, log_weights)
        if not isinstance(own, Categorical):
            most = np.inf if own.largest_count is None else own.largest_count
            terms = jnp.where((value >= 0) & (value <= most) & (value % 1 == 0), terms, -jnp.inf)
            terms = nan_unless(log_weights <= np.log(own.upper), terms)
            terms = terms if per_slot else jnp.sum(terms, axis=-1)
        return nan_unless(is_valid(own), terms)

    if not batch_shape(likelihood):
        return row(likelihood, (value, log_weights))
    return over_events(row, likelihood, (jnp.atleast_1d(value), log_weights), (1, 1))


def countable_values(count: int, distribution: Distribution, expand: bool) -> Array:
    """0, ..., count - 1 on a new first axis: the values that each entry of a site can take."""
    values = jnp.arange(count).reshape(-1, *[1] * len(distribution.shape()))
    return jnp.broadcast_to(values, (count, *distribution.shape())) if expand else values


def integers(largest: int | None, event_dim: int) -> constraints.Constraint:
    each = (
        constraints.nonnegative_integer
        if largest is None
        else constraints.integer_interval(0, largest)
    )
    return constraints.independent(each, event_dim) if event_dim else each


class LikelihoodProcess(Distribution):
    """One row of trait counts, a count for each slot; for `Categorical`, the index of one atom.

    `DiscreteHMCGibbs` can update a latent site whose counts are bounded. NumPyro enumerates only
    sites of one number: `Categorical` ones, and bounded counts with `per_slot`.

    Args:
        likelihood: The likelihood.
        log_weights: The log-weights in the last axis, -inf where a slot is empty.
        per_slot: Make the slots a batch axis, for use inside a plate over them.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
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
        log_weights = arguments.numbers("log_weights", log_weights)
        if not np.ndim(log_weights):
            raise ValueError(
                f"log_weights must have an axis of slots, got {arguments.show(log_weights)}."
            )
        if per_slot and isinstance(likelihood, Categorical):
            raise ValueError("per_slot must be False for Categorical(), which picks one slot.")
        refuse_heavy_weights(likelihood, log_weights)
        self.log_weights = real(log_weights)
        *leading, slots = self.log_weights.shape
        batch = np.broadcast_shapes(tuple(leading), batch_shape(likelihood))
        super().__init__(
            (*batch, slots) if per_slot else batch,
            () if per_slot or isinstance(likelihood, Categorical) else (slots,),
            validate_args=validate_args,
        )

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
        return countable_values(largest + 1, self, expand)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = arguments.shape_of("sample_shape", sample_shape)
        counts = sample_rows(arguments.random_key(key), self.likelihood, self.log_weights, shape)
        refuse_failed_counts(counts, self.likelihood, self.log_weights)
        return counts

    def log_prob(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value)
        if self.event_shape and value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have a count for each of {self.event_shape[0]} slots in its last "
                f"axis, got shape {value.shape}. To enumerate, use per_slot=True in a plate."
            )
        return _log_prob(self.per_slot, self.likelihood, self.log_weights, value)
