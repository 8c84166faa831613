"""Piecewise polynomials through Chebyshev nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cumulative import Function
from .precision import matmul, nan_unless, pick, real
from .quadrature import Axis
from .rules import chebyshev_rule
from .trapezoid import zoom

Coefficients = Array | tuple[Array, ...]


def fit(values: Array) -> tuple[Array, Array]:
    """Coefficients (degree, panel) and each panel's error, from (panel, node) values."""
    _, to_chebyshev, to_powers = chebyshev_rule(values.shape[-1])
    level = values[:, :1]  # taken out first, so that its rounding does not enter the higher terms
    series = matmul(values - level, to_chebyshev)
    powers = matmul(series, to_powers).at[:, :1].add(level)
    return powers.T, jnp.abs(series[:, -1]) + jnp.abs(series[:, -2]) / 10


def evaluate(powers: Coefficients, panel: Array, z: Array) -> Array:
    """The polynomial of each `panel`, at z in [-1, 1]. Panels must be in range."""
    total = jnp.zeros_like(z)
    for row in powers[::-1]:
        total = total * z + row.at[panel].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return total


# Panels are even in q = z / (1 + |z| / EASE), with z = asinh(x / 2). That is 0.4 wide at the knee,
# and the last of `SIDE` panels ends near 4e15.
EASE, STEP, SIDE = 12.0, 0.2, 45


def tabulate(function: Function, knee: Array) -> Function:
    """A cheap stand-in for a costly function that is smooth, and featureless far from `knee`.

    Its values are NaN if the table cannot resolve the function.
    """
    knee = lax.stop_gradient(knee)
    q = STEP * (np.arange(-SIDE, SIDE)[:, None] + (chebyshev_rule(pick(14, 9))[0] + 1) / 2)
    offsets = 2 * np.sinh(q / (1 - np.abs(q) / EASE))
    values = function(knee + real(offsets.ravel())).reshape(q.shape)
    powers, errors = fit(values)
    allowed = pick(1e-7, 1e-4) * jnp.maximum(jnp.max(jnp.abs(values), axis=-1), 1.0)
    powers = nan_unless(
        jnp.all((errors <= allowed) | (np.abs(offsets[:, 0]) > pick(1e6, 1e4))), powers
    )

    def table(x: Array) -> Array:
        z = jnp.arcsinh((x - knee) / 2)
        position = jnp.clip(z / (1 + jnp.abs(z) / EASE) / STEP, -SIDE, SIDE)
        panel = jnp.clip(jnp.floor(position).astype(jnp.int32), -SIDE, SIDE - 1)
        return evaluate(powers, panel + SIDE, 2 * (position - panel) - 1)

    return table


# A `Surrogate` covers an integrand down to exp(-DEPTH) of its peak, in this many panels.
DEPTH, PANELS = 25.0, 96


class Surrogate:
    """A cheap stand-in for a costly factor of an integrand, which is known roughly.

    It is -inf where the integrand is negligible, and NaN if the table's error is not. It passes
    through `values` at `points`, which increase.
    """

    def __init__(self, log_factor: Function, log_integrand: Function, axis: Axis) -> None:
        self.grid = grid = zoom(log_integrand, *axis, DEPTH)
        steps = np.arange(PANELS)[:, None] + (chebyshev_rule(6)[0] + 1) / 2
        z = grid.low + grid.span * real(steps / PANELS)
        self.points = grid.point(z.ravel())[0]
        self.values = log_factor(self.points)
        values = self.values.reshape(z.shape)
        powers, errors = fit(jnp.maximum(values, -1e20))
        middles, log_slopes = grid.point(z.mean(-1))
        logs = jnp.nan_to_num(log_integrand(middles), nan=-jnp.inf) + log_slopes
        errors /= jnp.maximum(jnp.abs(values[:, 0]), 1.0)
        self.powers = nan_unless(jnp.sum(jax.nn.softmax(logs) * errors) < pick(1e-4, 1e-3), powers)

    def __call__(self, x: Array) -> Array:
        centre, width, low, span = self.grid
        position = (jnp.arcsinh((x - centre) / width) - low) / (span / PANELS)
        inside = (position >= 0) & (position < PANELS)
        position = jnp.where(inside, position, 0.0)
        panel = position.astype(jnp.int32)
        return jnp.where(inside, evaluate(self.powers, panel, 2 * (position - panel) - 1), -jnp.inf)
