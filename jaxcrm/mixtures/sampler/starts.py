"""Where chains start. This is NumPy, which saves a compilation."""

import numpy as np
from jax import Array

from ...numerics.bits import host_generator
from ..families.shared import first_values
from ..families.units import some_rows, squared_distances
from .problem import Problem
from .sweep import Position

# Each chain starts from k-means, with a number of clusters in this range.
FEWEST_SEEDS, MOST_SEEDS = 3, 12
# It takes this many steps, on at most this many rows.
LLOYD_STEPS, LLOYD_ROWS = 8, 2000
# A column that shows groups by itself is stretched by at most this factor.
MOST_STRETCH = 4.0


def _stretches(rows: np.ndarray) -> np.ndarray:
    """Each column's variance over that of a normal law with its entropy, by Vasicek's estimate.
    Without this, many columns of noise hide the few that hold the groups."""
    gap = 1 + int(len(rows) ** 0.5 / 2)
    ordered = np.sort(rows, axis=0)
    if len(rows) <= gap:
        return np.ones(rows.shape[1])
    spacings = (ordered[gap:] - ordered[:-gap]) / (rows.std(0) + 1e-300)
    logs = -2 * np.mean(np.log(spacings + 1e-6), axis=0)
    return np.exp(np.minimum(logs - logs.min(), np.log(MOST_STRETCH)))


def _centres(rng: np.random.Generator, y: np.ndarray, count: int) -> np.ndarray:
    """Starting centres, from seeds that tend to lie far apart (Arthur and Vassilvitskii 2007)."""
    seeds, distances = [], np.ones(len(y))
    for index in range(count):
        if distances.any():
            seeds.append(y[rng.choice(len(y), p=distances / distances.sum())])
            new = np.sum((y - seeds[-1]) ** 2, axis=1)
            distances = np.minimum(new, distances) if index else new
    centres = np.array(seeds)
    for _ in range(LLOYD_STEPS):
        nearest = squared_distances(y, centres).argmin(1)
        members = nearest == np.unique(nearest)[:, None]
        centres = members @ y / members.sum(1, keepdims=True)
    return centres


def first_position(key: Array, problem: Problem, chains: int, slots: int) -> Position:
    rng = host_generator(key)
    y = np.reshape(problem.y, (problem.n, -1))
    labels = np.zeros((chains, problem.n), np.int32)
    stretches = 1 if problem.family.is_discrete else _stretches(some_rows(y).astype(float))
    for row in labels:
        rows = y[rng.permutation(problem.n)[:LLOYD_ROWS]].astype(float) * stretches
        count = rng.integers(FEWEST_SEEDS, min(slots // 2, MOST_SEEDS), endpoint=True)
        centres = _centres(rng, rows, int(count))
        parts = (part * stretches for part in np.array_split(y, -(-problem.n // LLOYD_ROWS)))
        row[:] = np.concatenate([squared_distances(part, centres).argmin(1) for part in parts])
    shared = {name: np.stack([x] * chains) for name, x in first_values(problem.family).items()}
    filled = None if problem.gaps is None else np.stack([problem.gaps.points] * chains)
    return Position(labels, problem.prior.first_points(rng, chains, problem.n), shared, filled)
