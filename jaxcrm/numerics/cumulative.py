"""Tail integrals of a smooth density on the line, to relative accuracy however small they are.

The line is cut at fixed edges around the density's knees. Between and beyond the knees the density
is close to an exponential, so one Gauss-Legendre rule, shortened to where the mass is, resolves a
panel of any width. There are no loops, and derivatives of every order work in both modes.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .precision import pick, real
from .rules import gauss_legendre
from .special import log_add, log_sum
from .sums import leading

Function = Callable[[Array], Array]

# Panels widen away from a knee. At 40 its effect, about exp(-40), is below rounding.
_SIDE = np.array([1, 2, 3, 4.5, 6.5, 9, 13, 19, 28, 40])
OFFSETS = np.concatenate([-_SIDE[::-1], [0.0], _SIDE])
# A density of unknown shape gets finer panels, further out.
_FINE_SIDE = np.concatenate(
    [np.arange(1, 24) / 3, 8 * 1.2 ** np.arange(9), 40 * 2.0 ** np.arange(13)]
)
FINE_OFFSETS = np.concatenate([-_FINE_SIDE[::-1], [0.0], _FINE_SIDE])
# Stands for the infinite end of an outer panel.
FAR = 1e30
# In float64 a tail is integrated down to exp(-DEPTH) of its density, and so is that accurate.
DEPTH = 29.0


def with_knee(edges: Array, knee: Array) -> Array:
    """Add the panels that a further knee needs."""
    return jnp.sort(jnp.concatenate([edges, lax.stop_gradient(knee) + real(OFFSETS)]))


def value_and_slope(function: Function, x: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def _slope(log_f: Function, x: Array) -> Array:
    return lax.stop_gradient(value_and_slope(log_f, lax.stop_gradient(x))[1])


def _panel(
    log_f: Function,
    low: Array,
    high: Array,
    low_slope: Array,
    high_slope: Array,
    shared: bool = False,
) -> Array:
    # A panel that every point shares can afford full precision, which a flat tail's inverse needs.
    size, depth = pick((20, 36.0) if shared else (16, DEPTH), (10, 17.0))
    nodes, weights = gauss_legendre(size)
    rising = high_slope > 0
    steepness = jnp.where(rising, high_slope, -low_slope)
    length = jnp.maximum(high - low, 1 / FAR)
    cut = steepness * length > depth
    length = jnp.where(cut, depth / jnp.where(cut, steepness, 1.0), length)
    start = jnp.where(rising, high, low)
    step = jnp.where(rising, -length, length)
    return jnp.log(length) + log_sum(log_f(start[..., None] + step[..., None] * nodes), weights)


def log_panels(log_f: Function, edges: Array) -> Array:
    """The log integrals below the first edge, between neighbouring edges, and above the last."""
    slopes = _slope(log_f, edges)
    far = real(np.array([FAR]))
    flat = real(np.zeros(1))
    return _panel(
        log_f,
        jnp.concatenate([-far, edges]),
        jnp.concatenate([edges, far]),
        jnp.concatenate([flat, slopes]),
        jnp.concatenate([slopes, flat]),
        shared=True,
    )


def log_total(log_f: Function, edges: Array) -> Array:
    """log ∫ exp(log_f) over the whole line."""
    return log_sum(log_panels(log_f, edges))


def resolves(log_f: Function, edges: Array) -> Array:
    """Whether halving the inner panels leaves every upper tail unchanged."""
    middles = (edges[1:] + edges[:-1]) / 2
    halved = jnp.append(jnp.stack([edges[:-1], middles], axis=-1).ravel(), edges[-1])
    coarse = _suffix_sums(log_panels(log_f, edges))
    fine = _suffix_sums(log_panels(log_f, halved))
    gap = jnp.abs(coarse[1:] - fine[1::2])
    # At a jump, the error of a tail can be tens of times this gap.
    return jnp.all(gap <= pick(1e-7, 5e-5) * jnp.maximum(1.0, jnp.abs(coarse[1:])))


def _suffix_sums(logs: Array) -> Array:
    later = np.triu(np.ones((len(logs), len(logs)), bool))
    return log_sum(jnp.where(later, logs, -jnp.inf))


class Tails:
    """The log integrals of exp(log_f) above and below any point. Pass the `table` of an earlier one
    to save computing it again."""

    def __init__(self, log_f: Function, edges: Array, table: Sequence[Array] = ()) -> None:
        self.log_f, self.edges = log_f, lax.stop_gradient(edges)
        self.table = table or self._tabulated()
        self.above_edges, self.below_edges, self._slopes = self.table
        self._ends = jnp.pad(self.edges, 1, constant_values=(-FAR, FAR))

    def _panels(self) -> Array:
        return log_panels(self.log_f, self.edges)

    def _tabulated(self) -> Sequence[Array]:
        panels = self._panels()
        above = _suffix_sums(panels[1:])
        below = _suffix_sums(panels[-2::-1])[::-1]
        return above, below, jnp.pad(_slope(self.log_f, self.edges), 1)

    # Each side is a panel from x to the next edge, and the rest. That edge lies strictly beyond x,
    # so that the panel's length and derivative never vanish.

    def _side_above(self, x: Array, slope: Array) -> tuple[Array, ...]:
        index = leading(x[..., None] + 1e-3 >= self.edges)
        rest = jnp.append(self.above_edges, -FAR)[index]
        return x, self._ends[index + 1], slope, self._slopes[index + 1], rest

    def _side_below(self, x: Array, slope: Array) -> tuple[Array, ...]:
        index = leading(x[..., None] - 1e-3 > self.edges)
        rest = jnp.append(-FAR, self.below_edges)[index]
        return self._ends[index], x, self._slopes[index], slope, rest

    def _integrate(self, side: Sequence[Array]) -> Array:
        low, high, low_slope, high_slope, rest = side
        return log_add(_panel(self.log_f, low, high, low_slope, high_slope), rest)

    def above(self, x: Array) -> Array:
        return self._integrate(self._side_above(x, _slope(self.log_f, x)))

    def below(self, x: Array) -> Array:
        return self._integrate(self._side_below(x, _slope(self.log_f, x)))

    def both(self, x: Array) -> Array:
        """`above` and `below`, stacked. The density is compiled once for the two."""
        slope = _slope(self.log_f, x)
        pairs = zip(self._side_above(x, slope), self._side_below(x, slope), strict=True)
        return self._integrate([jnp.stack(pair) for pair in pairs])


class SlowTails(Tails):
    """`Tails` of a density that may be almost flat below the first edge, where it is exponential.

    Nodes there would lie 1 / slope away, where a log density such as x - d·x has lost its digits.
    """

    def _panels(self) -> Array:
        value, slope = value_and_slope(self.log_f, self.edges[:1])
        return jnp.concatenate([value - jnp.log(slope), super()._panels()[1:]])
