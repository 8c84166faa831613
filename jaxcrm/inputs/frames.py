"""Users' tables taken apart into NumPy columns, and put together again as the same kind of object.

Narwhals reads the data frames. Nothing here knows what a column means.
"""

import importlib.util
from collections.abc import Mapping, Sequence, ValuesView
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .arguments import show

ARRAY, DICT = "array", "dict"
LIBRARIES = ("pandas", "polars", "pyarrow")


class Frame(NamedTuple):
    """`columns` is a list of arrays, or the transpose of one array of numbers.

    `kind` is `ARRAY`, `DICT` or a library's name. A `flat` frame came without an axis of columns.
    `declared` has the places of the columns whose own type says that they are categories.
    """

    columns: Any
    names: tuple[Any, ...] | None = None
    kind: str = ARRAY
    flat: bool = False
    declared: frozenset[int] = frozenset()
    index: Any = None
    source: Any = None

    def as_one_row(self) -> "Frame":
        """The entries of a flat frame as one row, named by its index."""
        names = None if self.index is None else tuple(self.index)
        return Frame([np.array([cell]) for cell in self.columns[0]], names)


class Columns(dict[Any, np.ndarray]):
    """A dict of columns that prints as a table."""

    def __repr__(self) -> str:
        cells = [[str(name), *(f"{x:.4g}" for x in column)] for name, column in self.items()]
        widths = [max(map(len, row)) for row in zip(*cells, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in cells
        )


def _without(cells: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return np.where(missing, np.array(None), cells)


def _cells(data: Any) -> np.ndarray:
    """An array that turns no number into text, and has NaN or None where a cell is masked."""
    if np.ma.isMaskedArray(data):
        return _without(data.data, np.ma.getmaskarray(data)) if data.mask.any() else data.data
    array = np.asarray(data)
    return np.array(data, object) if array.dtype.kind in "US" else array


def _of_series(series: Any) -> np.ndarray:
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        array, missing = series.to_numpy(), series.is_null().to_numpy()
        return _without(array, missing) if array.dtype == object else array
    cells = np.fromiter(series.to_list(), object, len(series))
    return _without(cells, series.is_null().to_numpy())


def _from_library(data: Any) -> Frame | None:
    module = type(data).__module__.partition(".")[0]
    if module in ("builtins", "numpy", "jax", "jaxlib", "collections"):
        return None
    import narwhals.stable.v2 as nw

    try:
        own: Any = nw.from_native(data, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:  # names that repeat tell nothing, so places must do
        return None
    if isinstance(own, nw.LazyFrame):
        own = own.collect()
    if not isinstance(own, nw.Series | nw.DataFrame):
        return None
    flat = isinstance(own, nw.Series)
    parts: list[Any] = [own] if isinstance(own, nw.Series) else [*map(own.get_column, own.columns)]
    return Frame(
        [_of_series(part) for part in parts],
        None if flat and parts[0].name in (None, "") else tuple(part.name for part in parts),
        own.implementation.value,
        flat,
        frozenset(j for j, part in enumerate(parts) if part.dtype in (nw.Categorical, nw.Enum)),
        nw.maybe_get_index(own),
        own,
    )


def _from_mapping(data: Mapping[Any, Any]) -> Frame:
    if not any(np.ndim(value) for value in data.values()):
        return Frame([_cells(list(data.values()))], flat=True, index=list(data))
    parts = [_take_apart(value) for value in data.values()]
    if not all(part.flat for part in parts) or len({len(part.columns[0]) for part in parts}) > 1:
        raise ValueError("the columns differ in shape")
    declared = frozenset(j for j, part in enumerate(parts) if part.declared)
    return Frame([part.columns[0] for part in parts], tuple(data), DICT, False, declared)


def _take_apart(data: Any) -> Frame:
    if scipy.sparse.issparse(data):  # one kind is a dict too
        data = data.toarray()
    if isinstance(data, ValuesView):
        data = list(data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        data = {name: [row.get(name) for row in data] for name in names}
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if (frame := _from_library(data)) is not None:
        return frame
    array = np.atleast_1d(_cells(data))
    if array.dtype.names:
        return _from_mapping({name: array[name] for name in array.dtype.names})
    if array.ndim > 2:
        raise ValueError(f"it has the shape {array.shape}")
    return Frame(array[None], flat=True) if array.ndim == 1 else Frame(array.T)


def take_apart(name: str, data: Any) -> Frame:
    """From a data frame, a series, a dict of columns, a list of dicts, an array or nested lists."""
    try:
        frame = _take_apart(data)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a table of shape (n,) or (n, columns), with rows of one length, got "
            f"{show(data)}: {error}"
        ) from error
    if not len(frame.columns) or not len(frame.columns[0]):
        raise ValueError(f"{name} must have rows and columns, and not be empty, got {show(data)}.")
    return frame


def _series(name: Any, cells: np.ndarray, kind: Any) -> Any:
    import narwhals.stable.v2 as nw

    return nw.new_series(name, cells.tolist() if cells.dtype == object else cells, backend=kind)


def put_together(
    columns: Sequence[np.ndarray], names: Sequence[Any] | None, kind: str, flat: bool = False
) -> Any:
    """A table of this kind, or a dict if its library is not installed."""
    if kind in LIBRARIES and importlib.util.find_spec(kind):
        import narwhals.stable.v2 as nw

        pairs = zip(names or [""], columns, strict=True)
        parts = {name: _series(name, cells, kind) for name, cells in pairs}
        whole = next(iter(parts.values())) if flat else nw.from_dict(parts)
        return whole.to_native()
    if flat:
        return columns[0]
    if kind != ARRAY and names is not None:
        return dict(zip(names, columns, strict=True))
    alike = len({cells.dtype for cells in columns}) == 1
    return np.stack(columns if alike else [cells.astype(object) for cells in columns], axis=1)


def with_cells(frame: Frame, filled: Mapping[int, tuple[np.ndarray, np.ndarray]]) -> Any:
    """The user's object again. `filled` has some columns' gaps, and all their new cells."""
    if frame.source is None:
        columns = [filled[j][1] if j in filled else x for j, x in enumerate(frame.columns)]
        return put_together(columns, frame.names, frame.kind, frame.flat)
    whole = frame.source.to_frame() if frame.flat else frame.source.clone()
    for place, (gaps, cells) in filled.items():
        old = whole.get_column(name := whole.columns[place])
        new = _series(name, cells, whole.implementation)
        if not gaps.all() and not old.dtype.is_integer():
            # The column keeps its own type, if that can hold the new cells.
            with suppress(Exception):  # each library has errors of its own
                values = new.filter(gaps.tolist()).to_list()
                if old.dtype.is_numeric() or old.dtype.is_temporal():
                    new = new.cast(old.dtype)
                else:
                    new = old.scatter(np.flatnonzero(gaps).tolist(), values)
        whole = whole.with_columns(new)
    return (whole.get_column(whole.columns[0]) if frame.flat else whole).to_native()
