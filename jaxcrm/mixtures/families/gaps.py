"""What families share in handling missing cells."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend import control
from ...numerics import variates
from ...numerics.elementary import log
from ...numerics.precision import matmul
from ...numerics.special import HALF_LOG_TWO_PI
from .abilities import Completion
from .units import some_rows

# Distances to the sampled rows are found for this many rows at a time.
ROWS_AT_A_TIME = 2000


def from_neighbours(y: np.ndarray) -> np.ndarray:
    """A first guess at each gap: the cell of the nearest row that has one."""
    gaps = np.isnan(y)
    if not gaps.any():
        return y
    spread = np.nanstd(y, axis=0)
    z = np.nan_to_num((y - np.nanmean(y, axis=0)) / np.where(spread > 0, spread, 1))
    donors = some_rows(np.arange(len(y)))
    known = 1.0 * ~gaps
    filled = y.copy()
    needy = np.flatnonzero(gaps.any(1))
    other = z[donors].T
    has = known[donors].T
    for rows in np.array_split(needy, -(-len(needy) // ROWS_AT_A_TIME)):
        squares = z[rows] ** 2 @ has - 2 * z[rows] @ other + known[rows] @ other**2
        distances = (squares + 1) / (known[rows] @ has + 0.5)  # a mean over the cells in both
        for j in np.flatnonzero(gaps[rows].any(0)):
            missing = gaps[rows, j]
            nearest = np.where(has[j] > 0, distances[missing], np.inf).argmin(1)
            filled[rows[missing], j] = y[donors[nearest], j]
    # Of a nearly empty column, the sampled rows may have no cell.
    return np.where(np.isnan(filled), np.nanquantile(y, 0.5, axis=0, method="lower"), filled)


def poisson_counts(key: Array, means: Array) -> Array:
    """Draw Poisson counts, as real numbers. A count that is too large for an integer is its mean,
    to five digits."""
    counts = variates.poisson(key, means)
    return jnp.where(counts < 0, jnp.round(means), counts)


def places_of_gaps(gaps: np.ndarray) -> np.ndarray:
    """Each row's missing columns, padded with the number of columns."""
    most = max(int(gaps.sum(1).max()), 1)
    places = np.argsort(~gaps, axis=1, kind="stable")[:, :most]
    return np.where(np.take_along_axis(gaps, places, 1), places, gaps.shape[1]).astype(np.int32)


class Projection(NamedTuple):
    """What is left of each point's normal density once its gaps are integrated out. `shift` and
    `scatter` are the mean and the noise of the change in each gap."""

    squares: Array
    log_volume: Array
    shift: Array
    scatter: Array


def project_out(residuals: Array, directions: Array, present: Array, normals: Array) -> Projection:
    """Integrate a standard normal density at residuals + directions @ change over the change.

    The shapes are (size, points), (gaps, size, points), and twice (gaps, points). Gram-Schmidt
    keeps the digits that a Gram matrix would lose to near-duplicate columns.
    """
    count, size, points = directions.shape
    # Below each vector ride the changes that make it up. The residuals are the last vector.
    riders = jnp.broadcast_to(jnp.eye(count + 1, count)[..., None], (count + 1, count, points))
    vectors = jnp.concatenate([jnp.concatenate([directions, residuals[None]]), riders], axis=1)

    def step(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, log_volume, scatter = state
        vector = vectors[index]
        square = jnp.where(present[index], jnp.sum(vector[:size] ** 2, axis=0), 1.0)
        unit = jnp.where(present[index], vector / jnp.sqrt(square), 0.0)
        vectors -= jnp.sum(vectors[:, :size] * unit[:size], axis=1, keepdims=True) * unit
        return vectors, log_volume + log(square) / 2, scatter + normals[index] * unit[size:]

    start = vectors, jnp.zeros(points), jnp.zeros((count, points))
    vectors, log_volume, scatter = control.fori_loop(count, step, start)
    return Projection(jnp.sum(vectors[-1, :size] ** 2, 0), log_volume, vectors[-1, size:], scatter)


class Normals(NamedTuple):
    """Normal laws by slot: whiteners @ y - offsets is standard, and the peaks have these logs.

    A point's column j is missing along axes[:, j]. `places` is from `places_of_gaps`.
    """

    whiteners: Array
    offsets: Array
    log_heights: Array

    def project(
        self, axes: Array, slots: Array, y: Array, places: Array, noise: Array
    ) -> Projection:
        residuals = jnp.sum(self.whiteners[slots] * y[:, None], axis=-1) - self.offsets[slots]
        by_column = matmul(self.whiteners, axes).mT[slots[:, None], places % len(axes)]
        directions = jnp.transpose(by_column, (1, 2, 0))
        return project_out(residuals.T, directions, len(axes) > places.T, noise.T)

    def given_cells(
        self, key: Array, axes: Array, slots: Array, y: Array, places: Array
    ) -> Completion:
        noise = variates.normal_from(variates.uniform(key, places.shape))
        found = self.project(axes, slots, y, places, noise)
        size = len(axes)
        logs = self.log_heights[slots] + HALF_LOG_TWO_PI * jnp.sum(places < size, axis=-1)
        along = axes.T[places % size]
        shift, scatter = (jnp.sum(x.T[..., None] * along, axis=1) for x in found[2:])
        return Completion(
            logs - found.log_volume - found.squares / 2, y + shift, y + shift + scatter
        )
