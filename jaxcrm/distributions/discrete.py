"""What the discrete sites share."""

import sys

import jax.numpy as jnp
from jax import Array
from numpyro import primitives
from numpyro.distributions import Distribution, constraints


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


def being_enumerated() -> bool:
    """Whether NumPyro is summing sites out.

    `DiscreteHMCGibbs` asks a site for its values in the same way. Enumeration then passes an array
    of indices, which nothing tells from one row of as many slots, so a row must refuse beforehand.
    """
    module = sys.modules.get("numpyro.contrib.funsor.enum_messenger")
    return module is not None and any(isinstance(h, module.enum) for h in primitives._PYRO_STACK)
