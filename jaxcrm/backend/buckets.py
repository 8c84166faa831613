"""A few sizes to which arrays are padded, so that nearby sizes share one compiled program."""

import math
from typing import Any

import jax
import numpy as np

# Up to this size, the work that padding adds is small beside a program's fixed costs.
COARSE_UP_TO = 1024


def bucket(size: float, digits: int, unit: int = 1) -> int:
    """Round a size up to a multiple of `unit` that has at most `digits` significant binary digits.

    With two digits and a unit of 8, the sizes are 8, 16, 24, 32, 48, 64, 96, ...
    """
    size = math.ceil(size)
    unit = max(1 << max((size - 1).bit_length() - digits, 0), unit)
    return -(-size // unit) * unit


def row_bucket(rows: int) -> int:
    return bucket(rows, 2 if rows <= COARSE_UP_TO else 4, 32)


def level_bucket(slots: float) -> int:
    return bucket(max(slots, 16), 2)


def rows_of(tree: Any, start: int, size: int) -> Any:
    """Take `size` rows of each array from `start`, with copies of the last row past its end."""
    return jax.tree.map(lambda x: x[np.minimum(np.arange(start, start + size), len(x) - 1)], tree)
