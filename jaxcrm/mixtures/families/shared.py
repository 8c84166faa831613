"""Moves of the parameters that all the clusters share, with their own parameters summed out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from ...arguments import checks
from ...numerics import variates
from ...numerics.moves import random_walk
from ...numerics.unconstrained import Unconstrained
from .base import Components, Part, with_fields


def first_values(family: Components) -> dict[str, np.ndarray]:
    """Each shared field's own value, which must suit its prior."""
    parts = family._parts()
    return {
        x.prefix + name: value for x in parts for name, value in _checked_values(x.family).items()
    }


def _checked_values(family: Components) -> dict[str, np.ndarray]:
    given = {name: getattr(family, name, None) for name in family.shared_fields()}
    values = {name: checks.numbers(f"components.{name}", x) for name, x in given.items()}
    for name, prior in family.shared_priors().items():
        support = checks.scalar_distribution(f"The prior of components.{name}", prior).support
        if values[name].shape or not support(values[name]):
            raise ValueError(
                f"components.{name} must be one number that its prior allows, as the chains start "
                f"from it, got {checks.show(values[name])}."
            )
    return values


def _move_part(key: Array, part: Part, sizes: Array) -> dict[str, tuple[Array, Array]]:
    """Each field's new value, and whether it moved."""
    if not (priors := part.family.shared_priors()):
        return {}
    moved: dict[str, Array] = {}
    results = {}
    clusters = jax.tree.map(lambda x: jnp.append(x, jnp.zeros_like(x[:1]), 0), (sizes, part.totals))
    for (name, prior), uniforms in zip(
        priors.items(), variates.uniform(key, (len(priors), 2)), strict=True
    ):
        law = Unconstrained(prior)
        value = getattr(part.family, name)

        def log_density(z: Array, name: str = name, law: Unconstrained = law) -> Array:
            family = with_fields(part.family, moved | {name: law.value(z)})
            return law.log_prob(z) + family.shared_log_likelihood(*clusters)

        z, accepted = random_walk(uniforms, log_density, biject_to(prior.support).inv(value))
        moved[name] = jnp.where(accepted, law.value(z), value)
        results[part.prefix + name] = moved[name], accepted
    return results


def move_shared(
    key: Array, family: Components, sizes: Array, totals: Any
) -> tuple[dict[str, Array], Array | None]:
    """A Metropolis step for each field that has a prior, in turn, and the share that are
    accepted."""
    parts = family._parts(totals)
    results = dict[str, tuple[Array, Array]]()
    for index, part in enumerate(parts):
        results |= _move_part(jax.random.fold_in(key, index) if index else key, part, sizes)
    rate = jnp.mean(jnp.stack([x[1] for x in results.values()])) if results else None
    return {name: x[0] for name, x in results.items()}, rate
