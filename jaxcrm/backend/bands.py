"""A few sizes to which arrays are padded, so that nearby sizes share one compiled program."""

from typing import Any

import jax
import numpy as np

# Up to this size, the work that padding adds is small beside a program's fixed costs.
COARSE_UP_TO = 1024


def band(size: int) -> int:
    """The next of 32, 64, 96, 128, 192, 256, 384, ..., and from 1,024 on at most an eighth more."""
    digits = 2 if size <= COARSE_UP_TO else 4
    unit = max(1 << max((size - 1).bit_length() - digits, 0), 32)
    return -(-size // unit) * unit


def rows_of(tree: Any, start: int, size: int) -> Any:
    """So many rows of each array. Copies of the last row stand for those past the end."""
    return jax.tree.map(lambda x: x[np.minimum(np.arange(start, start + size), len(x) - 1)], tree)
