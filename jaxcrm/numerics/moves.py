"""Metropolis and Hamiltonian moves, of any target."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .precision import real
from .special import log_expm1, log_softplus

T = TypeVar("T")

# A step's length is random within this range, so that it needs no tuning to the target's width.
LENGTHS = (0.1, 2.0)
# The three-stage integrator of Blanes, Casas and Sanz-Serna (2014). For each evaluation of the
# forces it goes twice as far as leapfrog does, with the same error.
DRIFT, KICK = 0.29619504261126, 0.11888010966548


def either(condition: Array, first: T, second: T) -> T:
    """`where` for two trees of arrays, by one condition or by one for each entry of their first
    axes."""

    def pick(x: Array, other: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, x.ndim)), x, other)

    return jax.tree.map(pick, first, second)


def random_walk(
    uniforms: Array, log_density: Callable[[Array], Array], x: Array
) -> tuple[Array, Array]:
    """A Metropolis step for the number x, from two uniform numbers: the proposal, and whether it is
    accepted."""
    place, coin = uniforms
    length = LENGTHS[0] * jnp.exp(math.log(LENGTHS[1] / LENGTHS[0]) * jnp.abs(2 * place - 1))
    both = x + jnp.stack([0 * length, jnp.where(place < 0.5, -length, length)])
    now, proposed = jax.vmap(log_density)(both)
    return both[1], jnp.log(coin) < proposed - now


def hamiltonian_path(
    forces: Callable[[T], T],
    drifted: Callable[[T, T, Array], T],
    start: tuple[T, T],
    length: Array,
    steps: int,
) -> tuple[T, T]:
    """Follow Hamilton's equations for `steps` steps of this length, and give the position and
    momenta.

    `drifted(position, momenta, time)` must keep volume, and be undone by the opposite momenta.
    """
    drifts = np.tile([DRIFT, 1 - 2 * DRIFT, DRIFT], steps)
    kicks = np.tile([0.5 - KICK, 0.5 - KICK, 2 * KICK], steps)
    schedule = np.stack([np.append(0, drifts), np.hstack([KICK, kicks[:-1], KICK])], axis=1)

    def stage(state: tuple[T, T], times: Array) -> tuple[tuple[T, T], None]:
        position = drifted(*state, times[0])
        momenta = jax.tree.map(lambda x, z: x + times[1] * z, state[1], forces(position))
        return (position, momenta), None

    return lax.scan(stage, start, length * real(schedule))[0]


def log_weights_at(roots: Array) -> Array:
    """The log-weights at these coordinates, which are called roots.

    A root is the log of a small weight, and twice the square root of a large one. So a Gamma(count)
    weight has a root about 1 wide, whatever the count.
    """
    return 2 * log_softplus(roots / 2)


def roots_of(log_weights: Array) -> Array:
    return 2 * log_expm1(jnp.exp(log_weights / 2))
