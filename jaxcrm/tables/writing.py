"""Columns put together again, as the kind of object that the user gave."""

import datetime
import importlib.util
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from ..arguments.containers.cells import NUMBER, label_of, types_in
from ..arguments.containers.frames import ARRAY, DICT, Frame
from ..reporting.text import text_rows

LIBRARIES = ("pandas", "polars", "pyarrow")
# float64 holds every whole number under this.
EXACT = 2**53


class PrintedColumns(dict[Any, np.ndarray]):
    """A dict of columns that prints with a line for each."""

    def __repr__(self) -> str:
        return text_rows(([name, *column] for name, column in self.items()), digits=4)


def _series(name: Any, cells: np.ndarray, kind: Any, zone: str = "") -> Any:
    import narwhals.stable.v2 as nw

    series = nw.new_series(name, cells.tolist() if cells.dtype == object else cells, backend=kind)
    return series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone) if zone else series


def put_together(
    columns: Sequence[np.ndarray],
    names: Sequence[Any] | None,
    kind: str,
    flat: bool = False,
    zones: Sequence[str] = (),
) -> Any:
    """A table of this kind, or a dict if its library is not installed."""
    if kind in LIBRARIES and importlib.util.find_spec(kind):
        import narwhals.stable.v2 as nw

        given = zip(
            names or [""] * len(columns), columns, zones or [""] * len(columns), strict=True
        )
        parts = {name: _series(name, cells, kind, zone) for name, cells, zone in given}
        backend: Any = None if parts else kind  # naming it for columns would lose their time zones
        whole = next(iter(parts.values())) if flat else nw.from_dict(parts, backend=backend)
        return whole.to_native()
    if flat:
        return columns[0]
    if kind != ARRAY and names is not None:
        return dict(zip(names, columns, strict=True))
    types = {cells.dtype for cells in columns}
    alike = len(types) == 1 or all(dtype.kind in "iuf" for dtype in types)
    return np.stack(columns if alike else [cells.astype(object) for cells in columns], axis=1)


def report(columns: Mapping[str, np.ndarray], kind: str) -> Any:
    """Named columns as a frame of the data's library, or else as a dict."""
    whole = put_together(list(columns.values()), list(columns), kind.replace(ARRAY, DICT))
    return PrintedColumns(whole) if isinstance(whole, dict) else whole


def _like(known: np.ndarray, new: np.ndarray, zoned: bool = False) -> list[Any]:
    """New cells as Python objects, of the kind that a column's known cells are."""
    first = known[0] if len(known) else None
    if new.dtype.kind in "mM":
        new = new.astype(known.dtype) if known.dtype.kind in "mM" else new
        days = type(first) is datetime.date or new.dtype == "M8[D]"
        times = new.astype("M8[D]" if days else f"{new.dtype.kind}8[us]").tolist()
        if zone := getattr(first, "tzinfo", None) or (zoned and datetime.UTC):
            return [x.replace(tzinfo=datetime.UTC).astimezone(zone) for x in times]
        return times
    if new.dtype.kind == "f" and isinstance(first, Decimal):
        digits = max(-min(cell.as_tuple().exponent for cell in known), 0)
        return [Decimal(f"{x:.{digits}f}") for x in new]
    if new.dtype != object:
        return new.tolist()
    originals = {label_of(cell): cell for cell in known}
    return [originals.get(label, label) for label in new]


def _merged(old: np.ndarray, gaps: np.ndarray, new: np.ndarray) -> np.ndarray:
    if gaps.all():
        return new
    known = old[~gaps]
    plain = new.dtype.kind in "if" and types_in(known) == {NUMBER}
    if old.dtype != object:
        cells = old.copy()
    elif plain and all(
        isinstance(x, float) or type(x) is not Decimal and abs(x) < EXACT for x in known
    ):
        cells = np.where(gaps, 0, old).astype(float)
    else:
        cells = old.copy()
        new = np.fromiter(_like(known, new), object, len(new))
    cells[gaps] = new
    return cells


def _scattered(series: Any, old: np.ndarray, gaps: np.ndarray, new: np.ndarray) -> Any:
    """A library's column with its gaps filled. Whole numbers that get a fraction become real,
    unless that would change them."""
    import narwhals.stable.v2 as nw

    known, dtype = old[~gaps], series.dtype
    if dtype.is_integer() and new.dtype.kind == "f":
        if np.all(new == np.round(new)) or np.any(np.abs(known) >= EXACT):
            new = np.array([round(x) for x in new], object)
        else:
            series = series.cast(nw.Float64)
    if dtype == nw.Categorical and series.implementation.is_pandas():
        known = np.fromiter(series.to_native().cat.categories, object)
    values = _like(known, new, bool(getattr(dtype, "time_zone", None)))
    if series.implementation.is_pandas():
        native = series.to_native().copy()
        native.iloc[np.flatnonzero(gaps)] = (
            np.array(values, native.dtype)
            if dtype == nw.Float32 and isinstance(native.dtype, np.dtype)
            else values
        )
        return nw.from_native(native, series_only=True)
    if series.implementation.is_pyarrow():
        import pyarrow

        cells = np.array(series.to_list(), object)
        kind = series.to_native().type
        cells[gaps] = values
        return nw.from_native(pyarrow.chunked_array([cells.tolist()], kind), series_only=True)
    rows = np.where(gaps, len(gaps) + np.cumsum(gaps) - 1, np.arange(len(gaps)))
    added = nw.new_series(series.name, values, series.dtype, backend=series.implementation)
    return nw.concat([series.to_frame(), added.to_frame()]).get_column(series.name)[rows]


def with_cells(frame: Frame, filled: Mapping[int, tuple[np.ndarray, np.ndarray]]) -> Any:
    """The user's object again. `filled` has some columns' gaps, and the cells for those."""
    if frame.source is None:
        columns = [
            _merged(x, *filled[j]) if j in filled else x for j, x in enumerate(frame.columns)
        ]
        return put_together(columns, frame.names, frame.kind, frame.flat)
    whole = frame.source.to_frame() if frame.flat else frame.source.clone()
    for place, (gaps, cells) in filled.items():
        old, new = whole.get_column(name := whole.columns[place]), None
        if not (
            gaps.all() and frame.columns[place].dtype == object and place not in frame.declared
        ):
            with suppress(Exception):  # its type cannot hold them, as each library says in its way
                new = _scattered(old, frame.columns[place], gaps, cells)
        if new is None:
            new = _series(name, _merged(frame.columns[place], gaps, cells), whole.implementation)
        whole = whole.with_columns(new.alias(name))
    return frame.restore((whole.get_column(whole.columns[0]) if frame.flat else whole).to_native())
