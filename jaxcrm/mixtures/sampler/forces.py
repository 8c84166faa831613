"""Each atom's expected total of the points' statistics, from which the forces on it follow."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ...numerics.points import over_active_slots
from ...numerics.precision import matmul

# Chances are in units of 2^HEADROOM times the inactive atoms', so float32 has room on both sides.
HEADROOM = 60
# A chance stays between these powers of 2, so that neither it nor a sum of them leaves float32.
LEAST, MOST = -100.0, 120.0


def expected_totals(
    statistics: Array, free: Array, log_inactive: Array, active: Array
) -> Callable[[Array], Array]:
    """The totals, as a function of each slot's coefficients.

    The product of those with a point's statistics is its log chance of being in the slot. A free
    point is shared among the atoms by its chances.
    """
    rows = jnp.hstack([statistics, -HEADROOM * math.log(2) - log_inactive[:, None]])
    columns = rows.T / math.log(2)
    rows = jnp.where(free[:, None], rows, 0.0)

    def of_slots(coefficients: Array) -> Array:
        powers = matmul(coefficients, columns)
        chances = jnp.exp2(jnp.where(powers > LEAST, jnp.minimum(powers, MOST), LEAST))
        scales = 1 / (matmul(jnp.ones(len(chances)), chances) + 2.0**-HEADROOM)
        return matmul(chances * scales, rows)

    def totals(coefficients: Array) -> Array:
        absent = jnp.zeros(coefficients.shape[1]).at[0].set(-1e30)
        present = jnp.where(active[:, None], coefficients, absent)
        whole = jnp.hstack([present, jnp.ones((len(active), 1))])
        return over_active_slots(of_slots, whole, active)[:, :-1]

    return totals
