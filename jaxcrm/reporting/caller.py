"""Warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType

# The packages that may stand between the user's line and a warning.
BETWEEN = frozenset({"jaxcrm", "numpyro", "jax", "equinox", "funsor", "sklearn", "contextlib"})


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
