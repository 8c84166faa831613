"""Each atom's expected total of the points' statistics, from which the forces on it follow."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.elementary import rough_exp2
from ...backend.platforms import by_platform
from ...backend.precision import matmul

# Chances are in units of 2^HEADROOM times the inactive atoms', so float32 has room on both sides.
HEADROOM = 60
# A CPU skips the empty slots, by working on the least of these shares that holds the active ones.
SHARES = np.array([2, 3, 4, 5, 6, 7, 9, 12]) / 12


def expected_totals(
    statistics: Array, free: Array, log_inactive: Array, active: Array
) -> Callable[[Array], Array]:
    """A function of each slot's coefficients, whose product with a point's statistics is its log
    chance. A free point is shared among the atoms by those. The result is good to 0.3%."""
    slots, order = len(active), jnp.argsort(~active)
    rows = jnp.hstack([statistics, -HEADROOM * math.log(2) - log_inactive[:, None]])
    columns, rows = rows.T / math.log(2), jnp.where(free[:, None], rows, 0.0)

    def of_first(count: int, coefficients: Array) -> Array:
        chances = rough_exp2(matmul(coefficients[:count], columns))
        scales = 1 / (matmul(jnp.ones(count), chances) + 2.0**-HEADROOM)
        return jnp.pad(matmul(chances * scales, rows), [(0, slots - count), (0, 0)])

    def of_active(coefficients: Array) -> Array:
        counts = np.unique(np.ceil(slots * SHARES).astype(np.int32))
        ways = [functools.partial(of_first, int(count)) for count in counts]
        totals = lax.switch(jnp.sum(counts < jnp.sum(active)), ways, coefficients[order])
        return totals[jnp.argsort(order)]

    def totals(coefficients: Array) -> Array:
        absent = jnp.zeros(coefficients.shape[1]).at[0].set(-1e30)
        whole = jnp.hstack([jnp.where(active[:, None], coefficients, absent), jnp.ones((slots, 1))])
        return by_platform(of_active, functools.partial(of_first, slots), whole)[:, :-1]

    return totals
