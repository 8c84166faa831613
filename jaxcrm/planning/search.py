"""One-dimensional searches on the host, for functions that cost a quadrature for each value."""

import functools
import math
from collections.abc import Callable

from scipy.optimize import brentq

# A free parameter is searched between exp(-LOG_REACH) and exp(LOG_REACH).
LOG_REACH = 45.0


def _fails_at(excess: Callable[[int], float], far: int) -> bool:
    try:
        return excess(far) > 0
    except ArithmeticError:  # so far ahead, a bound may be too small to resolve
        return False


def first_success(excess: Callable[[int], float], limit: int) -> int | None:
    """The least integer in [0, limit] at which a falling function is at most 0, if any."""
    excess = functools.cache(excess)
    low, low_excess, high = -1, math.inf, 0
    while (high_excess := excess(high)) > 0:
        if high == limit:
            return None
        # Were it to go on falling as a power of the integer, would it come down by the limit?
        reach = (low_excess - high_excess) * math.log(limit / max(high, 1), 4)
        hopeless = high >= 128 and reach < high_excess
        if hopeless and _fails_at(excess, limit):
            return None
        low, low_excess, high = high, high_excess, min(max(4 * high, 8), limit)
    stalled = False
    while high - low > 1:
        # Interpolation usually lands next to the answer. When it crawls, bisect.
        share = 0.5 if stalled else low_excess / (low_excess - high_excess)
        middle = low + math.ceil((high - low) * (share if 0 < share < 1 else 0.5))
        middle, before = min(middle, high - 1), high - low
        if (value := excess(middle)) > 0:
            low, low_excess = middle, value
        else:
            high, high_excess = middle, value
        stalled = not stalled and high - low > before / 2 and before > 4
    return high


def last_success(excess: Callable[[float], float], start: float) -> float | None:
    """Nearly the largest x in the reach at which a rising function is at most 0, if any."""
    excess = functools.cache(excess)
    direction, step, x = (1 if excess(start) <= 0 else -1), 0.05, start
    while (excess(other := x + direction * step) <= 0) == (direction > 0):
        if abs(other) > LOG_REACH:
            return other if direction > 0 else None
        x, step = other, min(3 * step, 6.0)
    x, step = brentq(excess, x, other, xtol=1e-7), 1e-7
    while excess(x) > 0:  # the root may lie a rounding error on the wrong side
        x, step = x - step, 4 * step
    return x


def minimize(function: Callable[[int], float], start: int, low: int, high: int) -> int:
    """The best integer in [low, high] for a function with one valley."""
    function = functools.cache(function)
    best, step = min(max(start, low), high), 1
    while True:
        other = min((min(best + step, high), max(best - step, low)), key=function)
        if function(other) < function(best):
            best, step = other, 2 * step
        elif step > 1:
            step //= 2
        else:
            return best
