"""One-dimensional searches on the host, for functions that cost a quadrature for each value."""

import functools
import math
from collections.abc import Callable

from scipy.optimize import brentq

# A free parameter is searched between exp(-LOG_REACH) and exp(LOG_REACH).
LOG_REACH = 45.0
# From this level on, a bound is taken to fall as a power of the level, and not exponentially.
POWER_FROM = 32


def _crossing(seen: list[tuple[int, float]]) -> float:
    """Where the line through the last two values meets 0, or NaN. A bound that still matters at a
    high level falls as a power of it, so there the line is drawn against the level's log."""
    (a, at_a), (b, at_b) = seen[-2:]
    if not 0 < (at_a - at_b) * (b - a) < math.inf:
        return math.nan
    share = at_a / (at_a - at_b)
    if min(a, b) < POWER_FROM:
        return a + (b - a) * share
    return a * math.exp(min(share * math.log(b / a), 100.0))


def first_success(excess: Callable[[int], float], limit: int) -> int | None:
    """The least integer in [0, limit] at which a falling function is at most 0, if any."""
    low, high, leap = -1, min(8, limit), 64
    seen = [(low, math.inf), (high, excess(high))]
    while seen[-1][1] > 0:
        if high == limit:
            return None
        low, aim = high, _crossing(seen) if high >= 4 * POWER_FROM else math.nan
        ahead = 4 * low if math.isnan(aim) else min(max(1.05 * aim, 2 * low), leap * low)
        try:
            seen.append((next_ := min(math.ceil(ahead), limit), excess(next_)))
            high = next_
        except ArithmeticError:  # far past the answer, a bound may be too small to resolve
            if ahead <= 4 * low:
                raise
            leap = 4
    widths = [math.inf] * 3
    while high - low > 1:
        # Interpolation usually lands next to the answer. When it crawls, bisect.
        aim = _crossing(seen)
        if not low <= aim <= high or high - low > widths[-3] / 2:
            aim = math.sqrt(low * high) if low > 0 else (low + high) / 2
        widths.append(high - low)
        middle = min(max(math.ceil(aim), low + 1), high - 1)
        seen.append((middle, excess(middle)))
        low, high = (middle, high) if seen[-1][1] > 0 else (low, middle)
    return high


def last_success(excess: Callable[[float], float], start: float) -> float | None:
    """Nearly the largest x in the reach at which a rising function is at most 0, if any."""
    excess = functools.cache(excess)
    direction, step, x = (1 if excess(start) <= 0 else -1), 0.05, start
    while (excess(other := x + direction * step) <= 0) == (direction > 0):
        if abs(other) > LOG_REACH:
            return other if direction > 0 else None
        x, step = other, min(3 * step, 6.0)
    success = min(x, other)
    x, step = brentq(excess, x, other, xtol=1e-7), 1e-7
    while x > success and excess(x) > 0:  # the root may lie a rounding error on the wrong side
        x, step = x - step, 4 * step
    return max(x, success)


def minimize(function: Callable[[int], float], start: int, low: int, high: int) -> int:
    """The best integer in [low, high] for a function with one valley."""
    function = functools.cache(function)
    best, step = min(max(start, low), high), 1
    while step:  # each value is computed once, so each move is to a better one, and none recurs
        other = min((min(best + step, high), max(best - step, low)), key=function)
        if function(other) < function(best):
            best, step = other, 2 * step
        else:
            step //= 2
    return best
