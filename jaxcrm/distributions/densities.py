"""Densities of the largest log-weights of a process, with and without normalization.

They are those of ranked weights, but need only that the smallest comes last.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compiling import broadcasting
from ..backend.unstable import is_symbolic_zero
from ..numerics import variates
from ..numerics.autodiff import partial_jvp
from ..numerics.cumulative import Function
from ..numerics.delay import Delay
from ..numerics.elementary import expm1, log, softplus
from ..numerics.incomplete_gamma import log_upper_gamma
from ..numerics.peaks import draw_from_peak
from ..numerics.polynomials import horner
from ..numerics.precision import eps, pick, real, tiny
from ..numerics.special import exprel, log1prel, log_gamma_slope, safe_exp
from ..numerics.trapezoid import integrate_peak
from ..processes.base import Process
from ..processes.gamma import unit_gamma
from ..processes.pitman_yor import PitmanYor
from ..representations.inverse_levy import Arrivals


@jax.custom_jvp
@broadcasting()
def tail(process: Process, last: Array) -> Array:
    """The mean number of atoms that are heavier than the last one."""
    return safe_exp(process._log_tail()(process._coordinate(last)))


@functools.partial(tail.defjvp, symbolic_zeros=True)
@broadcasting()
def _(primals: tuple[Process, Array], tangents: Any) -> tuple[Array, Array]:
    """The derivative of the tail. Its slope in the weight is the density, which compiles far sooner
    than the derivative of a quadrature."""
    (process, last), (changes, step) = primals, tangents
    value, change = partial_jvp(lambda x: tail.fun(x, last), (process,), (changes,))
    if is_symbolic_zero(step):
        return value, change
    return value, change - safe_exp(process._log_intensity(last)) * step


def ranked(process: Process, log_weights: Array) -> Array:
    return jnp.sum(process._log_intensity(log_weights)) - tail(process, log_weights[-1])


def _largest_given(process: Process, log_shares: Array) -> tuple[Function, Array]:
    """The log density of the shares with the largest weight's coordinate, and the largest share."""
    first = jnp.arange(len(log_shares)) == jnp.argmax(log_shares)
    top = jnp.sum(jnp.where(first, log_shares, 0.0))
    others = jnp.where(first, log_shares[0], log_shares)[1:] - top
    smallest = log_shares[-1] - top
    log_others = process._log_intensity_sum(others)
    log_tail = process._log_tail()

    def log_f(x: Array) -> Array:
        largest = process._log_weight(x)
        last = process._coordinate(largest + smallest)
        return process._log_rate(x) + log_others(largest) - safe_exp(log_tail(last))

    return log_f, top


@functools.singledispatch
def ranked_shares(process: Any, log_shares: Array) -> Array:
    """The density of all the log shares but the last, with the scale integrated out."""
    log_f, top = _largest_given(process, log_shares)
    return integrate_peak(log_f, process._knee() + top, pick(96, 64)) - log_shares[-1]


def arrivals_at(process: Process, log_weights: Array) -> Arrivals:
    return Arrivals(process._log_tail()(process._coordinate(log_weights)), real(0.0))


@functools.singledispatch
def draw_arrivals(process: Any, key: Array, log_shares: Array) -> Arrivals:
    """The arrivals behind these shares, with their scale drawn given them."""
    log_f, top = _largest_given(process, log_shares)
    x = draw_from_peak(key, log_f, process._knee() + top, pick(96, 64))
    return arrivals_at(process, process._log_weight(x) + log_shares - top)


def _kept_exponent(d: Array, log_z: Array) -> Array:
    """b(z) = ∫_0^1 (1 - exp(-z x)) x^(-1-d) dx."""
    small, j = log_z < 0, np.arange(1, pick(19, 12))
    terms = real(np.array([-((-1) ** i) / math.factorial(i) for i in j])) / (real(j) - d)
    near = jnp.exp(jnp.where(small, log_z, 0.0))
    far = jnp.where(small, 0.0, log_z)
    whole = (far + log_gamma_slope(d)) * exprel(d * (far + log_gamma_slope(d)))
    beyond = jnp.exp(d * far + log_upper_gamma(d, far))
    return jnp.where(small, near * horner(terms, near), whole + beyond)


def _total_given(process: PitmanYor, log_shares: Array) -> Function:
    # With the height integrated out, the total t has the density α t^(α-1) e^-t (1 + d b)^(-α/d-K),
    # where b is taken at the last weight. By parts, the factor α goes, so that α = 0 is no limit.
    a, d = real(process.concentration), real(process.discount)
    power, last = a + len(log_shares) * d, log_shares[-1]

    def log_f(log_t: Array) -> Array:
        t = safe_exp(log_t)
        log_z = jnp.minimum(log_t + last, 30.0)
        b = _kept_exponent(d, log_z)
        slope = (d * b - expm1(-jnp.exp(log_z))) / (1 + d * b)
        return a * log_t - t - power * b * log1prel(d * b) + log(t + power * slope)

    return log_f


@ranked_shares.register
def _(process: PitmanYor, log_shares: Array) -> Array:
    a = real(process.concentration)
    d = real(process.discount)
    last = log_shares[-1]
    rates = Delay(real(len(log_shares) - 1), a + d, d).log_rates()
    constant = rates + a * log_gamma_slope(d) + (a - 1) * last - d * jnp.sum(log_shares - last)
    return constant + integrate_peak(_total_given(process, log_shares), jnp.log1p(a), pick(96, 64))


@draw_arrivals.register
def _(process: PitmanYor, key: Array, log_shares: Array) -> Arrivals:
    a = real(process.concentration)
    d = real(process.discount)
    size = len(log_shares)
    keys = jax.random.split(key, 3)
    # Integrating by parts drew the total out by a factor of exp(Exp(1) / α), which this undoes. Any
    # total below the floor gives the stable process, to rounding.
    drawn_out = draw_from_peak(
        keys[0], _total_given(process, log_shares), jnp.log1p(a), pick(96, 64)
    )
    shrink = variates.exponential(keys[1], ()) / (a + tiny())
    log_total = jnp.maximum(drawn_out - shrink, jnp.minimum(drawn_out, math.log(eps())))
    log_tails = arrivals_at(unit_gamma(d), log_shares + log_total).log_times
    # Given the weights, the height is Gamma(α / d + K) at the rate 1 / d + the last one's tail.
    log_height = process._log_height(process._height_law(size).sample(keys[2], ()), size)
    log_height -= softplus(jnp.log(d + tiny()) + log_tails[-1])
    return Arrivals(log_tails + log_height, log_height)
