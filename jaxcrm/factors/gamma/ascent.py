"""A round of ascent on the variational objective. It draws nothing, so two fits compare exactly.

A row's shares and a factor's entries have independent gamma laws. A cell's mean is taken to be
gamma too, with the mean and variance that those give it. `docs/formulas.md` has the objective.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from ...backend.compiling import (
    compiled_array_loop,
)
from ...numerics.elementary import log
from ...numerics.precision import matmul, real
from ...numerics.special import HALF_LOG_TWO_PI
from .cells import GammaCells
from .dispersion import NOISE_FACTORS

# The variances take 11 products of matrices and a step takes 3, so a few steps share one update of
# the variances. With five, shallow rows oscillate.
UPDATES, STEPS = 5, 3
# Nesterov's momentum. Shares and factors both move, so each takes half of its own safe step.
MOMENTUM, LENGTH, LONGEST = 0.93, 0.5, 0.3
# Their squares must not underflow in float32.
LEAST_LOG, LEAST_MEAN = -18.0, 1e-12
# A factor's concentration has the prior Gamma(2, rate 4), whose mean is Jeffreys's choice.
CONCENTRATION = (2.0, 4.0)


class Gammas(NamedTuple):
    """Gamma laws with a column for each factor, the velocity of their ascent, and their prior."""

    log_mean: Any
    shape: Any
    velocity: Any
    prior_shape: Any
    prior_scale: Any

    @property
    def mean(self) -> Any:
        return np.exp(self.log_mean)

    def with_laws(self, change: Callable[..., Any], *others: "Gammas") -> "Gammas":
        """The same prior, with `change` of each of the other arrays and of those of `others`."""
        sides = (self, *others)
        return self._replace(
            log_mean=change(*(side.log_mean for side in sides)),
            shape=change(*(side.shape for side in sides)),
            velocity=change(*(side.velocity for side in sides)),
        )


class CountBlock(NamedTuple):
    """Rows of counts, with 0 in the gaps. `depth` is that of each cell's row, and 0 in a gap."""

    y: Any
    depth: Any
    is_row: Any


class GammaSetting(NamedTuple):
    """Which slots hold a factor, and which of those may move; whether priors are learned; what is
    added to the weights in each update; the share of a full step to take; and each column's
    dispersion."""

    active: Any
    free: Any
    learning: Any
    softening: Any
    pace: Any
    noise: Any


class Tilt(NamedTuple):
    """On a grid of log-weights: log θν(θ), and the rate at which that falls with θ."""

    log_weights: Any
    log_intensity: Any
    rates: Any


class Scores(NamedTuple):
    """The objective's terms: each row's cells; each row's shares; each column's cells again, for
    each of `NOISE_FACTORS`; and each factor's entries. `tables` is the evidence for each weight."""

    cells: Any
    shares: Any
    columns: Any
    factors: Any
    tables: Any


def _digamma(a: Array) -> Array:
    """The digamma function, to 1e-4. JAX's, which also serves negative numbers, doubles the time of
    a round."""
    return log(a + 2.5) + 1 / (24 * (a + 2.5) ** 2) - 1 / a - (2 * a + 3) / ((a + 1) * (a + 2))


def _moments(shares: Gammas, factors: Gammas, active: Array) -> tuple[Array, ...]:
    """The means of the shares and of the factors, each cell's mean for a depth of 1, and its
    relative variance."""
    m = jnp.exp(shares.log_mean)
    f = jnp.exp(factors.log_mean) * active
    mean = matmul(m, f.T) + LEAST_MEAN
    variance = matmul(m * m / shares.shape, (f * f * (1 + 1 / factors.shape)).T)
    return m, f, mean, (variance + matmul(m * m, (f * f / factors.shape).T)) / mean**2


class Forces(NamedTuple):
    """What a few steps hold fixed: the slope in each mean from its prior's rate and the variances,
    its prior's shape, and the two parts of a bound on its curvature."""

    drift: Array
    prior: Array
    stiffness: Array
    floor: Array


def _updated(
    side: Gammas, other: Gammas, others: Array, by_cell: Any, softening: Any
) -> tuple[Gammas, Forces]:
    """Update one side's shapes, and give the forces on its means.

    `by_cell` has the slope that the variances add, the cost of a unit of variance, and the EM
    algorithm's bound on the curvature.
    """
    (added, cost, stiffness), rate = by_cell, 1 / side.prior_scale
    m = jnp.exp(side.log_mean)
    prior = side.prior_shape + softening
    squares = others * others
    price = matmul(cost, squares * (1 + 1 / other.shape)) * m
    drift = matmul(added, others) - price / side.shape - m * matmul(cost, squares / other.shape)
    floor = prior + 2 * price * m / side.shape
    # The best shape a is prior + price · m / 2(a²ψ'(a) - a), whose divisor falls from 2 to 1.
    shape = jnp.maximum(prior + price * m / (1 + 1 / (1 + 2.5 * side.shape)), side.shape / 2)
    forces = Forces(drift - rate, prior, matmul(stiffness, others) + rate, floor)
    return side._replace(shape=shape), forces


def _stepped(side: Gammas, m: Array, slopes: Array, forces: Forces, length: Array) -> Gammas:
    move = (m * (slopes + forces.drift) + forces.prior) / (m * forces.stiffness + forces.floor)
    move = jnp.clip(length * move, -LONGEST, LONGEST)
    velocity = jnp.clip(MOMENTUM * side.velocity + move, -LONGEST, LONGEST)
    log_mean = jnp.clip(side.log_mean + MOMENTUM * velocity + move, LEAST_LOG, -LEAST_LOG)
    return side._replace(log_mean=log_mean, velocity=velocity)


def _tables(side: Gammas, counted: Any) -> tuple[Array, Array]:
    """The evidence for a prior's shape, as a Poisson total and its exposure (Minka 2000)."""
    tables = side.prior_shape * (_digamma(side.shape) - _digamma(side.prior_shape))
    exposure = log(side.shape * side.prior_scale) - side.log_mean
    totals = (jnp.sum(x * counted, axis=0, keepdims=True) for x in (tables, exposure))
    return jnp.maximum(next(totals), 0.0), jnp.maximum(next(totals), 1e-3)


def _with_prior(side: Gammas, shape: Array, mean: Array) -> Gammas:
    shapes = jnp.maximum(side.shape - side.prior_shape, 0.0) + shape
    return side._replace(shape=shapes, prior_shape=shape, prior_scale=mean / shape)


def _learned(
    shares: Gammas, factors: Gammas, block: CountBlock, tilt: Tilt, setting: GammaSetting
) -> tuple[Gammas, Gammas]:
    """Update the priors of the shares and of the factors, and scale each free factor to a sum of
    1."""
    log_sums = setting.free * log(jnp.sum(jnp.exp(factors.log_mean), axis=0))
    usage = jnp.sum(jnp.exp(shares.log_mean) * block.is_row, axis=0) / jnp.sum(block.is_row)
    tables, rows = _tables(shares._replace(prior_scale=usage / shares.prior_shape), block.is_row)
    rate = jnp.interp(log(shares.prior_shape), tilt.log_weights, tilt.rates)
    weights = tables / jnp.maximum(rows + rate, rows / 2)
    weights = jnp.clip(weights, *jnp.exp(tilt.log_weights[np.array([0, -1])]))
    weights = jnp.where(setting.softening > 0, shares.prior_shape, weights)
    scale = usage * jnp.exp(log_sums) * weights / (weights + setting.softening)
    shares = _with_prior(shares._replace(log_mean=shares.log_mean + log_sums), weights, scale)
    tables, columns = _tables(factors, 1.0)
    concentrations = (tables + CONCENTRATION[0]) / (columns + CONCENTRATION[1])
    moved = factors._replace(log_mean=factors.log_mean - log_sums)
    return shares, _with_prior(moved, concentrations, factors.prior_shape * factors.prior_scale)


def _less_divergence(side: Gammas) -> Array:
    """Minus the Kullback-Leibler divergence from the prior. Large shapes use Stirling's series."""
    a, w, log_a = side.shape, side.prior_shape, log(side.shape)
    gap = jnp.where(a > 20, -0.5 / a - 1 / (12 * a * a), _digamma(a) - log_a)
    rest = jnp.where(a > 20, HALF_LOG_TWO_PI + 1 / (12 * a) - log_a / 2, gammaln(a) + a - a * log_a)
    log_ratio = side.log_mean - log(side.prior_scale)
    return (w - a) * gap + rest + w * log_ratio - jnp.exp(log_ratio) - gammaln(w)


def _either(choice: Any, first: Gammas, second: Gammas) -> Gammas:
    return Gammas(*map(functools.partial(jnp.where, choice), first, second))


@functools.cache
def ascent_for(law: type[GammaCells]) -> Any:
    return compiled_array_loop(lambda *given: _ascend(law, *given))


def _ascend(
    law: type[GammaCells],
    shares: Gammas,
    factors: Gammas,
    block: CountBlock,
    tilt: Tilt,
    setting: GammaSetting,
) -> tuple[Gammas, Gammas, Scores]:
    (y, depth, _), noise, active = block, setting.noise, setting.active

    def update(sides: tuple[Gammas, Gammas], _: None) -> tuple[tuple[Gammas, Gammas], None]:
        m, f, mean, spread = _moments(*sides, active)
        added, cost, stiffness = law._forces(y, depth * mean, spread, noise)
        by_cell = added / mean, cost / mean**2, depth * stiffness
        shares, on_shares = _updated(*sides, f, by_cell, setting.softening)
        factors, on_factors = _updated(*sides[::-1], m, [x.T for x in by_cell], 0.0)

        def step(sides: tuple[Gammas, Gammas], _: None) -> tuple[tuple[Gammas, Gammas], None]:
            m = jnp.exp(sides[0].log_mean)
            f = jnp.exp(sides[1].log_mean) * active
            mean = matmul(m, f.T) + LEAST_MEAN
            length = LENGTH * setting.pace
            slopes = law._slope(y, depth * mean, noise) / mean
            return (
                _stepped(sides[0], m, matmul(slopes, f), on_shares, length),
                _stepped(sides[1], f, matmul(slopes.T, m), on_factors, length * setting.free),
            ), None

        shares, factors = lax.scan(step, (shares, factors), length=STEPS)[0]
        learned = _learned(shares, factors, block, tilt, setting)
        shares = _either(setting.learning & active, learned[0], shares)
        factors = _either(setting.learning, learned[1], factors)
        return (shares, _either(setting.free, factors, sides[1])), None

    shares, factors = lax.scan(update, (shares, factors), length=UPDATES)[0]
    mean, spread = _moments(shares, factors, active)[2:]
    mean = jnp.where(depth > 0, depth * mean, LEAST_MEAN)

    def of_cells(noise: Array) -> tuple[Array, Array]:
        terms = law._log_ratio(y, mean, noise) + law._loss(y, mean, spread, noise)
        return jnp.sum(terms, axis=1), jnp.sum(terms + law._log_saturated(y, noise), axis=0)

    by_row, by_column = lax.map(of_cells, noise * real(NOISE_FACTORS)[:, None])
    scores = Scores(
        by_row[1],
        jnp.sum(jnp.where(active, _less_divergence(shares), 0.0), axis=1),
        by_column,
        jnp.sum(_less_divergence(factors), axis=0),
        _tables(shares, block.is_row)[0][0],
    )
    return shares, factors, scores
