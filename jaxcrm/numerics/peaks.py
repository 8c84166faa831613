"""Densities on the line that have one peak, however narrow: their mass, tails and draws."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..backend import control
from . import variates
from .cumulative import OFFSETS, Function, value_and_slope
from .elementary import log
from .precision import eps, nan_unless, pick, real
from .quadrature import Axis, Integral, integrate
from .special import below_peak, log_sum
from .sums import cumsum
from .trapezoid import zoom

# A mode is looked for this far beyond the places where the density may bend.
REACH = 1500.0


def find_mode(log_f: Function, low: Array, high: Array, steps: int) -> tuple[Array, Array]:
    """By bisection, the mode of each density of an array, and its width there, at most 1."""

    def slope(x: Array) -> Array:
        return value_and_slope(log_f, x)[1]

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        rising = lax.stop_gradient(slope(middle)) > 0
        return jnp.where(rising, middle, ends[0]), jnp.where(rising, ends[1], middle)

    mode = control.fori_loop(steps, halve, lax.stop_gradient((low, high)))[0]
    return mode, lax.rsqrt(jnp.fmax(-lax.stop_gradient(value_and_slope(slope, mode)[1]), 1.0))


class Peak(NamedTuple):
    """A log density in x, seen in y = (x - mode) / width."""

    log_f: Function
    mode: Array
    width: Array

    @staticmethod
    def near(log_f: Function, *bends: Array) -> "Peak":
        low, high = (functools.reduce(end, bends) for end in (jnp.minimum, jnp.maximum))
        return Peak(log_f, *find_mode(log_f, low - REACH, high + REACH, pick(44, 32)))

    def log_density(self, y: Array) -> Array:
        # A narrow peak is a difference of large terms, and is closer to normal than their rounding.
        narrow = self.width < pick(3e-4, 1e-2)
        value = self.log_f(self.mode + jnp.where(narrow, 0.0, self.width * y))
        return value - jnp.where(narrow, y * y / 2, 0.0) + jnp.log(self.width)

    def integral(self) -> Integral:
        return integrate(self.log_density, Axis(0.0, 6.0))

    def log_mass(self) -> Array:
        """The log of the density's integral. It is NaN unless it is as accurate as the library
        promises, or as rounding allows."""
        value, error = self.integral()
        terms = jnp.abs(value) + (1 + jnp.abs(self.mode)) / self.width**2
        return nan_unless(error <= value + jnp.log(pick(1e-6, 1e-3) + 16 * eps() * terms), value)

    def edges(self, others: Array) -> Array:
        """Panel edges in y, which include these edges in x."""
        return jnp.sort(jnp.concatenate([real(OFFSETS), (others - self.mode) / self.width]))


def _on_a_grid(log_f: Function, knee: Array, count: int) -> tuple[Array, Array, Function]:
    """Even nodes z that cover the peak, the log density in z there, and the map back from z."""
    grid = zoom(log_f, knee, 2.0, pick(30.0, 18.0))
    return grid.nodes(count), grid.values(log_f, count), lambda z: grid.point(z)[0]


def log_mean(log_g: Function, log_f: Function, knee: Array) -> Array:
    """log E g under the density exp(log_f), whose sharp edge, if any, is at `knee`."""
    z, logs, point = _on_a_grid(log_f, knee, 128)
    logs -= lax.stop_gradient(jnp.max(logs))
    return log_sum(logs + log_g(point(z))) - log_sum(logs)


def sample_peak(key: Array, log_f: Function, knee: Array, shape: variates.Shape) -> Array:
    """Draws from a histogram of such a density, so fine that moments are off by about 1e-5."""
    z, logs, point = _on_a_grid(log_f, knee, 1024)
    heights = below_peak(logs)[1]
    below = jnp.pad(cumsum(heights[1:] + heights[:-1]), (1, 0))
    draws = jnp.interp(below[-1] * variates.uniform(key, (math.prod(shape),)), below, z)
    return point(draws).reshape(shape)


def draw_from_peak(key: Array, log_f: Function, knee: Array, nodes: int) -> Array:
    """One of the nodes of `integrate_peak`, in proportion to its term. The mean of any smooth
    function of it is that under the density exp(log_f)."""
    grid = zoom(log_f, knee, 2.0, pick(22.0, 15.0))
    chosen = jnp.argmax(grid.values(log_f, nodes) - log(variates.exponential(key, (nodes,))))
    return grid.point(grid.nodes(nodes)[chosen])[0]
