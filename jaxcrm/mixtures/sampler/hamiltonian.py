"""A Hamiltonian move of all the active atoms, with the labels summed out.

Where many points could belong to either of two clusters, the labels and the parameters hold each
other still, and sweeps cross the posterior by a random walk. This move crosses it in a line. Its
forces are rough, and its test is not: their errors cost acceptance, and leave the law exact.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.compiling import (
    broadcasting,
    compiled_array_loop,
)
from ...backend.members import mapped
from ...for_fits import ByHeight, repeated
from ...numerics import variates
from ...numerics.moves import hamiltonian_path, log_weights_at
from ...numerics.precision import real
from ..families.base import Components, with_fields
from ..families.mapping import sample_slots
from .clustering import Clustering
from .marginal import Marginal, MovingAtoms, only
from .problem import Problem
from .refill import completed
from .sweep import Chain, Position, relabel

HAMILTONIAN = "Hamiltonian steps"
# A step's length is this over the fourth root of the number of coordinates, and at most LONGEST, as
# the integrator is unstable from 4.6 on. It is then cut by a random share of up to JITTER.
LENGTH, LONGEST, JITTER = 13.5, 3.5, 1 / 3
STEPS = 60  # in a path
# These steps repay their cost above this many points, with up to this many statistics each, of
# which this share change their label from one draw to the next.
FEWEST_POINTS, MOST_STATISTICS, LEAST_OVERLAP = 1024, 128, 0.1


def helps(problem: Problem, labels: np.ndarray) -> bool:
    """Whether these chains can take such steps, and overlap enough to gain by them. `labels` has
    those of some points, by chain and draw."""

    def statistics(family: Components, y: Array) -> Array | None:
        coordinates = family.coordinates()
        return None if coordinates is None else coordinates.statistics(y)

    if problem.n <= FEWEST_POINTS or labels.shape[1] < 2:
        return False
    with broadcasting():
        row = jax.eval_shape(statistics, problem.family, np.zeros((1, *problem.y.shape[1:])))
        sampler = jax.eval_shape(problem.prior.sampler, np.zeros(len(problem.prior._laws()) + 1))
    return bool(
        row is not None
        and row.size <= MOST_STATISTICS
        and isinstance(sampler, ByHeight)
        and np.mean(labels[:, 1:] != labels[:, :-1]) > LEAST_OVERLAP
    )


def with_atoms(
    keys: Array, problem: Problem, position: Position, slots: int
) -> tuple[Chain, Marginal]:
    """A draw of the weights and the parameters, given all else."""
    labels, latent, shared, filled = position
    family = with_fields(problem.family, shared)
    y = completed(problem.y, problem.gaps, filled)
    now = Clustering.of(family, y, labels, slots)
    sampler = problem.prior.sampler(latent)
    assert isinstance(sampler, ByHeight)
    weights, log_rate = sampler.draw_with_rate(keys[0], latent[-1], now.sizes)
    parameters = sample_slots(family, keys[1], now.sizes, now.totals)
    chain = Chain(labels, now.sizes, latent, weights, parameters, shared, filled)
    return chain, Marginal(problem, chain, log_rate)


def moved_atoms(key: Array, chain: Chain, target: Marginal) -> Chain:
    """The chain with its atoms moved. Its labels must be drawn again."""
    start, slots = target.start, len(target.active)
    uniforms = variates.uniform(key, (2 + slots + start.components.size,))
    normals = variates.normal_from(uniforms[2:])
    entries = jnp.broadcast_to(target.widths(start.roots) > 0, start.components.shape)
    momenta = MovingAtoms(normals[:slots], normals[slots:].reshape(entries.shape) * entries)
    momenta = only(target.moving, momenta)
    coordinates = real(jnp.sum(target.moving) * (1 + jnp.sum(entries[0])))
    length = jnp.minimum(LENGTH / coordinates**0.25, LONGEST) * (1 - JITTER * uniforms[0])
    end, last = hamiltonian_path(target.forces, target.drifted, (start, momenta), length, STEPS)

    terms = lax.map(target.log_terms, jax.tree.map(lambda *x: jnp.stack(x), start, end))
    slowing = [x**2 / 2 - z**2 / 2 for x, z in zip(momenta, last, strict=True)]
    gain = sum(jnp.sum(x) for x in [*(after - before for before, after in terms), *slowing])
    retraceable = jnp.all(target.movable(end) | ~target.moving)
    moved = target.moving & retraceable & (jnp.log(uniforms[1]) < gain)
    logs = jnp.where(moved, log_weights_at(end.roots), chain.weights.logs)
    parameters = target.coordinates.parameters(only(moved, end, start).components)
    return chain._replace(weights=chain.weights._replace(logs=logs), parameters=parameters)


@functools.partial(compiled_array_loop, static=(4,))
def step(
    key: Array, call: Array, problem: Problem, position: Position, slots: int
) -> tuple[Position, Array]:
    """Each chain draws its atoms, moves them, and draws its labels. The second result is whether
    the atoms moved."""

    def one(given: tuple[Position, Array]) -> tuple[Position, Array]:
        position, keys = given
        before, target = with_atoms(keys, problem, position, slots)
        after = moved_atoms(keys[2], before, target)
        moved = jnp.any(after.weights.logs != before.weights.logs)
        return position._replace(labels=relabel(keys[3], problem, after)[0]), moved

    with repeated(True):
        keys = variates.split(jax.random.fold_in(key, call), 4 * len(position.labels))
        return mapped(one, (position, keys.reshape(-1, 4)))
