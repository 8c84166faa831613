"""The coordinate x in which all numerics run: log θ, or logit(θ / upper) for bounded weights.

Every rate measure is smooth in x, and close to an exponential at both ends of the line.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.elementary import log1mexp, log_sigmoid, softplus
from ..numerics.precision import real, tiny

# The coordinate that stands for "above every weight".
BEYOND = 1e18


def to_log_weight(x: Array, upper: float) -> Array:
    return x if upper == math.inf else math.log(upper) + log_sigmoid(x)


def from_log_weight(log_weight: Array, upper: float) -> Array:
    """The coordinate of a weight. One at or above `upper` counts as the nearest one below."""
    if upper == math.inf:
        return log_weight
    relative = jnp.minimum(log_weight - math.log(upper), -tiny())
    return relative - log1mexp(relative)


def log_stretch(x: Array, upper: float) -> Array:
    """log(d log θ / dx)."""
    return jnp.zeros_like(x) if upper == math.inf else -softplus(x)


def audit_grid(knee: Array) -> Array:
    """Where a condition on a density is checked: finely near its knee, and far to each side."""
    far = 20 * 1.3 ** np.arange(1, 25)
    return knee + real(np.concatenate([-far[::-1], np.arange(-20, 20, 0.05), far]))
