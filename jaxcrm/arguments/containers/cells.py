"""What single cells hold: gaps, numbers, text or times."""

import datetime
import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np

BOOL, NUMBER, TEXT, TIME, OTHER = "bool", "number", "text", "time", "other"
_BY_DTYPE = {"b": BOOL, "i": NUMBER, "u": NUMBER, "f": NUMBER, "m": TIME, "M": TIME}
_BY_CLASS: dict[str, Any] = {
    BOOL: (bool, np.bool_),
    TIME: (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64),
    NUMBER: (numbers.Real, Decimal),
    TEXT: (str, bytes),
    OTHER: object,
}
# A number as spreadsheets show it: with marks between its digits, a sign, a currency or a percent.
NUMBER_AS_TEXT = re.compile(
    r"[-+−<>(]?\s*[$€£¥]?\s*[-+]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?"
)


def is_gap(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    if cell is None or type(cell).__name__ in ("NAType", "MaskedConstant"):
        return True
    return bool(np.any(cell != cell))


def gaps_in(cells: np.ndarray) -> np.ndarray:
    if cells.dtype == object:
        return np.fromiter(map(is_gap, cells), bool, len(cells))
    return np.isnan(cells) if cells.dtype.kind in "fmM" else np.zeros(len(cells), bool)


def type_of(kind: type) -> str:
    return next(name for name, classes in _BY_CLASS.items() if issubclass(kind, classes))


def types_in(known: np.ndarray) -> set[str]:
    """The kinds of value, such as number or text, among cells that are not gaps."""
    if known.dtype != object:
        return {_BY_DTYPE.get(known.dtype.kind, OTHER)}
    return set(map(type_of, set(map(type, known))))


def holds_numbers(cells: np.ndarray) -> bool:
    return types_in(cells[~gaps_in(cells)]) <= {BOOL, NUMBER}


def first_outside(known: np.ndarray, *types: str) -> Any:
    return next(cell for cell in known if type_of(type(cell)) not in types)


def label_of(cell: Any) -> Any:
    """A cell as a plain Python value, with no spaces around a word."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return cell if isinstance(cell, int | float) else str(cell).strip()


def as_times(known: np.ndarray) -> np.ndarray:
    """Cells of dates or durations as a NumPy array. Times that have a zone are converted to UTC."""

    def one(cell: Any) -> Any:
        if getattr(cell, "tzinfo", None):
            cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
        span = isinstance(cell, datetime.timedelta | np.timedelta64)
        return np.timedelta64(cell) if span else np.datetime64(cell)

    return np.array(list(map(one, known))) if known.dtype == object else known
