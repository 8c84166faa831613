"""Data as people have them, read into float64, or into an error that names the entry."""

from collections.abc import Mapping, ValuesView
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ._arguments import show


class Table(NamedTuple):
    """Numbers, with NaN where one is missing, and the labels along each axis that has any."""

    name: str
    values: np.ndarray
    labels: tuple[Any, ...]

    def entry(self, index: Any) -> str:
        keys = [
            self.labels[axis][i] if axis < len(self.labels) else int(i)
            for axis, i in enumerate(index)
        ]
        return f"{self.name}[{', '.join(show(key) for key in keys)}]"

    def require(self, holds: np.ndarray, wanted: str, remedy: str = "") -> None:
        if not np.all(holds):
            index = tuple(np.argwhere(~holds)[0])
            found = "missing" if np.isnan(self.values[index]) else f"{self.values[index]:.12g}"
            raise ValueError(
                f"{self.entry(index)} is {found}, and must be {wanted}. {remedy}".strip()
            )

    def require_counts(self) -> None:
        x = self.values
        self.require((x >= 0) & (x == np.floor(x)) & (x < np.inf), "a whole number of at least 0")


def read(name: str, data: Any, remedy: str) -> Table:
    """From lists, arrays, pandas objects and mappings. `remedy` is for what holds no numbers."""
    labels, given = tuple(getattr(data, "axes", ())), data
    if isinstance(data, Mapping):
        labels, data = (list(data),), data.values()
    if isinstance(data, ValuesView):
        data = list(data)
    if scipy.sparse.issparse(data):
        data = data.toarray()
    try:
        if hasattr(data, "isna"):  # pandas has several marks for a missing value
            data = np.where(np.asarray(data.isna()), np.nan, np.asarray(data))
        elif np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(float), np.nan)
        values = np.asarray(data)
        if (
            values.dtype.kind in "biuf"
            or values.dtype == object
            and not any(isinstance(x, str) for x in values.flat)
        ):
            return Table(name, values.astype(np.float64), labels)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold numbers, in rows of one length, got {show(given)}. {remedy}")
