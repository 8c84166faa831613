"""The inverse of a tail at very many positive numbers, by low polynomials on narrow cells.

It pays on a CPU, where each coefficient is a separate load, and where it saves the logarithms on
either side of an inverse.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import control
from ..backend.blocks import draw_rows
from ..backend.compiling import broadcasting
from ..backend.members import in_chunks
from ..backend.platforms import by_platform
from ..backend.unstable import unvmap_any
from . import octaves, variates
from .autodiff import partial_jvp
from .cumulative import value_and_slope
from .elementary import elementwise, log
from .interpolation import evaluate
from .inversion import Curve, panels_for
from .precision import eps, matmul, pick, real
from .rules import chebyshev_rule
from .shared_roots import fit_or_solve

# The table reaches this many octaves down from the largest number.
OCTAVES = 40
# A cell's nodes. Its polynomial is usually right to 1e-13, and must be to TOLERANCE.
NODES, TOLERANCE = 7, 2e-12
# Derivatives come from the function itself, for this many numbers at a time.
AT_A_TIME = 2**19
# From this many numbers on, the table repays its making.
PAYS_FROM = 2**17


class Inverse(NamedTuple):
    """`root(params, x)` is where the tail `curve(params)` equals log x. What is wanted of it is
    `then(params, root)`, a smooth and rising function."""

    root: Callable[[Any, Array], Array]
    curve: Callable[[Any], Curve]
    then: Callable[[Any, Array], Array]

    def at(self, params: Any, x: Array) -> Array:
        return self.then(params, self.root(params, x))


def _by_cells(inverse: Inverse, params: Any, x: Array) -> Array:
    count = OCTAVES * octaves.IN_AN_OCTAVE
    lowest, highest = octaves.locate(jnp.stack([jnp.min(x[..., 0]), jnp.max(x[..., -1])]))[0]
    ends = log(octaves.start_of(jnp.stack([lowest, highest + 1])))
    panels, fit = panels_for(inverse.curve(params), *ends)
    root, then = (functools.partial(part, params) for part in (inverse.root, inverse.then))
    coarse, accurate, solved = fit_or_solve(root, jnp.exp(panels.nodes), fit, x)

    def by_panels(x: Array) -> Array:
        return elementwise(functools.partial(panels.look_up, coarse))(
            elementwise(lambda x: panels.position(log(x)))(x)
        )

    first = highest - (count - 1)
    cells = jnp.maximum(first + jnp.arange(count, dtype=np.int32), lowest)
    places, to_chebyshev, to_powers = chebyshev_rule(NODES)
    start = octaves.start_of(cells)
    end = octaves.start_of(cells + 1)
    roots = by_panels(start[:, None] + (end - start)[:, None] * real((places + 1) / 2))
    values = elementwise(then)(roots)
    # The last Chebyshev term is left out, and so its size is the error.
    level = values[:, 0]
    maps = np.column_stack([to_chebyshev[:, :-1] @ to_powers[:-1, :-1], to_chebyshev[:, -1]])
    powers = matmul(maps.T, (values - level[:, None]).T) + level * (np.arange(NODES) == 0)[:, None]
    rise = jnp.abs(roots[:, -1] - roots[:, 0]) * 2 * octaves.IN_AN_OCTAVE  # for each unit of log x
    allowed = TOLERANCE * jnp.maximum(jnp.abs(roots[:, 0]) / 4, 1.0) + 32 * eps() * rise
    allowed *= value_and_slope(then, roots[:, 0])[1]  # so the tolerance is one on the root
    fine = accurate & jnp.all(jnp.abs(powers[-1]) <= allowed) & (lowest >= first)

    def by_cells(x: Array) -> Array:
        cell, place = octaves.locate(x)
        return evaluate(powers[:-1], jnp.clip(cell - first, 0, count - 1), place)

    def otherwise(x: Array) -> Array:
        return then(jnp.where(accurate, by_panels(x), x))

    return control.cond(unvmap_any(~fine), otherwise, by_cells, solved)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@broadcasting()
def _at_many(inverse: Inverse, params: Any, x: Array) -> Array:
    """`inverse.at(params, x)`, for positive x that rise along their last axis.

    The cells are filled from the usual panels, which serve if the cells cannot meet TOLERANCE.
    """
    return by_platform(functools.partial(_by_cells, inverse), inverse.at, params, x)


@functools.partial(_at_many.defjvp, symbolic_zeros=True)
@broadcasting()
def _(inverse: Inverse, primals: Any, tangents: Any) -> tuple[Array, Array]:
    def in_turns(params: Any, x: Array) -> Array:
        bound = functools.partial(inverse.at, params)
        return in_chunks(bound, x.ravel(), x.size, AT_A_TIME).reshape(x.shape)

    return partial_jvp(functools.partial(by_platform, in_turns, inverse.at), primals, tangents)


def draw_ranked(
    key: Array, inverse: Inverse, params: Any, count: int, shape: variates.Shape
) -> Array:
    """`inverse.at` the first `count` arrivals of a unit Poisson process, for each of `shape`."""

    def arrivals(key: Array, rows: int) -> Array:
        return variates.arrivals(jax.random.split(key)[0], (rows, count))

    # In float32 a second table would double the rounding of the first.
    if pick(count * math.prod(shape) >= PAYS_FROM, False):
        return _at_many(inverse, params, draw_rows(arrivals, key, shape, count))
    return draw_rows(lambda *given: inverse.at(params, arrivals(*given)), key, shape, count)
