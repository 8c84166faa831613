"""NumPyro's component laws given some of a row's cells, where they allow that."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Independent, MixtureSameFamily, MultivariateNormal

from ...numerics.matrices import lower_inverse
from ...numerics.precision import tiny
from ...numerics.special import HALF_LOG_TWO_PI
from ..families.abilities import Completion
from ..families.gaps import Normals
from .draws import WithGaps


def log_prob_inside(law: Any, x: Array) -> Array:
    """A law's log density, and -inf outside its support, where its formula may give NaN or a
    plausible number. The support's ends are in it."""
    logs, inside = law.log_prob(x), law.support(x)
    return jnp.where(inside | law.support(x + tiny()) & ~jnp.isnan(logs), logs, -jnp.inf)


def require_separable(law: Any) -> None:
    if law.event_dim and not isinstance(law, Independent | MultivariateNormal):
        raise TypeError(
            f"Rows that have gaps need components with independent columns, or MultivariateNormal. "
            f"The law of some cells of a {type(law).__name__} is not known."
        )


def _of_independent(law: Any, key: Array, points: WithGaps) -> Completion:
    cells = law.base_dist if isinstance(law, Independent) else law
    x, gaps = (part[:, None] for part in points)
    logs = jnp.where(gaps, 0.0, log_prob_inside(cells, x))
    means, draws = (jnp.where(gaps, fill, x) for fill in (cells.mean, cells.sample(key, (len(x),))))
    found = jnp.sum(logs.reshape(*logs.shape[:2], -1), axis=-1), means, draws
    return Completion(*(jnp.swapaxes(part, 0, 1) for part in found))


def _of_normals(law: MultivariateNormal, key: Array, points: WithGaps) -> Completion:
    (slots,), (size,) = law.batch_shape, law.event_shape
    whiteners = lower_inverse(jnp.broadcast_to(law.scale_tril, (slots, size, size)))
    log_dets = jnp.sum(jnp.log(jnp.diagonal(whiteners, axis1=1, axis2=2)), axis=-1)
    offsets = jnp.sum(whiteners * law.mean[:, None], axis=-1)
    normals = Normals(whiteners, offsets, log_dets - size * HALF_LOG_TWO_PI)

    def one(slot: Array) -> Completion:
        return normals.given_cells(key, jnp.eye(size), jnp.full(len(points.x), slot), *points)

    return jax.vmap(one)(jnp.arange(slots))


def completes(_: None, mixture: MixtureSameFamily, key: Array, points: WithGaps) -> Completion:
    law = mixture.component_distribution
    found = (_of_normals if isinstance(law, MultivariateNormal) else _of_independent)(
        law, key, points
    )
    log_weights = jax.nn.log_softmax(mixture.mixing_distribution.logits)
    return found._replace(log_prob=found.log_prob + log_weights[:, None])
