"""Quantiles of counts, in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import pdtr

# Bisection takes at most this many steps, which is enough for any whole number in float64.
HALVINGS = 64


def least_whole(reached: Callable[[np.ndarray], np.ndarray], low: Any, high: Any) -> np.ndarray:
    """The first whole number above `low` at which a rising condition holds, as at `high`."""
    for _ in range(HALVINGS):
        if np.all(high - low <= 1):
            break
        holds = reached(middle := np.ceil((low + high) / 2))
        low = np.where(holds, low, middle)
        high = np.where(holds, middle, high)
    return np.asarray(high)


def poisson_quantile(means: np.ndarray, chance: float) -> np.ndarray:
    """A quantile of a Poisson count whose mean is drawn from those on the last axis, which may be
    infinite."""
    largest = np.max(np.where(np.isinf(means), 0, means), axis=-1)

    def reached(counts: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(means), 0, pdtr(counts[..., None], means)).mean(-1) >= chance

    high = np.ceil(2 * largest + 100)
    return np.where(reached(high), least_whole(reached, np.full_like(high, -1), high), np.inf)
