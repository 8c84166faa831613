"""Elementary and special functions in log space, accurate in value and in derivative.

Each branch of a `where` gets an argument that is safe for it, so that reverse-mode gradients of the
other branch are never NaN.
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .elementary import bend, exp, log, log1mexp, log1p, softplus
from .polynomials import horner
from .precision import pick, real, tiny

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# Inside this radius a short Taylor series replaces a difference that would cancel.
SERIES_RADIUS = 0.25


def linear_below() -> float:
    """Below this, exp(x) vanishes beside 1."""
    return pick(-40.0, -20.0)


def safe_exp(x: Array) -> Array:
    """exp(x), continued by its tangent where it would overflow: finite, and still increasing."""
    cap = pick(300.0, 40.0)
    over = x > cap
    return exp(jnp.where(over, cap, x)) * jnp.where(over, 1 + (x - cap), 1.0)


def safe_log(x: Array) -> Array:
    """log(x), with -inf and a zero gradient wherever x <= 0."""
    empty = x <= 0
    return jnp.where(empty, -jnp.inf, log(jnp.where(empty, 1.0, x)))


def below_peak(logs: Array) -> tuple[Array, Array]:
    """The largest log along the last axis, and each term as a multiple of the largest.

    A term that underflows has a zero derivative, whatever the derivative of its log.
    """
    peak = lax.stop_gradient(jnp.max(logs, axis=-1, initial=-jnp.inf))
    # A CPU's maximum can skip NaN, so a peak of -inf does not show that every term is 0.
    gap = logs - jnp.where(peak == -jnp.inf, 0.0, peak)[..., None]
    gone = gap < math.log(tiny())
    # XLA may compute `logs` twice and round it two ways, so a huge log can exceed its own peak.
    return peak, jnp.where(gone, 0.0, jnp.exp(jnp.where(gone | (gap > 1), 0.0, gap)))


def log_sum(logs: Array, weights: ArrayLike = 1.0) -> Array:
    """log Σ weights · exp(logs) over the last axis. Terms of -inf leave gradients intact."""
    peak, terms = below_peak(logs)
    return peak + log(jnp.maximum(jnp.sum(terms * weights, axis=-1), tiny()))


def log_shares(logs: Array) -> Array:
    """Logs that are normalized along the last axis; all -inf where they all were."""
    # The peak goes first: added to a large log, the log of the sum would round away.
    peak = jnp.max(logs, axis=-1, keepdims=True, initial=-jnp.inf)
    empty = peak == -jnp.inf
    relative = logs - lax.stop_gradient(jnp.where(empty, 0.0, peak))
    return relative - jnp.where(empty, 0.0, log_sum(relative)[..., None])


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)) for finite a and b."""
    gap = a - b
    return jnp.where(gap > 0, a, b) + bend(gap)


def log_hit(log_rate: Array) -> Array:
    """log(1 - exp(-rate)): the log chance that a Poisson count is not zero."""
    small = log_rate < linear_below()
    rate = jnp.exp(jnp.where(small, 0.0, jnp.minimum(log_rate, 7.0)))  # exp(-e^7) is 0
    return jnp.where(small, log_rate, log1mexp(-rate))


def log_expm1(x: Array) -> Array:
    """log(exp(x) - 1) for x > 0."""
    return x + log1mexp(-x)


def log_softplus(x: Array) -> Array:
    """log log(1 + exp(x))."""
    small = x < linear_below()
    return jnp.where(small, x, log(jnp.where(small, 1.0, softplus(x))))


def exp_remainder(x: Array, order: int) -> Array:
    """(exp(x) - its first `order` Taylor terms) / x^order. Order 1 is `exprel`."""
    small = jnp.abs(x) < SERIES_RADIUS
    series = [1 / math.factorial(order + j) for j in range(pick(12, 7))]
    wide = jnp.where(small, 1.0, x)
    value = safe_exp(wide)
    for j in range(order):
        value = (value - 1 / math.factorial(j)) / wide
    return jnp.where(small, horner(series, jnp.where(small, x, 0.0)), value)


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through 0."""
    return exp_remainder(x, 1)


def log_exprel(x: Array) -> Array:
    """log((exp(x) - 1) / x), without overflow."""
    positive = x > 0
    return jnp.where(positive, x, 0.0) + log(exprel(jnp.where(positive, -x, x)))


def log1prel(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    small = jnp.abs(x) < pick(1e-3, 0.03)  # only the derivative cancels
    series = [(-1) ** j / (j + 1) for j in range(6)]
    wide = jnp.where(small, 1.0, x)
    return jnp.where(small, horner(series, jnp.where(small, x, 0.0)), log1p(wide) / wide)


def log_box_cox(x: Array, power: Array) -> Array:
    """log(((1 + exp(x))^power - 1) / power), smooth through power 0."""
    return log_softplus(x) + log_exprel(power * softplus(x))


def inverse_log_box_cox(y: Array, power: Array) -> Array:
    """The x at which `log_box_cox(x, power)` is y."""
    small = y < linear_below()
    value = safe_exp(jnp.where(small, 0.0, y))
    return jnp.where(small, y, log_expm1(value * log1prel(power * value)))


def _stirling_series(a: Array) -> Array:
    return horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], a**-2) / a


def stirling_error(a: Array) -> Array:
    """log Γ(a) minus Stirling's formula, (a - 1/2) log a - a + log(2π) / 2."""
    large = a > pick(12.0, 3.0)
    high = jnp.where(large, a, 1.0)
    low = jnp.where(large, 1.0, a)
    direct = gammaln(low + 1) - (low + 0.5) * log(low) + low - HALF_LOG_TWO_PI
    return jnp.where(large, _stirling_series(high), direct)


def log_rising(a: Array, step: ArrayLike) -> Array:
    """log(Γ(a + step) / Γ(a)), without the cancellation of two large log-gammas."""
    end = a + step
    stirling = (a - 0.5) * log1p(step / a) + step * (log(end) - 1)
    return stirling + stirling_error(end) - stirling_error(a)


def log_short_rising(a: Array, step: float) -> Array:
    """`log_rising` for a step of modest size. It has no branch, and so is far less to compile."""
    shift = pick(12, 3)
    start, end = a + shift, a + shift + step
    lowering = math.prod((a + j) / (a + step + j) for j in range(shift))
    stirling = (start - 0.5) * log1p(step / start) + step * (log(end) - 1) + log(lowering)
    return stirling + _stirling_series(end) - _stirling_series(start)


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b), accurate when one argument is far larger than the other."""
    small = jnp.where(a < b, a, b)
    large = jnp.where(a < b, b, a)
    return gammaln(small) - log_rising(large, small)


def log_multisets(a: Array, count: Array) -> Array:
    """log(Γ(a + count) / (Γ(a) count!)), which stays small when the count is huge."""
    return -log_beta(a, count + 1) - log(a + count)


def log_wishart_constant(df: Array, size: int) -> Array:
    """log Γ_size(df / 2) - size (df / 2) log(df / 2e), less a constant. No large terms cancel."""
    # Stirling's series, from shapes that are raised to where it holds.
    half, shift = df[..., None] / 2, pick(8, 3)
    shapes = half - np.arange(size) / 2
    raised = shapes + shift
    steps = shift - np.arange(size) / 2
    lowering = math.prod((shapes + j) / raised for j in range(shift))
    terms = half * log1p(steps / half) + (steps - shift - 0.5) * log(raised) - log(lowering)
    return jnp.sum(terms + _stirling_series(raised), axis=-1)


def log_gamma_slope(d: Array) -> Array:
    """log Γ(1 - d) / d, smooth through 0."""
    small = d < pick(0.05, SERIES_RADIUS)
    series = [np.euler_gamma, *(float(scipy.special.zeta(k)) / k for k in range(2, 13))]
    return jnp.where(small, horner(series, d), gammaln(1 - d) / jnp.where(small, 1.0, d))


def gamma_ratio_gap(z: Array, d: Array, span: Array) -> Array:
    """(H(z + span) - H(z)) / d with H(z) = Γ(z) / Γ(z - d), for scalars. Smooth through d = 0."""
    # H(z+1) - H(z) is known, and shifts z up to where H is a short series in powers of y. Each
    # power's difference is then taken on its own, so neither d = 0 nor a short span cancels.
    shifts = 32
    near = z + real(np.arange(shifts))
    steps = jnp.sum(jnp.exp(-log_rising(near, 1 - d)) - jnp.exp(-log_rising(near + span, 1 - d)))
    y = z + shifts - (d + 1) / 2
    growth, second = jnp.log1p(span / y), (1 - d * d) / 24
    fourth = -second * (d - 2) * (d - 3) * (5 * d + 7) / 240
    powers = growth * exprel(d * growth) + sum(
        factor * y**-order * jnp.expm1((d - order) * growth)
        for order, factor in ((2, second), (4, fourth))
    )
    return steps + y**d * powers


def lambert_w(x: Array) -> Array:
    """The principal Lambert function, for x > 0."""
    w = log1p(real(x))
    for _ in range(6):  # Newton's method on w + log w = log x, from a start within 40%
        w = w * (1 + log(x / w)) / (1 + w)
    return w
