"""Data as people have them, read into float64, or into an error that names the entry."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..checks import show
from .cells import BOOL, NUMBER, NUMBER_AS_TEXT, first_outside, gaps_in, types_in
from .frames import Frame, take_apart


class Table(NamedTuple):
    """Data as a family of components sees them.

    Attributes:
        name: What messages call it.
        values: Of shape (n,) or (n, columns), in float64, with NaN in the gaps.
        labels: The names along each axis that has any.
    """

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
        """The table of these columns. If there is just one, its values have one axis."""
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
        """Raise an error that names the first cell at which `holds` is false."""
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


def numbers_in(name: str, frame: Frame, remedy: str) -> Table:
    """Read a frame that should hold only numbers and gaps. `remedy` ends the error if it does
    not."""
    rows = range(frame.rows) if frame.index is None else frame.index
    labels = (rows, frame.names)[: 1 if frame.flat or frame.names is None else 2]
    labels = () if frame.index is None and len(labels) == 1 else labels
    if isinstance(frame.columns, np.ndarray) and frame.columns.dtype.kind in "biuf":
        values = frame.columns.T.astype(float)
    else:
        values = np.full((frame.rows, len(frame.columns)), np.nan)
        for j, cells in enumerate(frame.columns):
            known = cells[has := ~gaps_in(cells)]
            if not types_in(known) <= {BOOL, NUMBER}:
                odd = first_outside(known, BOOL, NUMBER)
                row = next(
                    i for i, cell in enumerate(cells) if cell is odd or cells.dtype != object
                )
                place = Table(name, values, labels).entry([row, j][: 2 - frame.flat])
                if isinstance(odd, str) and NUMBER_AS_TEXT.fullmatch(odd.strip()):
                    raise TypeError(
                        f"{place} is the text {odd!r}, and must be a number. Convert it."
                    )
                raise TypeError(f"{name} must hold numbers, and {place} is {show(odd)}. {remedy}")
            values[has, j] = known
    return Table(name, values[:, 0] if frame.flat else values, labels)


def read(name: str, data: Any, remedy: str) -> Table:
    return numbers_in(name, take_apart(name, data, may_be_empty=True), remedy)


def read_points(name: str, data: Any) -> Table:
    """Read data that must have a finite number in every cell."""
    table = numbers_in(name, take_apart(name, data), "Encode categories as whole numbers from 0.")
    table.require(np.isfinite(table.values), "a finite number", "Drop that row, or fill it in.")
    return table
