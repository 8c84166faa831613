"""Hamiltonian paths of all the slots at once, each by itself and with its own steps."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ...numerics.moves import hamiltonian_path
from ...numerics.precision import real
from .conditional import Conditional, own_slots

# A long path has a step for so many units of √rows, within this range. Past the most, a draw's time
# grows only as the rows do.
ROOTS_FOR_A_STEP, FEWEST_STEPS, MOST_STEPS = 12, 2, 8


def steps_for(rows: int) -> int:
    """The number of steps in a path. A cluster should change by a good part of itself, which is
    √rows widths."""
    return min(max(math.ceil(rows**0.5 / ROOTS_FOR_A_STEP), FEWEST_STEPS), MOST_STEPS)


def spread(widths: Array, vectors: Array) -> Array:
    """Each slot's vector times its matrix."""
    return jnp.sum(vectors[..., None] * widths, axis=-2)


def follow(
    model: Conditional,
    labels: Array,
    shares: Callable[[Array, Array], Array],
    start: tuple[Array, Array],
    strides: Array,
    steps: int,
) -> tuple[Array, Array]:
    """Follow a Hamiltonian path from positions and standard normal momenta. Gives the new
    positions, and the kinetic energy gained.

    A row counts by `shares(its own log density, time)`, where the time runs from 0 to 1.
    `strides` has each slot's widths times the length of its steps.
    """

    own = own_slots(labels, len(strides))

    def forces(place: tuple[Array, Array]) -> tuple[Array, Array]:
        positions, time = place
        gradient, _ = model.forces(positions, own, lambda logs: shares(logs, time))
        return jnp.sum(strides * gradient[:, None], axis=-1), real(0.0)

    def drifted(
        place: tuple[Array, Array], momenta: tuple[Array, Array], duration: Array
    ) -> tuple[Array, Array]:
        return place[0] + duration * spread(strides, momenta[0]), place[1] + duration * momenta[1]

    positions, momenta = start
    both = (positions, real(0.0)), (momenta, real(1 / steps))
    (positions, _), (final, _) = hamiltonian_path(forces, drifted, both, real(1.0), steps)
    return positions, jnp.sum(final**2 - momenta**2, axis=1) / 2
