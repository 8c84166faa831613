"""What the discrete sites share."""

import jax.numpy as jnp
from jax import Array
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
