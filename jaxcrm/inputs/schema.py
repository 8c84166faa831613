"""A table's columns, known by name: users' objects in, arrays of numbers out, and back."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arguments import show
from .caller import warn
from .columns import CATEGORY, REAL, Column, gaps_in
from .frames import ARRAY, DICT, Columns, Frame, put_together, take_apart, with_cells
from .tables import Table

# From this many rows on, a column that counts them is no accident.
FEWEST_COUNTED = 10


def places_of(argument: str, wanted: Any, names: Sequence[Any]) -> tuple[int, ...]:
    """Of one name, or of a tuple or list of them. The columns of an array are named 0, 1, ..."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    keys = (
        list(wanted)
        if several and not (isinstance(wanted, tuple) and wanted in names)
        else [wanted]
    )
    if not keys or (unknown := [key for key in keys if key not in names]):
        raise ValueError(
            f"{argument} must name columns of y, got {show(unknown[0] if keys else wanted)}. They "
            f"are {show(list(names))}."
        )
    return tuple(names.index(key) for key in keys)


def names_of(frame: Frame) -> tuple[Any, ...]:
    return frame.names or tuple(range(len(frame.columns)))


def _title(argument: str, frame: Frame, place: int) -> str:
    if frame.flat and frame.names is None:
        return argument
    return f"The column {show(names_of(frame)[place])} of {argument}"


class Rows(NamedTuple):
    """New rows as numbers, and where each of the schema's columns is in the user's frame.

    A row's log density is that of its numbers, plus its `log_jacobian`.
    """

    table: Table
    log_jacobian: np.ndarray
    frame: Frame
    order: tuple[int, ...]


class Schema(NamedTuple):
    """`unused` has the places of the columns that were empty, which a `Table` leaves out.

    `ignored` has the names of other columns that new rows may have.
    """

    columns: tuple[Column, ...]
    named: bool = False
    flat: bool = False
    kind: str = ARRAY
    unused: tuple[int, ...] = ()
    ignored: tuple[Any, ...] = ()

    @staticmethod
    def plain(table: Table) -> "Schema":
        """That of real numbers, with the table's own names if it has any."""
        names = list(table.labels[1]) if len(table.labels) > 1 else range(table.rows.shape[1])
        columns, named = tuple(map(Column, names)), len(table.labels) > 1
        return Schema(columns, named, table.values.ndim == 1, DICT if named else ARRAY)

    @staticmethod
    def of(frame: Frame, wanted: Mapping[int, str], log_scale: Any, copies: float) -> "Schema":
        """`wanted` has the kind of column that the user's families need, by place."""
        names, columns, unused = names_of(frame), [], []
        for j, cells in enumerate(frame.columns):
            title = _title("y", frame, j)
            if gaps_in(cells).all():
                unused.append(j)
                columns.append(Column(names[j]))
                continue
            columns.append(
                Column.of(names[j], title, cells, wanted.get(j), j in frame.declared, copies)
            )
            counted = columns[-1].kind == REAL and cells.dtype != object and copies == 1
            if counted and len(names) > 1 and _counts_rows(cells):
                warn(f"{title} counts the rows, and is fitted as real numbers. Leave an index out.")
        levels = list(getattr(frame.index, "names", ()))
        if len(names) == 1 and not frame.flat and len(levels) > 1 and not any(levels):
            warn(
                "y has one column, and an index of several levels with no names. If its file "
                "starts with a title, read it with skiprows=."
            )
        if len(unused) == len(names):
            raise ValueError("y has no cell that is not missing.")
        for j in unused:
            warn(
                f"{_title('y', frame, j)} is empty. It is left out, and its gaps are never filled."
            )
        real = [j for j, column in enumerate(columns) if column.kind == REAL]
        logs = (
            real if log_scale is True else [] if log_scale is None or log_scale is False else None
        )
        for j in places_of("log_scale", log_scale, names) if logs is None else logs:
            if j not in real:
                raise ValueError(f"log_scale must name real columns, got {show(names[j])}.")
            columns[j] = columns[j]._replace(log=True)
        return Schema(
            tuple(columns), frame.names is not None, frame.flat, frame.kind, tuple(unused)
        )

    @property
    def used(self) -> list[int]:
        return [j for j in range(len(self.columns)) if j not in self.unused]

    @property
    def fitted(self) -> list[Column]:
        return [self.columns[j] for j in self.used]

    def _order(self, argument: str, frame: Frame) -> tuple[int, ...]:
        own, size = [column.name for column in self.columns], len(self.columns)
        by_name = self.named and frame.names is not None and not (self.flat and frame.flat)
        if by_name and {*own} & {*(names := names_of(frame))}:
            if {*own} != {*names} - {*self.ignored}:
                lacks, extra = (
                    [x for x in own if x not in names],
                    [x for x in names if x not in own],
                )
                raise ValueError(
                    f"{argument} must have the columns of the data. It lacks {show(lacks)}, and "
                    f"has {show(extra)} besides. Add a column that is unknown as an empty one."
                )
            return tuple(names.index(name) for name in own)
        if len(frame.columns) != size:
            shape = (len(frame.columns[0]), len(frame.columns))[: 2 - frame.flat]
            raise ValueError(f"{argument} must have the shape (points, {size}), got {shape}.")
        if by_name:
            warn(f"{argument} has none of the names {show(own)}, so its columns go by position.")
        return tuple(range(size))

    def numbers(self, argument: str, frame: Frame, new: bool) -> Rows:
        """A `new` row may lie outside a log scale, where it has no density."""
        if new and frame.flat and len(frame.columns[0]) == len(self.columns) > 1:
            one = frame.as_one_row()  # its index may hold the names, or mean nothing
            known = {*(one.names or ())} & {column.name for column in self.columns}
            frame = one if known else one._replace(names=None)
        order = self._order(argument, frame)
        values = np.empty((len(frame.columns[0]), len(self.used)))
        for own, j in zip(values.T, self.used, strict=True):
            title = _title(argument, frame, order[j])
            own[:] = self.columns[j].numbers(title, frame.columns[order[j]])
        rows = range(len(values)) if frame.index is None else frame.index
        names = [column.name for column in self.fitted]
        table = Table(argument, values, (rows, names))
        shown = Table(argument, values[:, 0], (rows,)) if self.flat else table
        shown.require(~np.isinf(shown.values), "a finite number", "Mark it as missing, or mend it.")
        log_jacobian = np.zeros(len(values))
        for j in (j for j, column in enumerate(self.fitted) if column.log):
            outside = values[:, j] <= 0
            if not new:
                holds = ~(outside[:, None] & (np.arange(len(names)) == j))
                shown.require(holds.reshape(shown.values.shape), "positive for log_scale")
            values[:, j] = np.log(np.where(outside, np.nan, values[:, j]))
            log_jacobian -= np.where(outside, np.inf, np.nan_to_num(values[:, j]))
        return Rows(shown, log_jacobian, frame, order)

    def read(self, argument: str, data: Any) -> Rows:
        return self.numbers(argument, take_apart(argument, data), new=True)

    def in_data_units(self, values: np.ndarray) -> np.ndarray:
        """A table's rows, with its log scales undone."""
        logs = np.array([column.log for column in self.fitted])
        with np.errstate(over="ignore"):
            return np.where(logs, np.exp(np.where(logs, values, 0)), values)

    def write(self, values: np.ndarray) -> Any:
        """Rows of numbers as the kind of object that the data were."""
        whole = np.full((len(values), len(self.columns)), np.nan)
        whole[:, self.used] = self.in_data_units(values)
        columns = [column.cells(x) for column, x in zip(self.columns, whole.T, strict=True)]
        names = [column.name for column in self.columns] if self.named else None
        return put_together(columns, names, self.kind, self.flat)

    def fill(self, rows: Rows, values: np.ndarray) -> Any:
        """The user's rows, with their gaps taken from `values`."""
        filled = {}
        for j, x in zip(self.used, self.in_data_units(values).T, strict=True):
            column, old = self.columns[j], rows.frame.columns[rows.order[j]]
            if (gaps := gaps_in(old)).any():
                new = column.cells(x)
                own = column.kind == CATEGORY and not gaps.all()
                cells = new.astype(object) if own else new.copy()
                cells[~gaps] = old[~gaps]
                filled[rows.order[j]] = gaps, cells
        return with_cells(rows.frame, filled)

    def report(self, columns: Mapping[str, np.ndarray]) -> Any:
        """Named columns as a frame of the data's library, or else as a dict."""
        whole = put_together(list(columns.values()), list(columns), self.kind.replace(ARRAY, DICT))
        return Columns(whole) if isinstance(whole, dict) else whole


def _counts_rows(cells: np.ndarray) -> bool:
    spans = len(cells) >= FEWEST_COUNTED and cells.dtype != bool and np.ptp(cells) == len(cells) - 1
    return bool(spans and np.all(np.diff(np.sort(cells)) == 1))
