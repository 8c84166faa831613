"""Piecewise polynomials through Chebyshev nodes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cumulative import Function
from .precision import matmul, nan_unless, pick, real
from .rules import chebyshev_rule


def fit(values: Array) -> tuple[Array, Array]:
    """Coefficients (degree, panel) and each panel's error, from (panel, node) values."""
    _, to_chebyshev, to_powers = chebyshev_rule(values.shape[-1])
    level = values[:, :1]  # taken out first, so that its rounding does not enter the higher terms
    series = matmul(values - level, to_chebyshev)
    powers = matmul(series, to_powers).at[:, :1].add(level)
    return powers.T, jnp.abs(series[:, -1]) + jnp.abs(series[:, -2]) / 10


def evaluate(powers: Array, panel: Array, z: Array) -> Array:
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
