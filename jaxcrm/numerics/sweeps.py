"""A costly, smooth function at many concrete points, from its values at a few."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .precision import eps, pick

# The first panels and the nodes of each, which together fill one call of the function.
PANELS, NODES = 4, 15
# The function gets this many points at a time, so that sweeps of all lengths share one program.
AT_A_TIME = 64
# From the first number of points on this is tried. It spends at most the second on nodes.
SHARED_FROM, MOST_POINTS = 256, 1000

_PLACES = chebyshev.chebpts1(NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PLACES, NODES - 1)).T


def _in_rows(function: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    rows = np.resize(points, (-(-points.size // AT_A_TIME), AT_A_TIME))
    return np.concatenate([np.asarray(function(row), float) for row in rows])[: points.size]


def interpolated(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray | None:
    """`function(x)` to a tenth of the bounds' accuracy, or None if that cannot be had cheaply.

    It is interpolated in log(1 + x) from x = 1 on, in panels that are halved until they are
    accurate, and computed directly below.
    """
    far = x >= 1
    near = x[~far]
    if near.size > x.size // 8 or not np.ptp(u := np.log1p(x[far])) > 1e-3:
        return None
    edges = np.linspace(u.min(), u.max(), PANELS + 1)
    budget = min(x.size // 2, MOST_POINTS)
    open_ = np.stack([edges[:-1], edges[1:]], axis=1)
    done = []
    result = np.empty(x.shape)
    while len(open_):
        nodes = np.expm1(open_[:, :1] + np.diff(open_) * (_PLACES + 1) / 2)
        if (budget := budget - nodes.size) < 0:
            return None
        values = _in_rows(function, np.append(nodes, near))
        if not np.isfinite(table := values[: nodes.size].reshape(nodes.shape)).all():
            return None
        if near.size:
            result[~far], near = values[nodes.size :], near[:0]
        series = table @ _TO_SERIES
        allowed = pick(1e-7, 1e-4) + 8 * eps() * np.abs(table).min(axis=1)
        good = np.abs(series[:, -3:]).sum(axis=1) <= allowed
        done.append(np.hstack([open_, series])[good])
        low, high = open_[~good].T
        open_ = np.stack([low, (low + high) / 2, (low + high) / 2, high], axis=1).reshape(-1, 2)
    panels = np.vstack(done)
    panels = panels[np.argsort(panels[:, 0])]
    rows = panels.T.take(np.searchsorted(panels[:, 0], u, side="right") - 1, axis=1)
    result[far] = chebyshev.chebval(
        2 * (u - rows[0]) / (rows[1] - rows[0]) - 1, rows[2:], tensor=False
    )
    return result
