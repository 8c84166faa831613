"""Clusters that are pieces of one group, as a skewed group needs several Gaussians."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

# Distances between two clusters' means, in standard deviations. The halves of a normal law are 2.65
# apart, and real groups seldom under that. Those of a flat law are √12 apart: more takes a valley.
NEAR, FLAT = 2.5, 12**0.5
# Two clusters cross if each is this many times as wide as the other in some direction.
CROSSING = 3.0


class _Group(NamedTuple):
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


def _distance(first: _Group, second: _Group, pooled: np.ndarray) -> float:
    """In their own covariance. It is infinite for two that are to stay apart."""
    gap, a, b = first.mean - second.mean, first.covariance, second.covariance
    own = float(np.linalg.norm(_whitened((a + b) / 2, gap)))
    near = own < NEAR or (own < FLAT and np.linalg.norm(_whitened(pooled, gap)) < NEAR)
    return own if near and not _cross(a, b) else np.inf


def join_pieces(y: np.ndarray, labels: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Labels from 0, with the nearest pieces joined first. `floor` is the least covariance, and is
    a vector if the columns are independent."""

    @functools.cache
    def group(pieces: tuple[int, ...]) -> _Group:
        rows = y[np.isin(labels, pieces)].astype(float)
        gaps = rows - (mean := rows.mean(0))
        squares = gaps.T @ gaps if floor.ndim == 2 else np.sum(gaps**2, axis=0)
        return _Group(len(rows), mean, squares / len(rows) + floor)

    groups: list[tuple[int, ...]] = [(label,) for label in range(labels.max() + 1)]
    pooled = np.sum([own.size / len(y) * own.covariance for own in map(group, groups)], axis=0)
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
