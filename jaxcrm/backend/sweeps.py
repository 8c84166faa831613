"""A costly, smooth function at many concrete points, from its values at a few."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .precision import eps, pick

PANELS, NODES = 4, 15
# The function gets this many points at a time, so that sweeps of all lengths share one program.
AT_A_TIME = 64
SHARED_FROM = 256

_PLACES = chebyshev.chebpts1(NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PLACES, NODES - 1)).T


def interpolated(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray | None:
    """`function(x)` to a tenth of the bounds' accuracy, or None if that cannot be had cheaply.

    It is interpolated in log(1 + x) from x = 1 on, and computed directly below.
    """
    far = x >= 1
    near = x[~far]
    if x.size < SHARED_FROM or near.size > x.size // 8 or not np.ptp(u := np.log1p(x[far])) > 1e-3:
        return None
    low, width = u.min(), np.ptp(u) / PANELS
    nodes = np.expm1(low + width * (np.arange(PANELS)[:, None] + (_PLACES + 1) / 2))
    points = np.append(nodes, near)
    rows = np.resize(points, (-(-points.size // AT_A_TIME), AT_A_TIME))
    values = np.concatenate([np.asarray(function(row), float) for row in rows])
    if not np.isfinite(table := values[: nodes.size].reshape(nodes.shape)).all():
        return None
    series = table @ _TO_SERIES
    allowed = pick(1e-7, 1e-4) + 8 * eps() * np.abs(table).min(axis=1)
    if np.any(np.abs(series[:, -3:]).sum(axis=1) > allowed):
        return None
    panel = np.minimum((u - low) // width, PANELS - 1).astype(int)
    result = np.empty(x.shape)
    result[far] = chebyshev.chebval(2 * ((u - low) / width - panel) - 1, series[panel].T, False)
    result[~far] = values[nodes.size : points.size]
    return result
