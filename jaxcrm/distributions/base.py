"""What NumPyro asks of every distribution, in one place."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..arguments import checks
from ..backend.compiling import broadcasting
from ..backend.unstable import tell_scan_of, warn_outside_support
from ..numerics.variates import Shape


class Stackable(Distribution):
    """A distribution that stays right when `scan` or `vmap` stacks many of it.

    Stacking puts the same new axes in front of every parameter, whatever its rank, so they no
    longer broadcast. A subclass's `_sample`, `_log_prob` and `_moments` see one layer of the stack.
    """

    pytree_aux_fields: tuple[str, ...] = ("_unstacked",)
    _unstacked: tuple[int, Shape]  # the largest rank of a parameter, and the batch shape

    def __init__(self, batch: Shape, event: Shape, validate_args: bool | None) -> None:
        with broadcasting():
            super().__init__(batch, event, validate_args=validate_args)
        self._unstacked = (self._rank(), batch)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_unstacked" not in state:  # a pickle from the first release
            self._unstacked = (self._rank(), self.batch_shape)

    def _sample(self, key: Array, shape: Shape) -> Array:
        raise NotImplementedError

    def _log_prob(self, value: Array) -> Array:
        raise NotImplementedError

    def _moments(self) -> tuple[Array, Array]:
        raise NotImplementedError(f"The moments of {type(self).__name__} have no closed form.")

    def _checked(self, value: ArrayLike) -> Array:
        """`value` as an array, if it has the shape of an event."""
        return jnp.asarray(value)

    def _rank(self) -> int:
        return max(np.ndim(leaf) for leaf in jax.tree.leaves(self))

    def _stack_shape(self) -> Shape:
        return np.shape(jax.tree.leaves(self)[0])[: max(self._rank() - self._unstacked[0], 0)]

    def _by_layer(
        self, method: Callable[[Self, Any], Any], given: Any, behind: int, trailing: int = 0
    ) -> Any:
        """Call `method(layer, given)` for each layer of the stack.

        The stack's axes come before the last `behind` axes of `given`, and before `trailing` fewer
        in the result.
        """
        if not (stack := self._stack_shape()):
            return method(self, given)
        axis = -behind - len(stack)
        given = jnp.expand_dims(given, range(max(-axis - given.ndim, 0)))
        if stack[0] == 1:  # this layer serves the whole axis
            first = jax.tree.map(lambda x: x[0], self)
            return first._by_layer(method, given, behind, trailing)
        shape = list(given.shape)
        shape[axis] = stack[0]
        layers = jax.vmap(
            lambda layer, part: layer._by_layer(method, part, behind, trailing),
            (0, axis),
            axis + trailing,
        )
        return layers(self, jnp.broadcast_to(given, shape))

    def _stacked(self, method: Callable[..., Any], *per_layer: Array) -> Any:
        """`method(layer, *per_layer)`, with the stack's axes in front."""
        for _ in self._stack_shape():
            method = jax.vmap(method)
        return method(self, *per_layer)

    @broadcasting()
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        key = checks.random_key(key)
        shape = checks.shape_of("sample_shape", sample_shape)
        if not (stack := self._stack_shape()):
            return self._sample(key, shape)
        draws = self._stacked(
            lambda law, key: law._sample(key, shape), jax.random.split(key, stack)
        )
        return jnp.moveaxis(draws, range(len(stack)), range(len(shape), len(shape + stack)))

    @broadcasting()
    def log_prob(self, value: ArrayLike) -> Array:
        value = self._checked(value)
        if not checks.is_traced(value):
            warn_outside_support(self, value)  # the density is -inf there in any case
        behind = len(self._unstacked[1]) + self.event_dim
        return self._by_layer(type(self)._log_prob, value, behind, self.event_dim)

    @property
    @broadcasting()
    def mean(self) -> Array:
        return self._stacked(type(self)._moments)[0]

    @property
    @broadcasting()
    def variance(self) -> Array:
        return self._stacked(type(self)._moments)[1]


tell_scan_of(Stackable, lambda law: law._stack_shape() + law._unstacked[1])


def static_argument(name: str, value: Any, kind: Any) -> Any:
    """For `infer_shapes`: an argument whose value, and not its shape, sets a shape."""
    if not isinstance(value, kind):
        raise NotImplementedError(f"The shapes depend on {name}. Pass it, and not its shape.")
    return value
