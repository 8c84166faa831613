"""What a truncation costs."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..arguments.batching import over_batch
from ..arguments.checks import USE_FLOAT64, at_least_zero, is_traced
from ..arguments.conditions import is_valid
from ..backend.compiling import (
    compiled_by_size,
)
from ..numerics.autodiff import forward_differentiated
from ..numerics.precision import nan_unless, real
from ..representations.base import Representation
from ..representations.resolve import Truncatable, as_representation

Quantity = Callable[[Representation, Array], Array]


@functools.partial(compiled_by_size, static=(0,))
def _compiled(quantity: Quantity, representation: Representation, level: Array) -> Array:
    @forward_differentiated
    def one(member: Representation, level: Array) -> Array:
        return nan_unless(is_valid(member) & (level >= 0), real(quantity(member, level)))

    return over_batch(one, representation, level)


def _expected(quantity: Quantity, representation: Any, level: Any) -> Array:
    result = _compiled(quantity, as_representation(representation), at_least_zero("level", level))
    if not is_traced(result) and np.isnan(result).any():
        raise ArithmeticError(
            f"This expectation for {representation!r} cannot be resolved. Try {USE_FLOAT64}."
        )
    return result


def _cost(representation: Representation, level: Array) -> Array:
    return representation._cost(level)


def _atoms(representation: Representation, level: Array) -> Array:
    return representation._atoms(level)


def _cost_and_atoms(representation: Representation, level: Array) -> Array:
    return jnp.stack([representation._cost(level), representation._atoms(level)])


def _rejections(representation: Representation, level: Array) -> Array:
    return representation._rejections()


def compiled_cost(representation: Representation, level: Any) -> Array:
    return _compiled(_cost, representation, level)


def cost_and_atoms(representation: Representation, level: int) -> list[float]:
    """`expected_cost` and `expected_atoms` of one representation, from one program."""
    return _expected(_cost_and_atoms, representation, level).tolist()


def expected_cost(representation: Truncatable, level: ArrayLike) -> Array:
    """The paper's E[R]: the mean number of random variables in its construction of one draw.

    It counts locations, and is a common scale for levels. It is not this library's run time.
    """
    return _expected(_cost, representation, level)


def expected_atoms(representation: Truncatable, level: ArrayLike) -> Array:
    """The mean number of slots that hold an atom."""
    return _expected(_atoms, representation, level)


def expected_rejections(representation: Truncatable) -> Array:
    """The mean number of empty slots in the whole series: infinite for thinning, 0 for most."""
    return _expected(_rejections, representation, 0.0)
