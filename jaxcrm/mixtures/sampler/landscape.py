"""The law of a chain's active atoms with the labels summed out, and Hamiltonian paths through it.

An atom's pace is about its posterior's width if the labels were known, which follows from its
weight. So there is nothing to tune, and an atom may fade away or grow along one path.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.points import over_points
from ...backend.precision import eps, real
from ..families.base import Components, log_probs, with_fields
from .expected import expected_totals
from .problem import Problem
from .refill import completed
from .sweep import Chain, staying

# A path has this many steps of the three-stage integrator of Blanes, Casas and Sanz-Serna (2014).
# For each evaluation of the forces it goes twice as far as leapfrog does, with the same error.
STEPS, DRIFT, KICK = 60, 0.29619504261126, 0.11888010966548
# An atom stands still if rounding would spoil its forces by about this share.
MOST_ROUNDING = 1e-3


class Atoms(NamedTuple):
    """Or their momenta, or the forces on them."""

    roots: Array
    maps: Array


def log_weights_at(roots: Array) -> Array:
    """A root is the log of a small weight, and twice the square root of a large one. Given the
    labels, its posterior is then about 1 wide."""
    return 2 * jnp.log(jax.nn.softplus(roots / 2))


def _roots(log_weights: Array) -> Array:
    x = jnp.exp(log_weights / 2)
    return 2 * (x + jnp.log(-jnp.expm1(-x)))


def only(chosen: Array, atoms: Atoms, others: Atoms | None = None) -> Atoms:
    roots, maps = others or (0.0, 0.0)
    each = chosen[:, None, None, None]
    return Atoms(jnp.where(chosen, atoms.roots, roots), jnp.where(each, atoms.maps, maps))


def _schedule() -> Array:
    """For each evaluation of the forces, the drift before it and the kick after it, in steps."""
    drifts = np.tile([DRIFT, 1 - 2 * DRIFT, DRIFT], STEPS)
    kicks = np.tile([0.5 - KICK, 0.5 - KICK, 2 * KICK], STEPS)
    return real(np.stack([np.append(0, drifts), np.hstack([KICK, kicks[:-1], KICK])], axis=1))


class Landscape:
    """The law of a chain's active atoms, given the others and the points that those hold.

    `log_rate` is the log density of an active atom's log weight, before it meets any point.
    """

    def __init__(self, problem: Problem, chain: Chain, log_rate: Callable[[Array], Array]) -> None:
        self.family: Components = with_fields(problem.family, chain.shared)
        self.y, self.on_mesh = completed(problem.y, problem.gaps, chain.filled), problem.on_mesh
        self.active, self.free, self.log_rate = chain.weights.active, ~staying(chain), log_rate
        self.log_dust = chain.weights.log_dust + self.family.log_prior_predictive(self.y)
        self.flow = self.family._flow()
        statistics = self.flow.statistics(self.y)
        self._totals = expected_totals(statistics, self.free, self.log_dust, self.active)
        roots = _roots(jnp.where(self.active, chain.weights.logs, 0.0))
        self.start = Atoms(roots, self.flow.maps_of(chain.parameters))
        self.moving = self.active & self.movable(self.start)

    def movable(self, atoms: Atoms) -> Array:
        return eps() * self.flow.cancellation(atoms.maps) ** 2 < MOST_ROUNDING

    def _log_root_density(self, roots: Array, counts: Array | float) -> Array:
        logs = log_weights_at(roots)
        return self.log_rate(logs) + (counts - 0.5) * logs + jax.nn.log_sigmoid(roots / 2)

    def log_terms(self, atoms: Atoms) -> tuple[Array, Array]:
        """The log density's terms for each point and for each atom. Their sum would lose digits."""
        log_weights = log_weights_at(atoms.roots)[:, None]
        parameters = self.flow.parameters_of(atoms.maps)

        def mixed(y: Array) -> Array:
            logs = log_weights + log_probs(self.family, parameters, y)
            return jax.nn.logsumexp(jnp.where(self.active[:, None], logs, -jnp.inf), axis=0)

        logs = over_points(mixed, self.y, len(self.active), self.on_mesh)
        logs = jnp.where(self.free, jnp.logaddexp(logs, self.log_dust), 0.0)
        priors = self._log_root_density(atoms.roots, 0.0) + self.flow.log_prior(atoms.maps)
        return logs, jnp.where(self.moving, priors, 0.0)

    def paces(self, roots: Array) -> Array:
        return self.flow.paces(jax.nn.softplus(roots / 2) ** 2)

    def forces(self, atoms: Atoms) -> Atoms:
        roots, maps = atoms
        totals = self._totals(self.flow.coefficients(maps).at[:, 0].add(log_weights_at(roots)))
        on_roots = jax.grad(lambda x: jnp.sum(self._log_root_density(x, totals[:, 0])))(roots)
        on_maps = self.paces(roots) * self.flow.slopes(maps, totals)
        return only(self.moving, Atoms(on_roots, on_maps))

    def drifted(self, atoms: Atoms, momenta: Atoms, time: Array) -> Atoms:
        """The maps' paces are those of the weights halfway, so that this can be retraced."""
        velocities = time * self.paces(atoms.roots + time / 2 * momenta.roots) * momenta.maps
        return Atoms(atoms.roots + time * momenta.roots, self.flow.moved(atoms.maps, velocities))

    def path(self, atoms: Atoms, momenta: Atoms, length: Array) -> tuple[Atoms, Atoms]:
        def step(state: tuple[Atoms, Atoms], times: Array) -> tuple[tuple[Atoms, Atoms], None]:
            atoms = self.drifted(*state, times[0])
            momenta = jax.tree.map(lambda x, z: x + times[1] * z, state[1], self.forces(atoms))
            return (atoms, momenta), None

        return lax.scan(step, (atoms, momenta), length * _schedule())[0]
