"""Importance-sampling proposals on the line, shaped by a pilot look at the integrand.

A proposal is held fixed under differentiation, and affects only the variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import variates
from .cumulative import Function
from .precision import real
from .quadrature import Axis
from .sums import cumsum, leading
from .trapezoid import REACH, Grid, zoom

# Across a cell the integrand then changes by under about e, so the weights vary little.
CELLS = 48
# The table covers the integrand down to exp(-DEPTH) of its peak.
DEPTH = 12.0
# This share of the draws goes to the two cells that cover the rest of the line.
DEFENSIVE = 0.02


class Histogram(NamedTuple):
    """A density that is constant in a grid's z between `edges`."""

    grid: Grid
    edges: Array
    chances: Array

    def quantile(self, u: Array, within: Array | float = 0.5) -> tuple[Array, Array]:
        """A point in the cell that holds each quantile, and the log density there."""
        cell = leading(u[..., None] > cumsum(self.chances)[:-1])
        widths = jnp.diff(self.edges)
        x, log_slope = self.grid.point(self.edges[cell] + within * widths[cell])
        return x, jnp.log(self.chances / widths)[cell] - log_slope

    def sample(self, key: Array, shape: variates.Shape) -> tuple[Array, Array]:
        return self.quantile(*variates.uniform(key, (2, *shape)))


def _histogram(grid: Grid, values: Array, defensive: float) -> Histogram:
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    shares = jax.nn.softmax(jnp.maximum(jnp.maximum(values[1:], values[:-1]), -1e30))
    chances = (1 - 2 * defensive) * shares + defensive / CELLS
    edges = jnp.pad(grid.nodes(CELLS + 1), 1)
    edges = edges.at[0].set(jnp.minimum(edges[1] - 1, -REACH))
    edges = edges.at[-1].set(jnp.maximum(edges[-2] + 1, REACH))
    chances = jnp.pad(chances, 1, constant_values=defensive / 2)
    return lax.stop_gradient(Histogram(grid, edges, chances))


def fitted(log_f: Function, axis: Axis, defensive: float = DEFENSIVE) -> Histogram:
    """A proposal close to exp(log_f), which has one peak or plateau."""
    grid = zoom(log_f, *axis, DEPTH)
    return _histogram(grid, grid.values(log_f, CELLS + 1), defensive)


def _around(axis: Axis) -> Grid:
    """A grid that reaches 100 widths to either side of a hint."""
    return Grid(real(axis.centre), real(axis.width) / 2, real(-6.0), real(12.0))


def broad(axis: Axis) -> Histogram:
    """A heavy-tailed proposal around a hint, for when a pilot would cost more than it saves."""
    return _histogram(_around(axis), real(-np.abs(np.linspace(-6, 6, CELLS + 1))), DEFENSIVE)
