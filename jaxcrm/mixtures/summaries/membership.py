"""Which cluster of a partition a new point belongs to, if any."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import KDTree
from scipy.special import log_softmax, softmax

from ...arguments.containers.table import Table
from ...backend.buckets import row_bucket
from ...backend.compiling import compiled_loop
from ...numerics.precision import matmul
from .draws import Draws, Terms, has_no_gaps, in_equal_parts, numbers_for_a_point

# A chance is a mean over so many draws, which leaves it an error of a few percent at most.
DRAWS = 100
# A component stands for a cluster if it holds this share of its points, or this many. Smaller ones
# come and go, and have the prior's long tails.
LEAST_SHARE, ENOUGH_POINTS = 0.05, 10
# With this chance of fitting no cluster, only the components' far tails would decide among them.
FAR = 0.99


def held_points(slots: np.ndarray, partition: np.ndarray, level: int) -> np.ndarray:
    """The points that each component shares with each cluster that it stands for. The last
    component has none."""
    sizes = np.bincount(partition)
    held = np.bincount(slots * len(sizes) + partition, minlength=(level + 1) * len(sizes))
    held = held.reshape(-1, len(sizes))
    return held * (held >= np.minimum(np.minimum(LEAST_SHARE * sizes, ENOUGH_POINTS), held.max(0)))


def shares_of(slots: np.ndarray, partition: np.ndarray, level: int) -> np.ndarray:
    """How much each component stands for each cluster, and last for none."""
    held = held_points(slots, partition, level)
    held = np.column_stack([held, ~held.any(1)])
    return held / held.sum(1, keepdims=True)


@functools.partial(compiled_loop, static=(0,), unless=has_no_gaps)
def _log_sums(terms: Terms, shared: Any, mixtures: Any, shares: Array, x: Any) -> Array:
    """Each cluster's part of the density, summed over the draws, by cluster and point."""

    def add(sums: Array, draw: tuple[Any, Array]) -> tuple[Array, None]:
        logs = terms(shared, draw[0], x)
        stands_for = draw[1][: len(logs)]
        novel = stands_for[:, -1:] > 0
        known = jnp.where(novel, -jnp.inf, logs)
        peak = jnp.nan_to_num(jnp.max(known, axis=0))
        clusters = peak + jnp.log(matmul(stands_for[:, :-1].T, jnp.exp(known - peak)))
        none = jax.nn.logsumexp(jnp.where(novel, logs, -jnp.inf), axis=0)
        return jnp.logaddexp(sums, jnp.vstack([clusters, none])), None

    nothing = jnp.full((shares.shape[-1], len(jax.tree.leaves(x)[0])), -jnp.inf)
    return lax.scan(add, nothing, (mixtures, shares))[0]


def log_chances(draws: Draws, partition: np.ndarray, table: Table) -> np.ndarray:
    """The log chances by cluster and point, with a last row for no cluster. A point at which all
    the densities underflow is in none."""
    (mixtures, labels) = draws.labelled(DRAWS)
    x = draws.encode(table)[0]
    shares = np.stack([shares_of(slots, partition, draws.level) for slots in labels])
    count = shares.shape[-1] - 1  # clusters that no component stands for pad them to a bucket
    shares = np.insert(shares, [count] * (row_bucket(count + 1) - count - 1), 0, axis=-1)
    sums = functools.partial(_log_sums, draws.terms, draws.shared, mixtures, shares)
    logs = np.hstack(list(in_equal_parts(sums, x, draws.level * numbers_for_a_point(x))))
    logs = logs[[*range(count), -1]]
    lost = ~np.isfinite(logs.max(0))
    logs[:-1, lost], logs[-1, lost] = -np.inf, 0
    return log_softmax(logs, axis=0)


def chances(draws: Draws, partition: np.ndarray, table: Table) -> np.ndarray:
    """The chances by point and cluster, given that the point belongs to one of them."""
    logs = log_chances(draws, partition, table)
    lost = ~np.isfinite(logs[:-1].max(0))
    result = softmax(np.where(lost, np.log(np.bincount(partition))[:, None], logs[:-1]).T, axis=1)
    far = logs[-1] > np.log(FAR)
    whole = ~np.isnan(draws.y.rows).any(1)
    far &= ~np.isnan(table.rows).any(1)
    if far.any() and whole.any() and not draws.discrete:
        parts = (
            part._replace(values=part.values[rows])
            for part, rows in ((draws.y, whole), (table, far))
        )
        y, x = (draws.encode(part)[0].reshape(len(part.values), -1) for part in parts)
        nearest = partition[whole][KDTree(y).query(x.clip(-1e100, 1e100))[1]]
        result[far] = nearest[:, None] == np.arange(result.shape[1])
    return result
