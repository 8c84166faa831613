"""A table's columns, known by name: users' objects in, arrays of numbers out, and back."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments.checks import show
from ..arguments.containers.cells import gaps_in
from ..arguments.containers.frames import ARRAY, DICT, Frame, take_apart
from ..arguments.containers.table import Table
from ..reporting.caller import warn
from . import misreading
from .columns import FLAG, REAL, Column
from .messages import DATA
from .writing import put_together, with_cells


def places_of(argument: str, wanted: Any, names: Sequence[Any]) -> tuple[int, ...]:
    """The places of the columns with one name, or with a tuple or list of names. The columns of an
    array are named 0, 1, ..."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    keys = (
        list(wanted)
        if several and not (isinstance(wanted, tuple) and wanted in names)
        else [wanted]
    )
    if not any(isinstance(name, int | np.integer) for name in names):  # then a number is a place
        keys = [names[key] if type(key) is int and 0 <= key < len(names) else key for key in keys]
    if not keys or (unknown := [key for key in keys if key not in names]):
        raise ValueError(
            f"{argument} must name columns of y, got {show(unknown[0] if keys else wanted)}. They "
            f"are {show(list(names))}."
        )
    return tuple(names.index(key) for key in keys)


def storable(name: Any) -> Any:
    """A name in a form that a file can hold. It may be any object, such as a time, and then counts
    by its text."""
    if isinstance(name, tuple):
        return tuple(map(storable, name))
    return name if isinstance(name, bool | int | float | str | np.number) else str(name)


def match(
    argument: str, names: Sequence[Any], wanted: Sequence[Any], ignored: Sequence[Any] = ()
) -> tuple[int, ...] | None:
    """The place of each wanted name, or None if there is none of them."""
    places = {storable(name): place for place, name in enumerate(names)}
    wanted = list(map(storable, wanted))
    if places.keys().isdisjoint(wanted):
        return None
    known = {*wanted, *map(storable, ignored)}
    lacks = [x for x in wanted if x not in places]
    extra = [x for x in places if x not in known]
    if lacks or extra:
        raise ValueError(
            f"{argument} must have the columns of the data. It lacks {show(lacks)}, and has "
            f"{show(extra)} besides. Add a column that is unknown as an empty one, or "
            "as zeros if it counts what was not seen."
        )
    return tuple(places[name] for name in wanted)


def _title(argument: str, frame: Frame, place: int) -> str:
    if frame.flat and frame.names is None:
        return argument
    return f"The column {show(frame.keys[place])} of {argument}"


class EncodedRows(NamedTuple):
    """New rows as numbers, and where each of the schema's columns is in the user's frame.

    A row's log density is that of its numbers, plus its `log_jacobian`. It has `unseen`
    categories that the data did not, which are gaps among its numbers.
    """

    table: Table
    log_jacobian: np.ndarray
    unseen: np.ndarray
    frame: Frame
    order: tuple[int, ...]


class Schema(NamedTuple):
    """How a table's columns are read. `unused` has the places of those that were empty, which a
    `Table` leaves out.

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
        """The schema of a table of real numbers, with its own names if it has any."""
        names = list(table.labels[1]) if len(table.labels) > 1 else range(table.rows.shape[1])
        columns = tuple(map(Column, names))
        named = len(table.labels) > 1
        return Schema(columns, named, table.values.ndim == 1, DICT if named else ARRAY)

    @staticmethod
    def of(frame: Frame, wanted: Mapping[int, str], log_scale: Any, copies: float) -> "Schema":
        """Decide how to read a frame. `wanted` has what some of the columns are to be read as, by
        place."""
        names, columns, unused = frame.keys, [], []
        by_name = not (log_scale is None or isinstance(log_scale, bool))
        logs = places_of("log_scale", log_scale, names) if by_name else ()
        misreading.warn_of_index(y := DATA.get(), frame)
        for j, cells in enumerate(frame.columns):
            kind = None if j in logs and wanted.get(j) == FLAG else wanted.get(j)
            given = _title(y, frame, j), cells, kind, j in frame.declared, copies, len(names) == 1
            if (column := Column.of(names[j], *given)) is None:
                unused.append(j)
                column = Column(names[j])
            if j in logs and column.kind != REAL:
                raise ValueError(f"log_scale must name real columns, got {show(names[j])}.")
            logged = j in logs or (log_scale is True and column.kind == REAL)
            columns.append(column._replace(log=logged, zone=frame.zones.get(j, "")))
        if len(unused) == len(names):
            raise ValueError(f"{y} has no cell that is not missing.")
        for j in unused:
            warn(f"{_title(y, frame, j)} is empty. It is left out, and its gaps are never filled.")
        misreading.warn_of_header(y, frame)
        misreading.warn_of_zero_ratings(
            {
                _title(y, frame, j): column.numbers("", frame.columns[j])[0].astype(float)
                for j, column in enumerate(columns)
                if column.kind == REAL
                and wanted.get(j) != REAL
                and j not in unused
                and len(names) > 1
            }
        )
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
        names = [column.name for column in self.columns]
        size = len(self.columns)
        by_name = self.named and frame.names is not None and not (self.flat and frame.flat)
        if by_name and (order := match(argument, frame.keys, names, self.ignored)):
            return order
        if len(frame.columns) != size:
            shape = (len(frame.columns[0]), len(frame.columns))[: 2 - frame.flat]
            raise ValueError(f"{argument} must have the shape (points, {size}), got {shape}.")
        if by_name:
            warn(f"{argument} has none of the names {show(names)}, so its columns go by position.")
        return tuple(range(size))

    def numbers(self, argument: str, frame: Frame, new: bool) -> EncodedRows:
        """A frame's rows as numbers. A `new` row may lie outside a log scale, where it has no
        density."""
        if new and frame.flat and len(frame.columns[0]) == len(self.columns) > 1:
            one = frame.as_one_row()  # its index may hold the names, or mean nothing
            known = {*map(storable, one.names or ())} & {storable(x.name) for x in self.columns}
            frame = one if known else one._replace(names=None)
        order = self._order(argument, frame)
        values = np.empty((frame.rows, len(self.used)))
        unseen = np.zeros(frame.rows)
        for numbers, j in zip(values.T, self.used, strict=True):
            title = _title(argument, frame, order[j])
            numbers[:], is_new = self.columns[j].numbers(title, frame.columns[order[j]])
            unseen += is_new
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
        return EncodedRows(shown, log_jacobian, unseen, frame, order)

    def read(self, argument: str, data: Any) -> EncodedRows:
        return self.numbers(argument, take_apart(argument, data), new=True)

    def in_data_units(self, values: np.ndarray) -> np.ndarray:
        """A table's rows, with its log scales undone."""
        logs = np.array([column.log for column in self.fitted])
        with np.errstate(over="ignore"):
            return np.where(logs, np.exp(np.where(logs, values, 0)), values)

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """`in_data_units`, where categories that were numbers are those again."""
        pairs = zip(self.fitted, self.in_data_units(values).T, strict=True)
        return np.column_stack(
            [c.cells(x).astype(float) if c.coded_by_numbers else x for c, x in pairs]
        )

    def write(self, values: np.ndarray) -> Any:
        """Rows of numbers as the kind of object that the data were."""
        whole = np.full((len(values), len(self.columns)), np.nan)
        whole[:, self.used] = self.in_data_units(values)
        columns = [column.cells(x) for column, x in zip(self.columns, whole.T, strict=True)]
        names = [column.name for column in self.columns] if self.named else None
        return put_together(columns, names, self.kind, self.flat, [x.zone for x in self.columns])

    def fill(self, rows: EncodedRows, values: np.ndarray) -> Any:
        """The user's rows, with their gaps taken from `values`."""
        filled = {}
        for j, x in zip(self.used, self.in_data_units(values).T, strict=True):
            if (gaps := gaps_in(rows.frame.columns[rows.order[j]])).any():
                filled[rows.order[j]] = gaps, self.columns[j].cells(x[gaps])
        return with_cells(rows.frame, filled)
