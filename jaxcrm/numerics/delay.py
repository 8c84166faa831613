"""The time until the k-th arrival, when each arrival raises the rate by a fixed step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend import control
from . import variates
from .cumulative import OFFSETS
from .elementary import log, log1p
from .incomplete_gamma import log_poisson
from .inversion import Curve, Prepare, invert, odds_curve
from .precision import real
from .quadrature import Axis
from .special import HALF_LOG_TWO_PI, exprel, log1prel, log_exprel, safe_exp, stirling_error

# Below this relative change of the rate, a gamma at the mean rate has the same law to 1e-11.
NEARLY_GAMMA = 1e-5


class Delay(NamedTuple):
    """T = Σ_{j<terms} Exp(rate + j · step), so that exp(-step · T) ~ Beta(rate / step, terms).

    At step 0 this is Gamma(terms, rate). `terms` may be real.
    """

    terms: Array
    rate: Array
    step: Array
    stepped: bool = True  # False promises a step of 0, which saves work

    @staticmethod
    def gamma(count: Array, rate: Array | float = 1.0) -> "Delay":
        return Delay(count, real(rate), real(0.0), stepped=False)

    def axis(self) -> Axis:
        """Where log T lies."""
        k, rate, step, _ = self
        k = jnp.maximum(k, 1.0)
        mode = k / rate * log1prel(k * step / rate)
        spread = jnp.sqrt(k / (rate * (rate + k * step))) / mode
        return Axis(log(mode), 3 * jnp.minimum(spread, 1.0))

    def log_density(self, log_t: Array) -> Array:
        """The log density of log T, as Stirling's formula plus corrections: no term is large."""
        k, rate, step, _ = self
        log_t = jnp.minimum(log_t, 60.0)
        if not self.stepped:
            return log(k) + log_poisson(k, log_t + log(rate))
        t, growth = jnp.exp(log_t), k * step / rate
        log_spent = log_exprel(-step * t)  # log((1 - exp(-step t)) / (step t))
        log_ratio = log_t + log_spent + log(rate / k) + log1p(growth)
        excess = safe_exp(log_t + log_spent) * rate / k - jnp.exp(-step * t)
        close = jnp.abs(excess) < 0.5
        log_ratio = jnp.where(close, log1p(jnp.where(close, excess, 0.0)), log_ratio)
        constant = (log(k) - log1p(growth)) / 2 - HALF_LOG_TWO_PI - stirling_error(k)
        return k * (log_ratio + log1prel(growth)) - rate * t - log_spent + constant + self._excess()

    def _excess(self) -> Array:
        """What Stirling's formula misses of log(Γ(b + terms) / Γ(b)), with b = rate / step."""
        k, rate, step, _ = self
        large = step < 1e-3 * rate  # b is infinite at step 0
        b = rate / jnp.where(large, rate, step)
        ratio = step / rate
        limit = -ratio * ratio * k / (12 * (1 + k * ratio))
        return jnp.where(large, limit, stirling_error(k + b) - stirling_error(b))

    def _log_rates_below_last(self) -> Array:
        """Σ_{j<terms} log((rate + j step) / (rate + terms step)), plus `terms`."""
        growth = self.terms * self.step / self.rate
        return self.terms * log1prel(growth) - log1p(growth) / 2 + self._excess()

    def log_rates(self) -> Array:
        """Σ_{j<terms} log(rate + j step), smooth through step 0."""
        k, rate, step, _ = self
        return self._log_rates_below_last() + k * (log(rate + k * step) - 1)

    def log_laplace(self, s: Array) -> Array:
        """log E exp(-sT), the log of ∏_{j<terms} (rate + j step) / (rate + j step + s)."""
        k, rate, step, _ = self
        faster = self._replace(rate=rate + s)._log_rates_below_last()
        return self._log_rates_below_last() - faster - k * log1p(s / (rate + k * step))

    def sample(self, key: Array, most: Array, largest: int) -> Array:
        """One T for each integer count. No count exceeds `most`, nor the static `largest`."""
        k, rate, step, _ = self
        draw_key, shared_key = jax.random.split(key)
        gamma = variates.integer_gamma(draw_key, k, largest)
        near = step * most < NEARLY_GAMMA * rate

        def limit() -> Array:
            return gamma / (rate + jnp.maximum(k - 1, 0) * step / 2)

        def exact() -> Array:
            # T = log(1 + G_k / G_a) / step with a = rate / step. Its pathwise derivative in the
            # step is unbounded near 0, which is why the gamma limit takes over there.
            safe = jnp.where(near, rate, step)
            log_shared = variates.log_gamma_over_shape(shared_key, safe / rate, k.shape)
            cut = jnp.maximum(-log_shared - 40.0, 0.0)  # keeps a tiny G_a from overflowing
            odds = gamma * (safe / rate) * jnp.exp(-log_shared - cut)
            return (log1p(odds) + jnp.where(k > 0, cut, 0.0)) / safe

        return control.cond(near, limit, exact) if self.stepped else gamma / rate

    def pooled(self, prepare: Prepare) -> Callable[[Array, variates.Shape], Array]:
        """Draws of the time of any one of the arrivals, for a real number of them.

        On the clock exp(step · T) - 1, that is a uniform share of the next arrival's time.
        """
        following = self._replace(terms=self.terms + 1)
        centre, width = lax.stop_gradient(following.axis())
        parts = following[:3], real(centre), real(width) / 3
        build = functools.partial(_standard_curve, self.stepped)
        quantile = prepare(functools.partial(invert, build, parts), lambda: build(parts))

        def draw(key: Array, shape: variates.Shape) -> Array:
            time_key, share_key = jax.random.split(key)
            time = jnp.exp(centre + width / 3 * quantile(variates.logistic(time_key, shape)))
            share = variates.uniform(share_key, shape)
            if self.stepped:
                share *= exprel(-self.step * time)
                share *= log1prel(-self.step * time * share)
            return time * (1 - share)

        return draw


def _standard_curve(stepped: bool, parts: tuple[tuple[Array, Array, Array], Array, Array]) -> Curve:
    law, centre, spread = Delay(*parts[0], stepped), *parts[1:]
    return odds_curve(lambda z: law.log_density(centre + spread * z), real(OFFSETS), real(0.0))
