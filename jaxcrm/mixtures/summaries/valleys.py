"""Groups that show in one column, and that the other columns hid from the fit.

A Gaussian cluster pays for a mean of its own in every column. Among dozens that hold only noise,
the posterior can so prefer one cluster to groups that lie far apart.
"""

import numpy as np

from ..data import Data
from ..families.units import some_rows

# A peak holds this share of a cluster's distinct values, and at least this many.
PEAK, FEWEST_IN_A_PEAK = 0.1, 12
# A valley holds a quarter as many. Were it as dense as the lower of the peaks on its two sides, it
# would hold DEPTH times that, and MARGIN more.
DEPTH, MARGIN = 10, 20
# At most this many rows of a cluster are looked at.
MOST_ROWS = 2000


def has_valley(column: np.ndarray) -> bool:
    """Whether a column's values have two peaks with a deep valley between. Repeats count once, so
    flags, ratings and heaps make no peaks."""
    x = np.unique(column[~np.isnan(column)])
    peak = max(int(PEAK * len(x)), FEWEST_IN_A_PEAK)
    valley = peak // 4
    if len(x) <= 2 * peak + valley:
        return False
    widths = x[peak:] - x[:-peak]
    left = np.minimum.accumulate(widths)[: -peak - valley]
    right = np.minimum.accumulate(widths[::-1])[::-1][peak + valley :]
    gaps = (x[valley:] - x[:-valley])[peak:-peak]
    return bool(np.any(peak * gaps > (DEPTH * valley + MARGIN) * np.maximum(left, right)))


def hidden_groups(data: Data, labels: np.ndarray, places: tuple[int, ...]) -> str | None:
    """A warning, if a cluster has a deep valley in one of these columns."""
    for label in np.flatnonzero(np.bincount(labels) > 2 * FEWEST_IN_A_PEAK):
        rows = data.table.rows[some_rows(np.flatnonzero(labels == label), MOST_ROWS)]
        for j in places:
            if has_valley(rows[:, j]):
                return (
                    f"Cluster {label} has separate groups in column {data.schema.fitted[j].name!r}"
                    ", which the other columns hide. Leave out columns that cannot matter."
                )
    return None
