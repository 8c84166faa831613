"""The weights of the atoms that the data use. Each has the density L(θ) ν(θ), independently."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.members import together
from ..likelihoods import Likelihood
from ..numerics import variates
from ..numerics.cumulative import Function, Tails
from ..numerics.extension import extended
from ..numerics.incomplete_gamma import log_gamma_cdf
from ..numerics.inversion import Curve, invert, odds_curve
from ..numerics.peaks import Peak
from ..numerics.precision import pick, real, tiny
from ..numerics.quadrature import Axis
from ..numerics.special import log_add, log_sum, safe_exp, safe_log
from ..processes.base import Process
from .grouped_counts import Use

# About how many numbers the work on one atom holds: for an integral, and for its tails.
FOR_A_MASS, FOR_TAILS = 200, 4000


class Lightest(NamedTuple):
    """The log density of the lightest used atom's coordinate, and where it peaks."""

    log_density: Function
    axis: Axis

    @staticmethod
    def among(log_densities: Array, log_survivals: Array, repeats: Array) -> Array:
        """The log density of the lightest atom of all, from each group's own log density and log
        survival on the last axis."""
        log_survivals = jnp.where(repeats > 0, jnp.maximum(log_survivals, math.log(tiny())), 0.0)
        others = jnp.sum(repeats * log_survivals, axis=-1, keepdims=True) - log_survivals
        return log_sum(jnp.where(repeats > 0, safe_log(repeats) + log_densities + others, -jnp.inf))

    @staticmethod
    def around(modes: Array, widths: Array, repeats: Array) -> Axis:
        first = jnp.argmin(jnp.where(repeats > 0, modes, jnp.inf))
        return Axis(modes[first], 4 * widths[first])


def log_outranked(level: Array, traits: Array, log_tail: Array) -> Array:
    """The log chance that a Poisson(tail) number of unseen atoms exceeds the spare slots."""
    return log_gamma_cdf(jnp.maximum(level - traits + 1, 0.0), log_tail)


class Used(NamedTuple):
    """The posterior of the atoms that the data use. π^n bends near the log-weight `turn`, and
    `log_scale` multiplies every use's `zeros`."""

    process: Process
    likelihood: Likelihood
    turn: Array
    log_scale: Array | float = 0.0

    def log_f(self, use: Use) -> Function:
        process, likelihood = self.process, self.likelihood

        def log_counts(x: Array) -> Array:
            return jnp.sum(
                use.times * likelihood.log_prob(use.values, process._log_weight(x)[..., None]), -1
            )

        def log_power(x: Array) -> Array:
            return use.total * process._log_weight(x)

        # A user's formula may underflow further out, where it is a power of the weight.
        high = pick(300.0, 40.0) if process._upper == math.inf else pick(30.0, 15.0)
        log_used = (
            log_power
            if use.values is None
            else extended(log_counts, real(pick(-60, -20)), real(high))
        )

        def log_f(x: Array) -> Array:
            unused = use.zeros * safe_exp(self.log_scale + process._log_hazard(likelihood, x))
            return process._log_rate(x) + log_used(x) - unused

        return log_f

    def peak(self, use: Use) -> Peak:
        return Peak.near(self.log_f(use), self.process._knee(), self.turn)

    def log_masses(self, uses: Use) -> Array:
        return together(lambda use: self.peak(use).log_mass(), uses, FOR_A_MASS)

    def sample(self, key: Array, uses: Use, shape: variates.Shape) -> Array:
        """A log-weight for each use, with the axes `shape` in front."""

        def one(given: tuple[Use, Array]) -> Array:
            use, log_odds = given
            frame = self.peak(use)[1:]
            y = invert(_curve, (self, use, frame), log_odds)
            return self.process._log_weight(frame[0] + frame[1] * y)

        log_odds = variates.logistic(key, (len(uses.total), *shape))
        return jnp.moveaxis(together(one, (uses, log_odds), FOR_TAILS), 0, -1)

    def lightest(self, uses: Use, repeats: Array) -> Lightest:
        frames = jax.vmap(lambda use: self.peak(use)[1:])(uses)

        def log_density(x: Array) -> Array:
            def one(given: tuple[Use, tuple[Array, Array]]) -> tuple[Array, Array]:
                peak = Peak(self.log_f(given[0]), *given[1])
                y = jnp.clip((x - peak.mode) / peak.width, -1e15, 1e15)
                above, below = Tails(
                    peak.log_density, peak.edges(self.process._edges_with(self.turn))
                ).both(y)
                log_mass = log_add(above, below)
                return peak.log_density(y) - jnp.log(peak.width) - log_mass, above - log_mass

            log_densities, log_survivals = together(one, (uses, frames), FOR_TAILS)
            return Lightest.among(log_densities.T, log_survivals.T, repeats)

        return Lightest(log_density, Lightest.around(*frames, repeats))


def _curve(parts: tuple[Used, Use, tuple[Array, Array]]) -> Curve:
    used, use, frame = parts
    peak = Peak(used.log_f(use), *frame)
    return odds_curve(peak.log_density, peak.edges(used.process._edges_with(used.turn)), real(0.0))
