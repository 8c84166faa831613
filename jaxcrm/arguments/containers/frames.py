"""The one reader: any table that a user has, taken apart into NumPy columns and their names.

Narwhals reads the data frames. Nothing here knows what a column means. An object that may have
names, and is of no kind that is known here, is refused.
"""

import numbers
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, ValuesView
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..checks import show
from .cells import holds_numbers

ARRAY, DICT = "array", "dict"
# An object that has one of these knows its columns by name.
NAMING = ("columns", "column_names", "colnames", "coords", "schema", "names")


class Frame(NamedTuple):
    """Any table of the user's, taken apart into columns. `columns` is a list of arrays, or the
    transpose of one array of numbers.

    `kind` is `ARRAY`, `DICT` or a library's name. A `flat` frame came without an axis of columns.
    `declared` has the places of the columns whose own type says that they are categories, and
    `zones` their time zones. `restore` turns a table like `source` into the user's kind of object.
    """

    columns: Any
    names: tuple[Any, ...] | None = None
    kind: str = ARRAY
    flat: bool = False
    declared: frozenset[int] = frozenset()
    index: Any = None
    source: Any = None
    zones: Mapping[int, str] = {}
    restore: Callable[[Any], Any] = lambda table: table

    @property
    def rows(self) -> int:
        return len(self.columns[0]) if len(self.columns) else 0

    @property
    def keys(self) -> tuple[Any, ...]:
        """The columns' names, or else their places."""
        return self.names or tuple(range(len(self.columns)))

    @property
    def row_names(self) -> Any:
        """The rows' names, or None if there is no index or only pandas's default one."""
        default = type(self.index).__name__ == "RangeIndex" and self.index.name is None
        return None if default and [*self.index[:2]] in ([], [0], [0, 1]) else self.index

    def without(self, place: int) -> "Frame":
        others = [j for j in range(len(self.columns)) if j != place]
        return self._replace(
            columns=[self.columns[j] for j in others],
            names=self.names and tuple(self.names[j] for j in others),
            declared=frozenset(new for new, j in enumerate(others) if j in self.declared),
            zones={new: self.zones[j] for new, j in enumerate(others) if j in self.zones},
        )

    def with_row_names(self) -> tuple["Frame", Any]:
        """The frame with a first column of text taken as the rows' names, and that column's
        heading."""
        if len(self.columns) < 2 or holds_numbers(self.columns[0]):
            return self, getattr(self.index, "name", None)
        return self.without(0)._replace(index=list(self.columns[0])), self.keys[0]

    def as_one_row(self) -> "Frame":
        """The entries of a flat frame as one row, named by its index."""
        names = None if self.index is None else tuple(self.index)
        return Frame([_cells([cell]) for cell in self.columns[0]], names)


def is_a(data: Any, library: str, *classes: str) -> bool:
    """Whether the data are of one of a library's classes. It imports nothing, as no object can be
    of a library that is not loaded."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, x) for x in classes))


def _with_gaps(cells: np.ndarray, missing: np.ndarray) -> np.ndarray:
    if not missing.any():
        return cells
    if cells.dtype.kind in "fmM":
        return np.where(
            missing, np.array("nan" if cells.dtype.kind == "f" else "NaT", cells.dtype), cells
        )
    return np.where(missing, np.array(None), cells.astype(object))


def _cells(data: Any) -> np.ndarray:
    """The data as an array, with no number turned into text, and a gap where a cell is masked."""
    if np.ma.isMaskedArray(data):
        return _with_gaps(_cells(data.data), np.ma.getmaskarray(data))
    if isinstance(data, list | tuple) and any(
        issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, data))
    ):
        data = [x.tolist() if np.ma.isMaskedArray(x) else x for x in data]
    array = np.asarray(data)
    return np.array(data, object) if array.dtype.kind in "UST" else array


def _of_series(series: Any) -> np.ndarray:
    import narwhals.stable.v2 as nw

    if series.dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type
        series = series.cast(nw.Float64)
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        cells = series.to_numpy()
    else:
        cells = np.fromiter(series.to_list(), object, len(series))
    return _with_gaps(cells, series.is_null().to_numpy()) if cells.dtype == object else cells


def distinct_names(names: Sequence[Any]) -> list[Any]:
    """The names, with a number after each repeat, as pandas's `read_csv` gives them."""
    seen, taken, distinct = Counter[Any](), set(names), []
    for name in names:
        while seen[name] and f"{name}.{seen[name]}" in taken:
            seen[name] += 1
        distinct.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return distinct


def _from_library(data: Any) -> Frame | None:
    if type(data).__module__.partition(".")[0] in ("builtins", "numpy", "jax", "jaxlib"):
        return None
    import narwhals.stable.v2 as nw

    table: Any = nw.from_native(data, allow_series=True, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if not isinstance(table, nw.Series | nw.DataFrame):
        return None
    kind, index = table.implementation.value, nw.maybe_get_index(table)
    if kind == "pandas" and data.ndim == 2:  # a wide table of numbers is read at once
        types = set(data.dtypes)
        if len(types) == 1 and isinstance(only := types.pop(), np.dtype) and only.kind in "biuf":
            return Frame(data.to_numpy().T, tuple(data.columns), kind, index=index, source=table)
    flat = isinstance(table, nw.Series)
    parts: Any = (
        [table] if isinstance(table, nw.Series) else [*map(table.get_column, table.columns)]
    )
    return Frame(
        [_of_series(part) for part in parts],
        None if flat and parts[0].name in (None, "") else tuple(part.name for part in parts),
        kind,
        flat,
        frozenset(j for j, part in enumerate(parts) if part.dtype in (nw.Categorical, nw.Enum)),
        index,
        table,
        {j: zone for j, x in enumerate(parts) if (zone := getattr(x.dtype, "time_zone", None))},
    )


def _aligned(parts: list[Frame]) -> tuple[list[np.ndarray], Any]:
    """The columns with their rows paired by label, as pandas pairs them, and those labels."""
    indexes = [list(part.index) for part in parts if part.index is not None]
    if all(index == indexes[0] for index in indexes):
        return [part.columns[0] for part in parts], indexes[0] if indexes else None
    if any(len(set(index)) < len(index) for index in indexes):
        raise ValueError("its columns' indexes differ, and repeat a label. Reset them")
    labels = list(dict.fromkeys(label for index in indexes for label in index))
    with suppress(TypeError):
        labels = sorted(labels)

    def in_order(part: Frame) -> np.ndarray:
        places = {label: place for place, label in enumerate(part.index)}
        rows = np.array([places.get(label, -1) for label in labels])
        return _with_gaps(part.columns[0][rows], rows < 0)

    return [x.columns[0] if x.index is None else in_order(x) for x in parts], labels


def _from_mapping(data: Mapping[Any, Any]) -> Frame:
    if not any(isinstance(x, Mapping) or np.ndim(x) for x in _one_of_each_type(data.values())):
        return Frame([_cells(list(data.values()))], flat=True, index=list(data))
    parts = [_take_apart(value) for value in data.values()]
    if not all(part.flat for part in parts):
        raise ValueError("a column has more than one axis")
    columns, index = _aligned(parts)
    if len(set(map(len, columns))) > 1:
        raise ValueError("the columns differ in length")
    declared = frozenset(j for j, part in enumerate(parts) if part.declared)
    return Frame(columns, tuple(data), DICT, False, declared, index)


def _one_of_each_type(items: Any) -> list[Any]:
    return list({type(item): item for item in items}.values())


def _by_name(row: Any) -> Mapping[Any, Any] | None:
    """A row's cells, if it has names for them."""
    if isinstance(row, Mapping):
        return row
    if is_a(row, "pandas", "Series"):
        named = _take_apart(row).row_names is not None
        return dict(zip(distinct_names(row.index), row, strict=True)) if named else None
    names = getattr(row, "_fields", None) or getattr(getattr(row, "dtype", None), "names", None)
    one_row = names and (isinstance(row, tuple) or np.ndim(row) == 0)
    return dict(zip(names or (), row, strict=True)) if one_row else None


def _from_rows(rows: Sequence[Any]) -> Frame:
    named = list(map(_by_name, rows))
    if None in named:
        raise ValueError("only some of its rows name their cells")
    cells: Any = named
    names = dict.fromkeys(name for row in cells for name in row)
    frame = _from_mapping({name: [row.get(name) for row in cells] for name in names})
    return frame if isinstance(rows[0], Mapping) else frame._replace(kind=ARRAY)


def _from_array(data: Any) -> Frame:
    listed = isinstance(data, Sequence | numbers.Number) or data is None
    if not (listed or hasattr(data, "__array__")) or any(hasattr(data, x) for x in NAMING):
        raise TypeError(
            f"{type(data).__name__} is no kind of table that jaxcrm knows. Convert it to a pandas, "
            "Polars or Arrow table, a dict of columns or an array"
        )
    if names := getattr(getattr(data, "dtype", None), "names", None):
        return _from_mapping({name: data[name] for name in names})
    array = np.atleast_1d(_cells(data))
    if array.ndim > 2:
        raise ValueError(f"it has the shape {array.shape}. Use jax.vmap or a loop for a batch")
    return Frame(array[None], flat=True) if array.ndim == 1 else Frame(array.T)


def _take_apart(data: Any) -> Frame:
    if scipy.sparse.issparse(data):  # one kind is a dict too
        return _from_array(data.toarray())
    if is_a(data, "pandas", "DataFrame") and not data.columns.is_unique:
        frame = _take_apart(data.set_axis(distinct_names(data.columns), axis=1))
        return frame._replace(restore=lambda table: table.set_axis(data.columns, axis=1))
    if is_a(data, "pandas", "Index") or is_a(data, "pandas.api.extensions", "ExtensionArray"):
        return _take_apart(sys.modules["pandas"].Series(data))._replace(
            kind=ARRAY, index=None, source=None
        )
    if is_a(data, "pyarrow", "RecordBatch"):
        frame = _take_apart(sys.modules["pyarrow"].Table.from_batches([data]))
        return frame._replace(restore=lambda table: table.combine_chunks().to_batches()[0])
    if is_a(data, "pyarrow", "Array"):
        return _take_apart(sys.modules["pyarrow"].chunked_array([data]))
    if is_a(data, "xarray", "DataArray", "Dataset"):
        labelled = _take_apart(data.to_pandas())._replace(kind=ARRAY, source=None)
        return labelled if data.coords or isinstance(data, Mapping) else _from_array(data.values)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, tuple | np.void) and (row := _by_name(data)):
        return _from_mapping(row)
    data = list(data) if isinstance(data, ValuesView) else data
    if isinstance(data, Sequence) and any(map(_by_name, _one_of_each_type(data))):
        return _from_rows(data)
    return _from_library(data) or _from_array(data)


def take_apart(name: str, data: Any, may_be_empty: bool = False) -> Frame:
    """Make a `Frame` from a data frame, a series, a dict of columns, a list of rows, or an
    array."""
    try:
        frame = _take_apart(data)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a table of shape (n,) or (n, columns), with rows of one length, got "
            f"{show(data)}: {error}."
        ) from error
    if not (frame.rows or may_be_empty):
        raise ValueError(f"{name} must have rows and columns, and not be empty, got {show(data)}.")
    return frame
