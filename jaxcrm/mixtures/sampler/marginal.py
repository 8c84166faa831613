"""The law of a chain's active atoms with the labels summed out.

An atom's step is about its posterior's width if the labels were known, which follows from its
weight. So there is nothing to tune, and an atom may fade away or grow along one path.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.elementary import log_sigmoid, softplus
from ...numerics.moves import log_weights_at, roots_of
from ...numerics.points import over_points
from ...numerics.precision import eps
from ..families.base import Components, with_fields
from ..families.mapping import log_probs
from .forces import expected_totals
from .problem import Problem
from .refill import completed
from .sweep import Chain, staying

# An atom stands still if rounding would spoil its forces by about this share.
MOST_ROUNDING = 1e-3


class MovingAtoms(NamedTuple):
    """The weights and components of the atoms that move; or their momenta, or the forces on
    them."""

    roots: Array
    components: Array


def only(chosen: Array, atoms: MovingAtoms, others: MovingAtoms | None = None) -> MovingAtoms:
    def pick(x: Array, other: Array | float) -> Array:
        return jnp.where(chosen.reshape(-1, *[1] * (x.ndim - 1)), x, other)

    return MovingAtoms(*map(pick, atoms, others or (0.0, 0.0)))


class Marginal:
    """The law of a chain's active atoms, given the others and the points that those hold.

    `log_rate` is the log density of an active atom's log weight, before it meets any point.
    """

    def __init__(self, problem: Problem, chain: Chain, log_rate: Callable[[Array], Array]) -> None:
        self.family: Components = with_fields(problem.family, chain.shared)
        self.y = completed(problem.y, problem.gaps, chain.filled)
        self.on_mesh = problem.on_mesh
        self.active = chain.weights.active
        self.free = ~staying(chain)
        self.log_rate = log_rate
        self.log_inactive = chain.weights.log_inactive + self.family.log_prior_predictive(self.y)
        coordinates = self.family.coordinates()
        assert coordinates is not None
        self.coordinates = coordinates
        statistics = self.coordinates.statistics(self.y)
        self._totals = expected_totals(statistics, self.free, self.log_inactive, self.active)
        roots = roots_of(jnp.where(self.active, chain.weights.logs, 0.0))
        self.start = MovingAtoms(roots, self.coordinates.position(chain.parameters))
        self.moving = self.active & self.movable(self.start)

    def movable(self, atoms: MovingAtoms) -> Array:
        return eps() * self.coordinates.cancellation(atoms.components) ** 2 < MOST_ROUNDING

    def _log_root_density(self, roots: Array, counts: Array | float) -> Array:
        logs = log_weights_at(roots)
        return self.log_rate(logs) + (counts - 0.5) * logs + log_sigmoid(roots / 2)

    def log_terms(self, atoms: MovingAtoms) -> tuple[Array, Array]:
        """The log density's terms for each point and for each atom. Their sum would lose digits."""
        log_weights = log_weights_at(atoms.roots)[:, None]
        parameters = self.coordinates.parameters(atoms.components)

        def mixed(y: Array) -> Array:
            logs = log_weights + log_probs(self.family, parameters, y)
            return jax.nn.logsumexp(jnp.where(self.active[:, None], logs, -jnp.inf), axis=0)

        logs = over_points(mixed, self.y, len(self.active), self.on_mesh)
        logs = jnp.where(self.free, jnp.logaddexp(logs, self.log_inactive), 0.0)
        priors = self._log_root_density(atoms.roots, 0.0) + self.coordinates.log_prior(
            atoms.components
        )
        return logs, jnp.where(self.moving, priors, 0.0)

    def widths(self, roots: Array) -> Array:
        return self.coordinates.widths(softplus(roots / 2) ** 2)

    def forces(self, atoms: MovingAtoms) -> MovingAtoms:
        roots, components = atoms
        totals = self._totals(
            self.coordinates.coefficients(components).at[:, 0].add(log_weights_at(roots))
        )
        on_roots = jax.grad(lambda x: jnp.sum(self._log_root_density(x, totals[:, 0])))(roots)
        on_components = self.widths(roots) * self.coordinates.slopes(components, totals)
        return only(self.moving, MovingAtoms(on_roots, on_components))

    def drifted(self, atoms: MovingAtoms, momenta: MovingAtoms, time: Array) -> MovingAtoms:
        """Move along the momenta for this time. It uses the widths at the weights halfway, so that
        the move can be retraced."""
        velocities = time * self.widths(atoms.roots + time / 2 * momenta.roots) * momenta.components
        return MovingAtoms(
            atoms.roots + time * momenta.roots, self.coordinates.moved(atoms.components, velocities)
        )
