"""Clusters that are pieces of one group, as a skewed group needs several Gaussians."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.buckets import level_bucket, row_bucket, rows_of
from ...backend.compiling import (
    compiled_briefly,
)
from ...numerics.points import group_sums
from .base import Components
from .mapping import log_marginals

# Distances between two clusters' means, in standard deviations. The halves of a normal law are 2.65
# apart, and real groups seldom under that. Those of a flat law are √12 apart: more takes a valley.
NEAR, FLAT = 2.5, 12**0.5
# Two clusters cross if each is this many times as wide as the other in some direction.
CROSSING = 3.0


class _JoinedGroup(NamedTuple):
    size: int
    mean: np.ndarray
    covariance: np.ndarray  # a matrix, or its diagonal


def _whitened(covariance: np.ndarray, x: np.ndarray) -> np.ndarray:
    if covariance.ndim == 1:
        return x / np.sqrt(covariance)
    sturdy = covariance * (1 + 1e-10 * np.eye(len(covariance)))
    return np.linalg.solve(np.linalg.cholesky(sturdy), x)


def _cross(first: np.ndarray, second: np.ndarray) -> bool:
    if first.ndim == 1:
        ratios = second / first
    else:
        ratios = np.linalg.eigvalsh(_whitened(first, _whitened(first, second).T))
    return ratios.max() > CROSSING**2 and ratios.min() < CROSSING**-2


def _distance(first: _JoinedGroup, second: _JoinedGroup, pooled: np.ndarray) -> float:
    """The distance between two pieces, in their own covariance. It is infinite for two that are to
    stay apart."""
    gap = first.mean - second.mean
    a = first.covariance
    b = second.covariance
    apart = float(np.linalg.norm(_whitened((a + b) / 2, gap)))
    near = apart < NEAR or (apart < FLAT and np.linalg.norm(_whitened(pooled, gap)) < NEAR)
    return apart if near and not _cross(a, b) else np.inf


def join_pieces(y: np.ndarray, labels: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Labels from 0, with the nearest pieces joined first. `floor` is the least covariance, and is
    a vector if the columns are independent."""

    @functools.cache
    def group(pieces: tuple[int, ...]) -> _JoinedGroup:
        rows = y[np.isin(labels, pieces)].astype(float)
        gaps = rows - (mean := rows.mean(0))
        squares = gaps.T @ gaps if floor.ndim == 2 else np.sum(gaps**2, axis=0)
        return _JoinedGroup(len(rows), mean, squares / len(rows) + floor)

    groups: list[tuple[int, ...]] = [(label,) for label in range(labels.max() + 1)]
    pooled = np.sum(
        [piece.size / len(y) * piece.covariance for piece in map(group, groups)], axis=0
    )
    distance = functools.cache(lambda pair: _distance(group(pair[0]), group(pair[1]), pooled))
    for _ in range(len(groups) - 1):
        pair = min(itertools.combinations(groups, 2), key=distance)
        if distance(pair) == np.inf:
            break
        groups = [pieces for pieces in groups if pieces not in pair] + [pair[0] + pair[1]]
    new = np.zeros(labels.max() + 1, int)
    for label, pieces in enumerate(groups):
        new[list(pieces)] = label
    return new[labels]


@functools.partial(compiled_briefly, static=(3,))
def _gains(family: Components, y: Array, labels: Array, slots: int) -> Array:
    """What the log marginal gains when each pair of clusters is pooled. The last slot is empty."""
    counts = group_sums(jnp.ones(len(y)), labels, slots)
    clusters = counts, family.cluster_totals(y, labels, counts)
    first, second = (
        jax.tree.map(lambda x, at=at: x[at], clusters)
        for at in np.indices((slots, slots)).reshape(2, -1)
    )
    pooled = log_marginals(family, first[0] + second[0], family.pool_totals(*first, *second))
    apart = log_marginals(family, *clusters)
    return pooled.reshape(slots, slots) + apart[-1] - apart - apart[:, None]


def favours_joining(family: Components, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each pair of clusters, whether their points are likelier as one."""
    count = labels.max() + 1
    y = rows_of(y, 0, row_bucket(len(y)))  # the copies that pad it make a cluster of their own
    labels = np.pad(labels, (0, len(y) - len(labels)), constant_values=count)
    return np.asarray(_gains(family, y, labels, level_bucket(count + 2)))[:count, :count] > 0


def cliques(alike: np.ndarray) -> np.ndarray:
    """A label for each piece: that of the first group that it is like every piece of."""
    labels = np.arange(len(alike))
    for piece in range(len(alike)):
        groups = (x for x in np.unique(labels[:piece]) if alike[piece, labels == x].all())
        labels[piece] = next(groups, piece)
    return labels
