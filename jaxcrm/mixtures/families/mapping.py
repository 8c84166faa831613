"""A family's four methods over all the points and slots, whether or not it is `vectorized`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def statistics(family: Any, y: Array) -> Any:
    return family.statistics(y) if family.vectorized else jax.vmap(family.statistics)(y)


def log_marginals(family: Any, counts: Array, totals: Any) -> Array:
    if family.vectorized:
        return family.log_marginal(counts, totals)
    return jax.vmap(lambda *cluster: jnp.sum(family.log_marginal(*cluster)))(counts, totals)


def sample_slots(family: Any, key: Array, counts: Array, totals: Any) -> Any:
    if family.vectorized:
        return family.sample(key, counts, totals)
    return jax.vmap(family.sample)(jax.random.split(key, len(counts)), counts, totals)


def log_probs(family: Any, parameters: Any, y: Array) -> Array:
    """The log density of each point under each slot's parameters, of shape (slots, points)."""
    if family.vectorized:
        return family.log_prob(parameters, y)
    over_points = jax.vmap(lambda *pair: jnp.sum(family.log_prob(*pair)), (None, 0))
    return jax.vmap(over_points, (0, None))(parameters, y)
