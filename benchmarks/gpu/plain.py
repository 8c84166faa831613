"""The same work in plain JAX, for gamma processes, as a user would write it from the paper.

The samplers give weights, and take the library's shortcuts: one Poisson total for a superposition,
and power-law atoms at a constant cost. Each is a function of (key, process, shape, level), whose
shape has the number of draws and their slots.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

import jaxcrm as crm

Shape = tuple[int, int]
Process = crm.GammaProcess


def _height(process: Process) -> Array:
    d = process.discount
    return process.mass * process.rate ** (1 - d) * jnp.exp(-gammaln(1 - d))


def _arrivals(key: Array, shape: Shape) -> Array:
    return jnp.cumsum(jax.random.exponential(key, shape), axis=-1)


def _first_counted(key: Array, mean: Array, weights: Array) -> Array:
    counts = jax.random.poisson(key, mean, (len(weights), 1))
    return jnp.where(jnp.arange(weights.shape[1]) < counts, weights, 0)


def inverse_levy(key: Array, process: Process, shape: Shape, level: int) -> Array:
    """`jnp.interp` in a table of the tail."""
    x, step = jnp.linspace(3, -25, 4096, retstep=True)
    density = _height(process) * jnp.exp(-process.discount * x - process.rate * jnp.exp(x))
    tail = -step * (jnp.cumsum(density) - density / 2)
    return jnp.exp(jnp.interp(jnp.log(_arrivals(key, shape)), jnp.log(tail), x))


def bondesson(key: Array, process: Process, shape: Shape, level: int) -> Array:
    time_key, mark_key = jax.random.split(key)
    marks = jax.random.exponential(mark_key, shape) / process.rate
    return marks * jnp.exp(-_arrivals(time_key, shape) / _height(process))


def thinning(key: Array, process: Process, shape: Shape, level: int) -> Array:
    time_key, mark_key = jax.random.split(key)
    marks = jax.random.gamma(mark_key, 1 - process.discount, shape) / process.rate
    return marks * (marks * _arrivals(time_key, shape) <= process.mass)


def rejection(key: Array, process: Process, shape: Shape, level: int) -> Array:
    time_key, coin_key = jax.random.split(key)
    d = process.discount
    weights = (d * _arrivals(time_key, shape) / _height(process)) ** (-1 / d)
    return jnp.where(
        jax.random.uniform(coin_key, shape) < jnp.exp(-process.rate * weights), weights, 0
    )


def decoupled_bondesson(key: Array, process: Process, shape: Shape, level: int) -> Array:
    count_key, round_key, time_key, mark_key = jax.random.split(key, 4)
    times = jax.random.gamma(time_key, jax.random.randint(round_key, shape, 1, level + 1))
    marks = jax.random.exponential(mark_key, shape) / process.rate
    return _first_counted(count_key, level, marks * jnp.exp(-times / _height(process)))


def size_biased(key: Array, process: Process, shape: Shape, level: int) -> Array:
    count_key, round_key, mark_key = jax.random.split(key, 3)
    d = process.discount
    low, high = process.rate**d / d, (process.rate + level) ** d / d
    rates = (d * jax.random.uniform(round_key, shape, minval=low, maxval=high)) ** (1 / d)
    mean = process.mass * process.rate ** (1 - d) * (high - low)
    return _first_counted(count_key, mean, jax.random.gamma(mark_key, 1 - d, shape) / rates)


def power_law(key: Array, process: Process, shape: Shape, level: int) -> Array:
    count_key, round_key, time_key, shared_key, mark_key = jax.random.split(key, 5)
    d = process.discount
    times = jax.random.gamma(time_key, jax.random.randint(round_key, shape, 1, level + 1))
    shared = jax.random.gamma(shared_key, process.rate / d, shape)
    marks = jax.random.gamma(mark_key, 1 - d, shape) / process.rate
    weights = marks * (shared / (shared + times)) ** (1 / d)
    return _first_counted(count_key, process.mass * level, weights)


SAMPLERS = {
    crm.InverseLevy: inverse_levy,
    crm.Bondesson: bondesson,
    crm.Thinning: thinning,
    crm.Rejection: rejection,
    crm.DecoupledBondesson: decoupled_bondesson,
    crm.SizeBiased: size_biased,
    crm.PowerLaw: power_law,
}


def estimates(key: Array, process: Process, n: int, level: int, draws: int) -> tuple[Array, Array]:
    """The mean and standard error of Σ (1 - π^n) over the next 40 atoms of a Bondesson series, for
    each mass. As in the library, all the masses share their random numbers."""
    last_key, time_key, mark_key = jax.random.split(key, 3)
    times = jax.random.gamma(last_key, level, (draws, 1)) + _arrivals(time_key, (draws, 40))
    marks = jax.random.exponential(mark_key, times.shape) / process.rate

    def one(mass: Array) -> tuple[Array, Array]:
        uses = -jnp.expm1(-n * marks * jnp.exp(-times / (mass * process.rate))).sum(-1)
        return uses.mean(), uses.std() / jnp.sqrt(draws)

    return jax.vmap(one)(process.mass)


def log_bound(process: Process, xi: Array, n: int, level: Array) -> Array:
    """That of decoupled Bondesson rounds: the paper's double integral, on a fixed grid.

    The grid suits these parameters alone, and nothing checks its error.
    """
    log_times, time_step = jnp.linspace(-2, 5, 160, retstep=True)
    x, step = jnp.linspace(-40, 3, 96, retstep=True)
    times = jnp.exp(log_times)
    log_density = level * (jnp.log(xi) + log_times) - xi * times - gammaln(level)
    uses = -jnp.expm1(-n * jnp.exp(x - times[:, None]))
    traits = jnp.sum(uses * _height(process) * jnp.exp(-process.rate * jnp.exp(x)), axis=-1)
    return logsumexp(log_density + jnp.log(traits + 1e-30)) + jnp.log(step * time_step)
