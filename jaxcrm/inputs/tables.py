"""Data as people have them, read into float64, or into an error that names the entry."""

from collections import Counter
from collections.abc import Mapping, Sequence, ValuesView
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .arguments import show
from .caller import warn
from .columns import NUMBER


class Table(NamedTuple):
    """Numbers, with NaN where one is missing, and the labels along each axis that has any."""

    name: str
    values: np.ndarray
    labels: tuple[Any, ...]

    @property
    def rows(self) -> np.ndarray:
        """The values, with two axes."""
        return self.values.reshape(len(self.values), -1)

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    def only(self, columns: Sequence[int]) -> "Table":
        """Some of the columns. One alone has no axis of its own."""
        names = self.labels[1] if len(self.labels) > 1 else range(self.rows.shape[1])
        if len(columns) == 1:
            name = f"{self.name}[{show(names[columns[0]])}]"
            return Table(name, self.rows[:, columns[0]], self.labels[:1])
        labels = (self.labels[0], [names[j] for j in columns]) if self.labels else ()
        return Table(self.name, self.rows[:, columns], labels)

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

    def require_counts(self, gaps: bool = False) -> None:
        x = self.values
        whole = (x >= 0) & (x == np.floor(x)) & (x < np.inf)
        self.require(whole | gaps & np.isnan(x), "a whole number of at least 0")


def read(name: str, data: Any, remedy: str, labels: tuple[Any, ...] = ()) -> Table:
    """From lists, arrays, pandas objects and mappings. `remedy` is for what holds no numbers."""
    if scipy.sparse.issparse(data):  # one kind is a dict too
        data = data.toarray()
    labels, given = labels or tuple(getattr(data, "axes", ())), data
    if isinstance(data, Mapping):
        labels, data = (list(data),), data.values()
    if isinstance(data, ValuesView):
        data = list(data)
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
    with suppress(ValueError):
        for index, cell in np.ndenumerate(np.array(data, object)):
            if isinstance(cell, str) and NUMBER.fullmatch(cell.strip()):
                place = Table(name, np.zeros(0), labels).entry(index)
                raise TypeError(f"{place} is the text {cell!r}, and must be a number. Convert it.")
    raise TypeError(f"{name} must hold numbers, in rows of one length, got {show(given)}. {remedy}")


def warn_if_histogram(name: str, data: Any) -> None:
    """A mapping from 1, 2, 3, ... whose first value is the largest seldom has species as keys."""
    if not isinstance(data, Mapping) or isinstance(data, Counter) or len(data) < 2:
        return
    numeric = all(isinstance(x, Real) for pair in data.items() for x in pair)
    if numeric and min(data) == 1 and 2 in data and data[1] == max(data.values()) > len(data):
        warn(
            f"{name} is read as the counts of {len(data)} species, but looks like a histogram. For "
            "the numbers of species that have each count, use species.fit(histogram=...)."
        )


def read_points(name: str, data: Any) -> Table:
    """A complete row for each point."""
    table = read(name, data, "Encode categories as whole numbers from 0.")
    if (x := table.values).ndim not in (1, 2) or not x.size:
        raise ValueError(
            f"{name} must have the shape (n,) or (n, columns) and not be empty, got {x.shape}."
        )
    table.require(np.isfinite(x), "a finite number", "Drop that row, or fill it in.")
    return table
