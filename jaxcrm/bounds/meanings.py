"""What B measures, and so how it bounds the total-variation error."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.elementary import log1mexp


class Meaning(NamedTuple):
    """How one kind of B bounds the error.

    `error(log B, n)` is the bound, and `log_target(error, n)` its inverse. Under a hyperprior whose
    mean B has the log `typical`, no B that matters has a log above `log_ceiling(typical, n)`.
    """

    error: Callable[[Array, Array], Array]
    log_target: Callable[[float, Any], Any]
    log_ceiling: Callable[[float, float], float] = lambda typical, n: 0.0


def _any_of_n(log_share: Array, n: Array) -> Array:
    certain = log_share >= 0
    error = -jnp.expm1(n * log1mexp(jnp.where(certain, -1.0, log_share)))
    return jnp.where(certain, n > 0, error)


# The mean number of traits that are missed. The error is 1 - exp(-B).
TRAITS = Meaning(
    lambda log_bound, n: -jnp.expm1(-jnp.exp(log_bound)),
    lambda error, n: math.log(-math.log1p(-error)),
    lambda typical, n: max(typical, 0.0) + math.log1p(n),
)
# The mean share of the mass that is dropped, whatever n. The error is 1 - (1 - B)^n.
SHARE = Meaning(
    _any_of_n, lambda error, n: np.log(-np.expm1(math.log1p(-error) / np.maximum(n, 1e-300)))
)
# A bound on the error itself, as for weights that carry the dropped mass.
DISTANCE = Meaning(
    lambda log_bound, n: jnp.exp(jnp.minimum(log_bound, 0.0)), lambda error, n: math.log(error)
)
