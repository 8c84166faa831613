"""Cells that cut each octave of the positive numbers into equal parts. A float64's leading bits
say which cell it is in, so finding that takes no logarithm."""

import numpy as np
from jax import Array, lax

# With 128 cells in an octave, a polynomial of degree 5 fits a smooth function to about 1e-13.
BITS = 7
IN_AN_OCTAVE = 2**BITS
_BELOW = 52 - BITS


def locate(x: Array) -> tuple[Array, Array]:
    """The cell of each x, and its place in that cell, from -1 to 1."""
    bits = lax.bitcast_convert_type(x, np.int64)
    two = np.float64(2).view(np.int64)
    place = lax.bitcast_convert_type(((bits & (2**_BELOW - 1)) << BITS) | two, np.float64) - 3
    return (bits >> _BELOW).astype(np.int32), place


def start_of(cells: Array) -> Array:
    return lax.bitcast_convert_type(cells.astype(np.int64) << _BELOW, np.float64)
