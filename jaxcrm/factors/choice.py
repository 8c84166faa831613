"""The law of a cell that the data call for, if the user names none."""

import numpy as np
from scipy.special import bdtrc, chdtr

from ..reporting.caller import warn
from ..tables.matrices import Matrix
from ..tables.messages import DATA, Cause, Finding
from .binary import Binary
from .counts import Counts
from .law import Cells
from .real import Real

# Counts would pass their largest value in about one cell. Numbers are bounded if counts would pass
# it in so many, which has a chance of one in a million. No column may supply more than a third.
PASSING = 14.0
# Numbers are too steady for counts if the usual column has under this share of Poisson's variance,
# and Poisson noise would give so little with under this chance.
STEADY_SHARE, STEADY_CHANCE = 0.5, 0.01


def _is_whole(data: Matrix) -> bool:
    """Whether any fractions are strays: a minority of the entries, and of every column."""
    broken = np.nan_to_num(data.entries) % 1 > 0
    seen = data.cells.shape[0] - data.gaps.sum(0)
    by_column = np.bincount(data.places, broken, data.width)
    strays = np.all(by_column <= np.maximum(seen / 2, 1))
    return bool(strays and 2 * broken.sum() <= np.sum(~np.isnan(data.entries)))


def _varies_like_counts(data: Matrix) -> bool:
    """Whether the columns vary as counts do. Whatever the factors, counts are at least as spread as
    Poisson ones."""
    filled = data.filled
    seen = filled.shape[0] - data.gaps.sum(0)
    totals = filled.sum(0)
    judged = (seen > 1) & (totals > 0)
    if not judged.any():
        return True
    seen = seen[judged]
    totals = totals[judged]
    squares = filled.power(2).sum(0)[judged]

    largest = np.floor(filled.max())
    beyond = seen * bdtrc(largest, np.maximum(totals, largest).astype(int), 1 / seen)
    bounded = np.minimum(beyond, PASSING / 3).sum() >= PASSING

    scatter = np.maximum(squares * seen / totals - totals, 0)
    steady = np.median(scatter / (seen - 1)) < STEADY_SHARE
    return not (bounded or steady and np.median(chdtr(seen - 1, scatter)) < STEADY_CHANCE)


def _of_scaled_counts(facts: str) -> Finding:
    reason = "The noise of a count follows from its size, which dividing by a depth hides."
    advice = "So pass raw counts. If these are measurements, pass cells=factors.Real()."
    return Finding(Cause.SCALED_COUNTS, f"{facts} {reason}", advice)


def law_for(data: Matrix, known: Matrix | None) -> Cells:
    """Choose the law of a cell for these data. It warns of, or refuses, what look like counts that
    were spoilt."""
    y = DATA.get()
    values = data.entries[~np.isnan(data.entries)]
    if np.all(values == 1):
        return Binary()
    if len(negative := np.unique(values[values < 0])):
        if len(negative) == 1 and values.max() > 1 and not np.any(values % 1):
            facts = f"{y} is fitted as real numbers, as it has {negative[0]:g} among its counts."
            advice = "If that marks a gap, make it NaN. If not, pass cells=factors.Real()."
            warn(Finding(Cause.NEGATIVE_COUNT, facts, advice))
        return Real()
    if _is_whole(data):
        return Counts() if _varies_like_counts(data) else Real()
    if known is not None and np.all(known.entries >= 0):
        facts = f"{y} has fractions, but it and the known factors are never negative, like counts."
        raise ValueError(_of_scaled_counts(facts))
    totals = data.filled.sum(1)
    if np.allclose(totals[totals > 0], totals.max(), rtol=0.01):
        warn(_of_scaled_counts(f"{y} is fitted as real numbers, but its rows all have one total."))
    return Real()
