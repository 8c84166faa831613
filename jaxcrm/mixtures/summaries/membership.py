"""Which cluster of a partition a new point belongs to, if any."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import KDTree
from scipy.special import log_softmax

from ...backend.compiling import compiled
from ...backend.precision import matmul
from ...inputs.tables import Table
from .draws import Draws, Terms, in_equal_parts

DRAWS = 100
# A component stands for a cluster if it holds this share of its points, or this many. Smaller ones
# come and go, and have the prior's long tails.
LEAST_SHARE, ENOUGH_POINTS = 0.05, 10
# With this chance of fitting no cluster, only the components' far tails would decide among them.
FAR = 0.99


def _shares(slots: np.ndarray, partition: np.ndarray, level: int) -> np.ndarray:
    """How much each component stands for each cluster, and last for none."""
    sizes = np.bincount(partition)
    held = np.bincount(slots * len(sizes) + partition, minlength=(level + 1) * len(sizes))
    held = held.reshape(-1, len(sizes))
    held *= held >= np.minimum(np.minimum(LEAST_SHARE * sizes, ENOUGH_POINTS), held.max(0))
    held = np.column_stack([held, ~held.any(1)])
    return held / held.sum(1, keepdims=True)


@functools.partial(compiled, static=(0,))
def _log_sums(terms: Terms, shared: Any, mixtures: Any, shares: Array, x: Array) -> Array:
    """Each cluster's part of the density, summed over the draws, by cluster and point."""

    def add(sums: Array, draw: tuple[Any, Array]) -> tuple[Array, None]:
        logs = terms(shared, draw[0], x)
        own = draw[1][: len(logs)]
        novel = own[:, -1:] > 0
        known = jnp.where(novel, -jnp.inf, logs)
        peak = jnp.nan_to_num(jnp.max(known, axis=0))
        clusters = peak + jnp.log(matmul(own[:, :-1].T, jnp.exp(known - peak)))
        none = jax.nn.logsumexp(jnp.where(novel, logs, -jnp.inf), axis=0)
        return jnp.logaddexp(sums, jnp.vstack([clusters, none])), None

    return lax.scan(add, jnp.full((shares.shape[-1], len(x)), -jnp.inf), (mixtures, shares))[0]


def log_chances(draws: Draws, partition: np.ndarray, table: Table) -> np.ndarray:
    """By cluster and point, with a last row for none. So is a point at which all underflow."""
    (mixtures, labels), x = draws.labelled(DRAWS), draws.encode(table)[0]
    shares = np.stack([_shares(slots, partition, draws.level) for slots in labels])
    sums = functools.partial(_log_sums, draws.terms, draws.shared, mixtures, shares)
    logs = np.hstack(list(in_equal_parts(sums, x, draws.level * x[0].size)))
    lost = ~np.isfinite(logs.max(0))
    logs[:-1, lost], logs[-1, lost] = -np.inf, 0
    return log_softmax(logs, axis=0)


def likeliest(draws: Draws, partition: np.ndarray, table: Table) -> np.ndarray:
    logs = log_chances(draws, partition, table)
    labels, far = logs[:-1].argmax(0), logs[-1] > np.log(FAR)
    if far.any() and not draws.discrete:
        y, x = (draws.encode(own)[0].reshape(len(own.values), -1) for own in (draws.y, table))
        labels[far] = partition[KDTree(y).query(x[far].clip(-1e100, 1e100))[1]]
    return labels
