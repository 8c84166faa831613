"""A table of numbers with names on both axes, in memory that follows its cells that are not 0."""

import importlib
import importlib.util
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arguments.checks import show
from ..arguments.containers.cells import holds_numbers
from ..arguments.containers.frames import ARRAY, Frame, distinct_names, is_a, take_apart
from ..arguments.containers.table import numbers_in
from ..reporting.caller import warn
from . import misreading
from .schema import match, storable
from .writing import put_together, with_cells


class Matrix(NamedTuple):
    """Compressed rows, in which a gap is a NaN. `kind` is that of the user's object, and `heading`
    is the name of the rows' names."""

    entries: np.ndarray
    places: np.ndarray
    starts: np.ndarray
    width: int
    rows: tuple[Any, ...] | None = None
    names: tuple[Any, ...] | None = None
    kind: str = ARRAY
    heading: Any = None

    @staticmethod
    def of(cells: Any, *labels: Any) -> "Matrix":
        cells = scipy.sparse.csr_array(cells, dtype=float, copy=True)
        cells.sum_duplicates()
        cells.eliminate_zeros()
        return Matrix(cells.data, cells.indices, cells.indptr, cells.shape[1], *labels)

    @property
    def cells(self) -> Any:
        shape = len(self.starts) - 1, self.width
        return scipy.sparse.csr_array((self.entries, self.places, self.starts), shape)

    @property
    def filled(self) -> Any:
        """The cells, with 0 in the gaps."""
        return self._replace(entries=np.nan_to_num(self.entries)).cells

    @property
    def gaps(self) -> Any:
        return self._replace(entries=1.0 * np.isnan(self.entries)).cells

    def require(self, argument: str, holds: np.ndarray, wanted: str) -> None:
        """Raise an error that names the first of the entries at which `holds` is false."""
        if not holds.all():
            first = int(holds.argmin())
            index = np.searchsorted(self.starts, first, "right") - 1, self.places[first]
            pairs = zip((self.rows, self.names), index, strict=True)
            cell = ", ".join(show(names[i] if names else i) for names, i in pairs)
            raise ValueError(
                f"{argument}[{cell}] is {self.entries[first]:g}, and must be {wanted}."
            )

    def like(self, argument: str, data: "Matrix") -> tuple["Matrix", np.ndarray]:
        """The matrix with its columns in the order of the data's, and the place that each one
        had."""
        order = _order(argument, self, data)
        return Matrix.of(
            self.cells[:, order], self.rows, data.names, self.kind, self.heading
        ), order

    def labelled(self, values: np.ndarray, rows: Any, names: Any, heading: Any) -> Any:
        """Values with these names, in the kind of object that this matrix came in. One that has no
        index gets the rows' names as a first column, if this had such a column."""
        if self.kind == "pandas" and importlib.util.find_spec("pandas"):
            frame = importlib.import_module("pandas").DataFrame(values)
            frame = frame if rows is None else frame.set_axis(list(rows)).rename_axis(heading)
            return frame if names is None else frame.set_axis(list(names), axis=1)
        if self.kind == ARRAY or names is None:
            return values
        first = [] if self.rows is None else [np.array(rows, object)]
        return put_together([*first, *values.T], [heading] * len(first) + list(names), self.kind)


def _mostly_among(names: Sequence[Any] | None, others: Sequence[Any] | None) -> bool:
    return 2 * len({*map(storable, names or ())} & {*map(storable, others or ())}) > len(
        names or ()
    )


def _order(argument: str, given: Matrix, data: Matrix) -> np.ndarray:
    """The place of each of the data's columns in the given matrix. pandas's own numbering counts as
    no names."""
    named = all(x.names not in (None, tuple(range(x.width))) for x in (given, data))
    if named and not _mostly_among(given.names, data.names):
        if _mostly_among(given.rows, data.names):
            raise ValueError(f"{argument}'s rows are named as y's columns. Transpose {argument}.")
        if _mostly_among(given.names, data.rows):
            raise ValueError(f"{argument}'s columns are named as y's rows. Transpose y.")
    if given.names and data.names and (order := match(argument, given.names, data.names)):
        return np.array(order)
    if named:
        raise ValueError(
            f"{argument} must have the columns of y, {show(data.names)}, got {show(given.names)}. "
            "Rename them, or pass an array to go by position."
        )
    if given.width != data.width:
        remedy = "Transpose it." if given.cells.shape[0] == data.width else ""
        raise ValueError(
            f"{argument} must have the {data.width:,} columns of y, got the shape "
            f"{given.cells.shape}. {remedy}".strip()
        )
    return np.arange(data.width)


def _names(labels: Any) -> tuple[Any, ...] | None:
    return None if labels is None else tuple(labels)


def _frame(argument: str, data: Any) -> Frame:
    frame = take_apart(argument, data)
    return frame.as_one_row()._replace(kind=frame.kind) if frame.flat else frame


def _of_anndata(argument: str, data: Any) -> Matrix:
    if data.X is None or not min(data.shape):
        raise ValueError(f"{argument} has nothing in X. Put the counts there.")
    names = _names(data.obs_names), _names(distinct_names(data.var_names))
    return Matrix.of(data.X[:], *names, "pandas", data.obs_names.name)


def read_matrix(argument: str, data: Any) -> Matrix:
    """Read a matrix. A first column of text names the rows, and numbers with one axis are one
    row."""
    if isinstance(data, Matrix):
        matrix = data
    elif is_a(data, "anndata", "AnnData"):
        matrix = _of_anndata(argument, data)
    elif scipy.sparse.issparse(data) and data.ndim == 2 and min(data.shape):
        matrix = Matrix.of(data)
    elif hasattr(data, "sparse") and data.ndim == 2 and {x.fill_value for x in data.dtypes} == {0}:
        labels = _names(data.index), _names(distinct_names(data.columns)), "pandas", data.index.name
        matrix = Matrix.of(data.sparse.to_coo(), *labels)
    else:
        frame, heading = _frame(argument, data).with_row_names()
        misreading.warn_of_header(argument, frame)
        table = numbers_in(argument, frame, "Only the first column may hold names.")
        title = f"The column {show(frame.keys[0])} of {argument}"
        first = table.values[:, 0]
        misreading.warn_of_row_numbers(title, np.unique(first), len(first))
        matrix = Matrix.of(table.values, _names(frame.row_names), frame.names, frame.kind, heading)
    matrix.require(argument, ~np.isinf(matrix.entries), "finite")
    return matrix


def warn_of_margins(argument: str, matrix: Matrix) -> None:
    """Warn of a last row or column of totals, or of empty columns, as spreadsheets often have."""
    cells, gaps = matrix.filled, matrix.gaps.sum(0)
    for axis, word in enumerate(("row", "column")):
        last = (cells[:, -1:] if axis else cells[-1:]).toarray().ravel()
        if cells.shape[axis] > 2 and last.any() and np.allclose(2 * last, cells.sum(axis)):
            warn(f"The last {word} of {argument} is the sum of the others. Leave a total out.")
    if gaps.max() == cells.shape[0] > 1:
        name = (matrix.names or range(matrix.width))[gaps.argmax()]
        warn(f"The column {show(name)} of {argument} is empty. Learned factors are 0 there.")


def with_gaps_filled(data: Any, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Any:
    """The user's object again, given a value for each gap, row by row."""
    if is_a(data, "anndata", "AnnData"):
        copy = data.to_memory(copy=True)
        copy.X = with_gaps_filled(copy.X.astype(float), rows, columns, values)
        return copy
    if scipy.sparse.issparse(data):
        cells = data.reshape(-1, data.shape[-1]).tocsr().astype(float)
        cells[rows, columns] = values
        return cells.reshape(data.shape).asformat(data.format)
    frame, filled = take_apart("x", data), {}
    if frame.flat:
        order = np.argsort(columns)
        gaps = np.isin(np.arange(frame.rows), columns)
        return with_cells(frame, {0: (gaps, values[order])})
    for j in np.unique(columns):
        filled[j + (not holds_numbers(frame.columns[0]))] = (
            np.isin(np.arange(frame.rows), rows[columns == j]),
            values[columns == j],
        )
    return with_cells(frame, filled)
