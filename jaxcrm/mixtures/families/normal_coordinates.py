"""The coordinates of Gaussian components, for Hamiltonian steps.

The columns fall into independent blocks. A block's parameters are its map: a triangular matrix M
such that M (1, y) is standard normal. A step V acts from the left, as (1 - V/2)⁻¹ (1 + V/2). So
it moves a component in units of that component's own widths, and -V undoes it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.matrices import lower_inverse
from ...numerics.precision import matmul
from ...numerics.special import HALF_LOG_TWO_PI
from .abilities import BALLAST, Coordinates

# A component's ballast grows by this many points, times the square of a block's size.
BALLAST_BY_SIZE = 3.0


def _with_one(x: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(x[..., :1]), x], axis=-1)


def _square(maps: Array) -> Array:
    """The maps made square, by a first row that keeps the 1 of (1, y)."""
    first = jnp.zeros_like(maps[..., :1, :]).at[..., 0].set(1.0)
    return jnp.concatenate([first, maps], axis=-2)


def _log_diagonal(maps: Array) -> Array:
    return jnp.log(jnp.sum(maps[..., 1:] * np.eye(maps.shape[-2]), axis=-1))


def squares_of(mean: Array, strength: Array | float, scale: Array) -> Array:
    """What a prior adds to each block's sum of the squares of (1, y). `mean` is by block."""
    point = _with_one(mean)
    scale = scale.reshape(*mean.shape, -1)
    return strength * point[..., None] * point[:, None] + jnp.pad(scale, [(0, 0), (1, 0), (1, 0)])


@dataclass
class NormalCoordinates(Coordinates):
    """The `Coordinates` of normal clusters: maps from (1, y) to a standard normal vector.

    Maps have the shape (slots, blocks, size, size + 1). `prior` and `rounding` are, for each block,
    what the prior and one rounding error add to a sum of the squares of (1, y).
    """

    prior: Array
    rounding: Array
    df: Array
    to_maps: Callable[[Any], Array]
    from_maps: Callable[[Array], Any]

    def position(self, parameters: Any) -> Array:
        return self.to_maps(parameters)

    def parameters(self, maps: Array) -> Any:
        return self.from_maps(maps)

    @property
    def _size(self) -> int:
        return self.prior.shape[-1] - 1

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of a square of (1, y) that vary."""
        rows, columns = np.tril_indices(self._size + 1)
        return rows[1:], columns[1:]

    @property
    def _powers(self) -> Array:
        """The power of each entry of a map's diagonal in the prior's density, against the measure
        that steps keep."""
        return self.df - self._size + 2 * np.arange(1, self._size + 1)

    def statistics(self, y: Array) -> Array:
        """A row for each point, which starts with 1. Its log density is linear in that row."""
        points = _with_one(y.reshape(len(y), -1, self._size))
        (rows, columns) = self._pairs
        return _with_one((points[..., rows] * points[..., columns]).reshape(len(y), -1))

    def coefficients(self, maps: Array) -> Array:
        """For each slot, the coefficients of the `statistics` in a point's log density."""
        squares, (rows, columns) = matmul(maps.mT, maps), self._pairs
        constant = jnp.sum(_log_diagonal(maps) - HALF_LOG_TWO_PI, axis=(1, 2))
        constant -= (squares[..., 0, 0].sum(1) + jnp.sum(squares * self.rounding, (1, 2, 3))) / 2
        others = -squares[..., rows, columns] * np.where(rows == columns, 0.5, 1.0)
        return jnp.hstack([constant[:, None], others.reshape(len(maps), -1)])

    def log_prior(self, maps: Array) -> Array:
        squares = jnp.sum(matmul(maps, self.prior) * maps, axis=-1)
        return jnp.sum(self._powers * _log_diagonal(maps) - squares / 2, axis=(1, 2))

    def slopes(self, maps: Array, totals: Array) -> Array:
        """The slope of the log posterior in each entry of a step, given totals of the
        `statistics`."""
        (rows, columns), counts = self._pairs, totals[:, 0, None, None, None]
        places = np.zeros((len(self.prior), self._size + 1, self._size + 1), int)
        entries = np.arange(1, totals.shape[1]).reshape(len(places), -1)
        places[:, rows, columns] = places[:, columns, rows] = entries
        squares = totals[:, places] + counts * self.rounding + self.prior
        diagonal = (counts + self._powers[:, None]) * np.eye(self._size + 1)[1:]
        return diagonal - matmul(matmul(maps, squares), _square(maps).mT)

    def cancellation(self, maps: Array) -> Array:
        """For each slot, about the largest term in the map of one of its points. It is large for a
        component that is far from the origin, or thin in a slanting direction."""
        terms = matmul(jnp.abs(maps), jnp.abs(lower_inverse(_square(maps))))
        return jnp.max(terms, axis=(1, 2, 3))

    def widths(self, counts: Array) -> Array:
        """About the posterior's width in each entry of a step, if the labels were known."""
        size = self._size + 1
        counts = counts + BALLAST + BALLAST_BY_SIZE * self._size**2
        certainties = counts[:, None, None, None] + self.df * (np.arange(size) > 0)
        return certainties**-0.5 * (np.tri(size) / np.sqrt(1 + np.eye(size)))[1:]

    def moved(self, maps: Array, steps: Array) -> Array:
        if self._size == 1:  # a library's call for each block would take most of a step
            shift, stretch = steps[..., :1], steps[..., 1:] / 2
            return ((1 + stretch) * maps + shift * np.array([1, 0])) / (1 - stretch)
        half = jnp.pad(steps / 2, [(0, 0), (0, 0), (1, 0), (0, 0)])
        inverse = lower_inverse(jnp.eye(self._size + 1) - half)[..., 1:, :]
        return 2 * matmul(inverse, _square(maps)) - maps
