"""A Poisson number of independent atoms, in a fixed number of slots."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from ..backend.blocks import deal
from ..numerics.autodiff import slope_alone
from ..numerics.elementary import exp
from ..numerics.variates import Shape, bounded_poisson, uniform
from .sites import log_flip

# The default capacity makes a draw overflow less often than this.
OVERFLOW_CHANCE = 1e-12
# It comes from this ladder, so that nearby parameters share one compiled sampler.
CAPACITIES = 8 * np.unique(np.ceil(2 ** (np.arange(240) / 8)))


class Draw(NamedTuple):
    log_weights: Array
    levels: Array
    overflowed: Array


class Marked(NamedTuple):
    """Log-weights, with what makes gradients through them unbiased.

    Both extras are zero in value. `score` has the gradient of the log chance of each acceptance,
    and `stretch` that of log Γ when the arrival moves so as to keep its acceptance.
    """

    log_weights: Array
    score: ArrayLike = 0.0
    stretch: ArrayLike = 0.0


def accept(
    key: Array, log_weights: Array, log_chance: Array, refused: ArrayLike = -np.inf
) -> Marked:
    """Keep each weight with its own chance."""
    kept = uniform(key, log_weights.shape) < exp(log_chance)
    return Marked(jnp.where(kept, log_weights, refused), slope_alone(log_flip(kept, log_chance)))


# (key, shape) ↦ independent atoms.
Source = Callable[[Array, Shape], Marked]


class Room(NamedTuple):
    """The slots for a Poisson number of atoms, and the log of its mean."""

    capacity: int
    log_count: Array


def default_capacity(mean: float) -> int:
    return int(CAPACITIES[np.argmax(scipy.special.pdtrc(CAPACITIES, mean) < OVERFLOW_CHANCE)])


def fill_slots(
    key: Array,
    atoms: Callable[[Array, int], tuple[Array, Array]],
    shape: Shape,
    room: Room,
) -> Draw:
    """Draw a Poisson number of atoms into the first slots. `atoms(key, size)` gives their
    log-weights and levels."""
    (count_key, atom_key), capacity = jax.random.split(key), room.capacity
    count = bounded_poisson(count_key, room.log_count, capacity, shape)
    used = jnp.arange(capacity) < count[..., None]
    # The share of the slots that the largest mean with this default capacity fills.
    fill = scipy.special.gammaincinv(capacity + 1, OVERFLOW_CHANCE) / capacity
    taken = jnp.minimum(count, capacity)
    log_weights, levels = deal(atoms, atom_key, taken, capacity, fill)
    return Draw(
        jnp.where(used, log_weights, -jnp.inf), jnp.where(used, levels, 0), count > capacity
    )
