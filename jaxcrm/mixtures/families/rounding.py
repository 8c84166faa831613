"""Rounded and repeated values, onto which a learned width would otherwise shrink without limit."""

import numpy as np

from .units import some_rows, squared_distances

# A value is a heap if it is this many times as common as both its neighbours, plus two.
HEAP = 3
# A heap is spread with at most this share of its column's standard deviation.
WIDEST_HEAP = 0.15
# Copies of a row are spread over at most this many of its neighbours, found among so many rows.
MOST_NEIGHBOURS, SEARCHED_ROWS = 16, 2000
# Values that differ by less than this many standard deviations differ by arithmetic alone.
SAME = 1e-10


def _distinct(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and how often each occurs."""
    ordered = np.sort(column)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > SAME)
    return ordered[starts], np.diff(starts, append=len(column))


def _nearest_first(distances: np.ndarray) -> np.ndarray:
    """The order of the distances. Ties stay in order, whatever a change of units does to their last
    digits."""
    return np.argsort(distances.astype(np.float32), kind="stable")


def recording_steps(y: np.ndarray) -> np.ndarray:
    """For each standardized column, the usual gap from a value to the nearest other one.

    That is the step to which it was rounded. In a column that was not, it is about a cluster's
    width over n, and has no effect. A constant column gets 1.
    """
    steps = np.ones(y.shape[1])
    for index, column in enumerate(y.T):
        if len(gaps := np.diff(_distinct(column[~np.isnan(column)])[0])):
            nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
            steps[index] = np.quantile(nearest, 0.5, method="lower")
    return steps


def _spread_heaps(column: np.ndarray, step: float, rng: np.random.Generator) -> None:
    """A value that is far commoner than its neighbours, as is a zero that stands for "none", gets
    the spread of as many of the nearest other points."""
    values, counts = _distinct(column)
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    ordered, ends = np.sort(column), np.cumsum(counts)
    for index in np.flatnonzero((counts > HEAP * beside + 2) & (counts < len(column))):
        count, end = counts[index], ends[index]
        others = np.append(ordered[max(end - 2 * count, 0) : end - count], ordered[end:][:count])
        near = others[_nearest_first(np.abs(others - values[index]))[:count]]
        width = min(np.subtract(*np.quantile(near, [0.84, 0.16])) / 2, WIDEST_HEAP)
        if width > 0.501 * step:
            rows = np.flatnonzero((column >= values[index]) & (column <= ordered[end - 1]))
            column[rows] += width * rng.normal(size=len(rows))


def _spread_copies(y: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> None:
    """Copies of a row that rounding does not explain are spread as its neighbours are. They move
    along the gaps between real rows, and so keep any linear relation among the columns."""
    _, first, which, counts = np.unique(
        y @ rng.normal(size=y.shape[1]), return_index=True, return_inverse=True, return_counts=True
    )
    if counts.max() == 1 or len(first) < 3:
        return
    searched = some_rows(y[first], SEARCHED_ROWS)
    count = min(y.shape[1] + 2, MOST_NEIGHBOURS, len(searched) - 1)
    members = np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1])
    for part in np.array_split(np.flatnonzero(counts > 1), 1 + len(first) // SEARCHED_ROWS):
        ranks = _nearest_first(squared_distances(y[first[part]], searched))
        for index, near in zip(part, searched[ranks[:, 1 : count + 1]], strict=True):
            if np.any(np.abs(near[0] - y[first[index]]) > 2.5 * steps):
                noise = rng.normal(size=(counts[index] - 1, count)) / np.sqrt(count)
                y[members[index][1:]] += noise @ (near - near.mean(0))


def without_heaps(y: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Standardized rows, with the repeats that their `steps` do not explain spread out. The same
    rows always give the same result."""
    rng, spread = np.random.default_rng(0), y.copy()
    known = ~np.isnan(y)
    if y.shape[1] > 1 and (whole := known.all(1)).any():
        rows = spread if whole.all() else spread[whole]
        _spread_copies(rows, steps, rng)
        spread[whole] = rows
    for column, has, step in zip(spread.T, known.T, steps, strict=True):
        _spread_heaps(cells := column[has], step, rng)
        column[has] = cells
    return spread
