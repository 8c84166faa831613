"""A representation's own latent variables, described without NumPyro's handlers.

Continuous ones live on the whole line, and most have a fixed law, so that models are non-centred.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import variates
from ..numerics.elementary import log1mexp, log_sigmoid, softplus
from ..numerics.precision import tiny

Latents = dict[str, Array]


class Site(NamedTuple):
    """An array of independent variables, whose law may depend on the earlier sites.

    `sample(key, representation, earlier)` and `log_prob(value, representation, earlier)` see one
    member of a batch. A discrete site takes the values 0, ..., `values` - 1.
    """

    name: str
    shape: tuple[int, ...]
    sample: Callable[[Array, Any, Latents], Array]
    log_prob: Callable[[Array, Any, Latents], Array]
    values: int | None = None
    depends_on: tuple[str, ...] = ()


def log_exponential_site(name: str, size: int) -> Site:
    return Site(
        name,
        (size,),
        lambda key, *_: jnp.log(variates.exponential(key, (size,))),
        lambda value, *_: value - jnp.exp(value),
    )


def logistic_site(name: str, size: int, centre: float = 0.0) -> Site:
    return Site(
        name,
        (size,),
        lambda key, *_: centre + variates.logistic(key, (size,)),
        lambda value, *_: log_sigmoid(value - centre) - softplus(value - centre),
    )


def log_flip(heads: Array, log_chance: Array) -> Array:
    """The log mass of a coin flip. A chance of 1 leaves tails a tiny mass and a finite gradient."""
    log_tails = log1mexp(jnp.minimum(jnp.where(heads, -1.0, log_chance), -(tiny() ** 0.5)))
    return jnp.where(heads, log_chance, log_tails)


def flip_site(
    name: str, size: int, log_chance: Callable[[Any, Latents], Array], *depends_on: str
) -> Site:
    def sample(key: Array, representation: Any, earlier: Latents) -> Array:
        log_uniform = jnp.log(variates.uniform(key, (size,)))
        return (log_uniform < log_chance(representation, earlier)).astype(int)

    def log_prob(value: Array, representation: Any, earlier: Latents) -> Array:
        return log_flip(value == 1, log_chance(representation, earlier))

    return Site(name, (size,), sample, log_prob, 2, depends_on)


def count_site(capacity: int, log_mean: Callable[[Any], Array]) -> Site:
    """A Poisson count, given that it fits in `capacity` slots."""

    def masses(representation: Any) -> Array:
        return variates.log_bounded_poisson_masses(log_mean(representation), capacity)

    def sample(key: Array, representation: Any, _: Latents) -> Array:
        race = masses(representation) - jnp.log(variates.exponential(key, (capacity + 1,)))
        return jnp.argmax(race)

    return Site("count", (), sample, lambda value, rep, _: masses(rep)[value], values=capacity + 1)


def first_counted(latents: Latents, log_weights: Array) -> Array:
    """Empty the slots past the latent count."""
    return jnp.where(jnp.arange(len(log_weights)) < latents["count"], log_weights, -jnp.inf)
