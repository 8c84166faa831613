"""The site of an observed mixture, with its batch axes as one axis of rows."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.variates import Shape
from ..sites import TraceSite, mixture_at, unwrapped


def _rows_shape(site: TraceSite) -> Shape:
    law, shape = site["fn"], jnp.shape(site["value"])
    whole = lax.broadcast_shapes(shape, law.shape())
    return whole[: len(whole) - mixture_at(site).event_dim]


def _mask(site: TraceSite) -> Array:
    law, masks = unwrapped(site)
    counted = jnp.ones(_rows_shape(site), bool)
    for mask, event_dim in masks:
        counted &= jnp.reshape(mask, jnp.shape(mask) + (1,) * (event_dim - law.event_dim))
    return counted


def counted_rows(site: TraceSite) -> Array:
    """Whether each row counts, which it does unless a mask leaves it out."""
    return _mask(site).ravel()


def _values(site: TraceSite) -> Array:
    """The observed values. A row that is left out gets a possible value, as it may hold NaN."""
    law, masks = unwrapped(site)
    value = jnp.broadcast_to(site["value"], _rows_shape(site) + law.event_shape)
    if not masks:
        return value
    counted = jnp.expand_dims(_mask(site), range(-law.event_dim, 0))
    return jnp.where(counted, value, law.support.feasible_like(value))


def rows_of(site: TraceSite) -> Array:
    return _values(site).reshape(len(counted_rows(site)), -1)


def component_log_probs(site: TraceSite) -> Array:
    """The log density of each row under each slot's component."""
    law = mixture_at(site)
    logs = law.component_distribution.log_prob(jnp.expand_dims(_values(site), law.mixture_dim))
    return logs.reshape(-1, law.mixture_size)


def logits_of(site: TraceSite) -> Array:
    return jax.nn.log_softmax(mixture_at(site).mixing_distribution.logits).ravel()


def of_own_slot(logs: Array, labels: Array) -> Array:
    """Each row's entry for its label. A row that is left out has a label past the slots, and 0."""
    level = logs.shape[1]
    places = jnp.minimum(labels, level - 1)[:, None]
    own = jnp.take_along_axis(logs, places, axis=1, mode="promise_in_bounds")[:, 0]
    return jnp.where(labels < level, own, 0.0)
