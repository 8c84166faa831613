"""A Poisson number of independent atoms, in a fixed number of slots."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ..numerics.fusion import in_blocks
from ..numerics.variates import Shape, bounded_poisson

# The default capacity makes a draw overflow less often than this.
OVERFLOW_CHANCE = 1e-12


class Draw(NamedTuple):
    log_weights: Array
    levels: Array
    overflowed: Array


class Room(NamedTuple):
    """The slots for a Poisson number of atoms, and the log of its mean."""

    capacity: int
    log_count: Array


def default_capacity(mean: float) -> int:
    # Sizes come from a ladder, so that nearby parameters share one compiled sampler.
    ladder = 8 * np.unique(np.ceil(2 ** (np.arange(240) / 8)))
    return int(ladder[np.argmax(scipy.special.pdtrc(ladder, mean) < OVERFLOW_CHANCE)])


def _pool_block(slots: int, capacity: int, most: int) -> int:
    """A block size that suits the largest mean whose default capacity this is."""
    fill = scipy.special.gammaincinv(capacity + 1, OVERFLOW_CHANCE) / capacity
    likely = slots * max(fill, 0.25)
    return math.ceil(likely / math.ceil(likely / most))


def fill_slots(
    key: Array,
    atoms: Callable[[Array, int], tuple[Array, Array]],
    shape: Shape,
    room: Room,
    block: int,
) -> Draw:
    """`atoms(key, size)` gives log-weights and levels, and is asked for about `block` at most."""
    (count_key, atom_key), capacity = jax.random.split(key), room.capacity
    count = bounded_poisson(count_key, room.log_count, capacity, shape)
    used = jnp.arange(capacity) < count[..., None]
    if used.size <= block:
        log_weights, levels = (x.reshape(used.shape) for x in atoms(atom_key, used.size))
    else:  # about half the slots stay empty, so draw only what is needed and deal it out
        taken = jnp.minimum(count, capacity)
        ends = jnp.cumsum(taken.ravel(), dtype=int)
        places = (ends.reshape(shape) - taken)[..., None] + jnp.arange(capacity)
        size = _pool_block(used.size, capacity, block)
        log_weights, levels = (
            x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for x in in_blocks(atoms, atom_key, used.size, size, needed=ends[-1])
        )
    return Draw(
        jnp.where(used, log_weights, -jnp.inf), jnp.where(used, levels, 0), count > capacity
    )
