"""Quantiles of each row's shares, by Hamiltonian Monte Carlo.

Independent gamma laws are too sure of themselves where factors are alike. Given the factors, the
rows are separate problems, so each has a chain of its own, and they all run at once.
"""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.buckets import level_bucket
from ...backend.compiling import compiled
from ...backend.effort import LOOPED_PRODUCTS
from ...backend.elementary import log, log1p, log_sigmoid, softplus
from ...backend.precision import in_precision, matmul
from ...numerics import variates
from ...numerics.moves import hamiltonian_path
from .ascent import LEAST_MEAN, Block
from .cells import GammaCells
from .state import State

if TYPE_CHECKING:
    from .problem import GammaProblem

WARMUP, DRAWS, STEPS = 100, 400, 6
# Each row's step is tuned to this acceptance rate.
ACCEPTANCE = 0.8
# Factors can trade parts of themselves with little loss of fit, which their gamma laws do not show.
# So they are drawn with this many times their fitted variance. With 1, the 90% intervals of
# simulated tumours cover 77%.
DOUBT = 50.0


def _log_shares(x: Array) -> tuple[Array, Array]:
    """log softplus(x - exp(-x)), and the log of its slope. A share that is next to 0 under a sparse
    prior, and one that the data pin down, both have a width of about 1 in x."""
    z = x - jnp.exp(-x)
    logs = jnp.where(z > -15, log(softplus(jnp.maximum(z, -15))), z)
    return logs, jnp.where(z > -15, log_sigmoid(z) - logs, 0.0) + softplus(-x)


@functools.partial(compiled, static=(0,), effort=LOOPED_PRODUCTS)
def _draws(
    law: type[GammaCells],
    key: Array,
    block: Block,
    start: Array,
    units: Array,
    factors: Any,
    priors: Any,
    noise: Array,
) -> Array:
    (y, depth, _), (weights, scales), (means, shapes) = block, priors, factors

    def log_prior(x: Array) -> Array:
        logs, log_slopes = _log_shares(x)
        return jnp.sum(weights * logs + log_slopes - units * jnp.exp(logs) / scales, axis=1)

    def shares(x: Array) -> Array:
        return units * softplus(x - jnp.exp(-x))

    def step(carry: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[Any, Array]:
        (x, log_length), (key, gain) = carry, given
        keys = jax.random.split(key, 3)
        jitter, coin = variates.uniform(keys[0], (2, len(x)))
        momenta = variates.normal_from(variates.uniform(keys[1], x.shape))
        spread = jnp.sqrt(log1p(1 / shapes))
        f = means * jnp.exp(
            spread * (variates.normal_from(variates.uniform(keys[2], means.shape)) - spread / 2)
        )
        length = (jnp.exp(log_length) * (0.5 + jitter))[:, None]

        def energy(x: Array, momenta: Array) -> Array:
            mean = jnp.where(depth > 0, depth * (matmul(shares(x), f.T) + LEAST_MEAN), LEAST_MEAN)
            cells = jnp.sum(law._log_ratio(y, mean, noise), axis=1)
            return jnp.sum(momenta**2, axis=1) / 2 - cells - log_prior(x)

        def forces(x: Array) -> Array:
            m, back = jax.vjp(shares, x)
            mean = matmul(m, f.T) + LEAST_MEAN
            slopes = matmul(law._slope(y, depth * mean, noise) / mean, f)
            return length * (back(slopes)[0] + jax.grad(lambda x: jnp.sum(log_prior(x)))(x))

        def drifted(x: Array, momenta: Array, time: Array) -> Array:
            return x + time * length * momenta

        end = hamiltonian_path(forces, drifted, (x, momenta), jnp.ones(()), STEPS)
        energies = lax.map(
            lambda pair: energy(*pair), (jnp.stack([x, end[0]]), jnp.stack([momenta, end[1]]))
        )
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(energies[0] - energies[1], 0.0)))
        x = jnp.where((coin < chance)[:, None], end[0], x)
        return (x, log_length + gain * (chance - ACCEPTANCE)), shares(x)

    gains = jnp.where((t := jnp.arange(WARMUP + DRAWS)) < WARMUP, 2 / jnp.sqrt(t + 4), 0.0)
    schedule = jax.random.split(key, len(gains)), gains
    return lax.scan(step, (start, jnp.zeros(len(start))), schedule)[1][WARMUP:]


def quantiles(key: Array, problem: "GammaProblem", state: State, chances: Any) -> np.ndarray:
    """By row, factor and chance. Each step draws the factors anew, from their fitted laws."""
    shares, factors, slots = state.shares, state.factors, np.arange(level_bucket(state.size))
    information = (problem.depth / problem.residuals(state)[1]) ** 2 @ factors.mean**2
    least = 1 / (problem.depth.max(1, keepdims=True) + 1 / shares.prior_scale)
    units = (information + shares.prior_scale**-2.0) ** -0.5 + least

    def wide(x: np.ndarray) -> np.ndarray:
        return in_precision(x[:, np.minimum(slots, state.size - 1)])

    start, units = (problem.placed(wide(x), "edge") for x in (shares.mean / units, units))
    shapes = np.minimum(factors.shape, factors.prior_shape + factors.shape / DOUBT)
    laws = wide(factors.mean) * (slots < state.size), wide(shapes)
    priors = wide(shares.prior_shape), wide(shares.prior_scale)
    draws = np.asarray(
        _draws(
            type(problem.model.cells), key, problem.block, start, units, laws, priors, state.noise
        )
    )
    return np.moveaxis(
        np.quantile(draws[:, : len(problem.y), : state.size], chances, axis=0), 0, -1
    )
