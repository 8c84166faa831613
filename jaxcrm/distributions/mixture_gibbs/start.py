"""Where a chain starts: with more clusters than it will keep, since merging is the easier way."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_sample

from ...numerics import variates
from ...numerics.precision import tiny
from ..sites import TraceSite, is_latent
from .layout import Layout, Model

# Half of the slots start with rows, but no more than this. A surplus takes long to merge away.
MOST_SEEDS = 16


def first_trace(
    key: Array,
    model: Model,
    layout: Layout,
    strategy: Callable[[TraceSite], Array],
    given: Mapping[str, Array],
) -> dict[str, TraceSite]:
    """Trace the model at its start: the unconstrained values that are `given`, and else the
    strategy's.

    The arrivals are a draw of their prior, as equal ones would leave no light slot.
    """

    def value_for(site: TraceSite) -> Array | None:
        if not is_latent(site):
            return None
        if site["name"] in given:
            return biject_to(site["fn"].support)(given[site["name"]])
        return (init_to_sample if site["name"] == f"{layout.weights}_arrivals" else strategy)(site)

    started = handlers.substitute(handlers.seed(model, key), substitute_fn=value_for)
    return handlers.trace(started).get_trace()


def first_labels(key: Array, rows: Array, counted: Array, log_masses: Array) -> Array:
    """The starting labels. The heaviest slots each take the rows that are nearest to one seed, and
    the seeds tend to lie far apart (Arthur and Vassilvitskii 2007)."""
    level = len(log_masses)
    rows = rows / (jnp.std(rows, axis=0, where=counted[:, None]) + tiny() ** 0.25)

    def add_seed(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, None]:
        (labels, distances), (slot, uniform) = state, given
        chances = jnp.cumsum(jnp.where(counted, distances, 0.0))
        new = jnp.sum((rows - rows[jnp.sum(chances < uniform * chances[-1])]) ** 2, axis=1)
        return (jnp.where(new < distances, slot, labels), jnp.minimum(new, distances)), None

    slots = jnp.argsort(-log_masses)[: min(level // 2, MOST_SEEDS)].astype(jnp.int32)
    start = jnp.full(len(rows), slots[0]), jnp.full(len(rows), tiny() ** -0.5)
    (labels, _), _ = lax.scan(add_seed, start, (slots, variates.uniform(key, slots.shape)))
    return jnp.where(counted, labels, level)
