"""Moves of the parameters that all the clusters share, with their own parameters summed out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from ...inputs import arguments
from ...numerics import variates
from ...numerics.unconstrained import Unconstrained
from .base import Components, with_fields

# A step's length is random within this range, so that it needs no tuning to the posterior's width.
STEPS = (0.1, 2.0)


def first_values(family: Components) -> dict[str, np.ndarray]:
    """Each shared field's own value, which must suit its prior."""
    owners = family._owners().items()
    return {start + name: x for start, own in owners for name, x in _own_values(own).items()}


def _own_values(family: Components) -> dict[str, np.ndarray]:
    given = {name: getattr(family, name, None) for name in family.shared_fields()}
    values = {name: arguments.numbers(f"components.{name}", x) for name, x in given.items()}
    for name, prior in family.shared_priors().items():
        support = arguments.scalar_distribution(f"The prior of components.{name}", prior).support
        if values[name].shape or not support(values[name]):
            raise ValueError(
                f"components.{name} must be one number that its prior allows, as the chains start "
                f"from it, got {arguments.show(values[name])}."
            )
    return values


def move_shared(key: Array, family: Components, sizes: Array, totals: Any) -> dict[str, Array]:
    """A Metropolis step for each field that has a prior, in turn."""
    moved: dict[str, Array] = {}
    if not (priors := family.shared_priors()):
        return moved
    uniforms = variates.uniform(key, (len(priors), 2))
    clusters = jax.tree.map(lambda x: jnp.append(x, jnp.zeros_like(x[:1]), 0), (sizes, totals))
    for (name, prior), (place, coin) in zip(priors.items(), uniforms, strict=True):
        law, value = Unconstrained(prior), getattr(family, name)

        def log_density(z: Array, name: str = name, law: Unconstrained = law) -> Array:
            own = with_fields(family, moved | {name: law.value(z)})
            return law.log_prob(z) + own.shared_log_likelihood(*clusters)

        length = STEPS[0] * jnp.exp(math.log(STEPS[1] / STEPS[0]) * jnp.abs(2 * place - 1))
        steps = jnp.stack([0 * length, jnp.where(place < 0.5, -length, length)])
        z = biject_to(prior.support).inv(value) + steps
        now, proposed = jax.vmap(log_density)(z)
        moved[name] = jnp.where(jnp.log(coin) < proposed - now, law.value(z[1]), value)
    return moved
