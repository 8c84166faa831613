"""Numbers and gaps, as people write them."""

import functools
import itertools
import re
from typing import Any

import numpy as np

from ...tables.misreading import GAP_WORDS

GAPS = GAP_WORDS | {"", "<na>", "\\n", "#null!"}
# These are gaps among numbers, and may be categories elsewhere.
NO_NUMBERS = GAPS | {"none", "nil", "nd", "n.d.", "..", "...", "#div/0!", "#value!", "#num!", "#nv"}
# The forms of a cell. The last three are numbers only with a decimal point, only with a decimal
# comma, or with either mark but not the same number, as "1.250" is.
WORD, GAP, WHOLE, POINT, COMMA, EITHER = range(6)

_GROUPING = " '’\u00a0\u202f\u2009"
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER_MARK[decimal]}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?", re.ASCII)


_WITH_POINT, _WITH_COMMA = _pattern("."), _pattern(",")
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _GROUPING))
    for mark, other in _OTHER_MARK.items()
}
_TO_ONES = str.maketrans("23456789", "11111111")


@functools.lru_cache(2**16)
def form_of(cell: str) -> int:
    cell = cell.strip()
    point = _WITH_POINT.fullmatch(cell)
    comma = _WITH_COMMA.fullmatch(cell)
    if point and comma:
        return EITHER if "." in cell or "," in cell else WHOLE
    if point or comma:
        return POINT if point else COMMA
    return GAP if cell.lower() in NO_NUMBERS else WORD


def _translated(cells: list[str], table: dict[int, Any]) -> list[str]:
    """Translate all the cells at once, which is ten times as fast as one by one."""
    if (joined := "\0".join(cells)).count("\0") >= max(len(cells), 1):
        raise ValueError("it has a NUL character, and so is damaged. Save it again.")
    return cells if (translated := joined.translate(table)) == joined else translated.split("\0")


def read_numbers(cells: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's form and its value. That is with a decimal point unless only a comma fits, and
    NaN if it is no number. Cells that differ only in their digits have their form found once."""
    forms = np.fromiter(map(form_of, _translated(cells, _TO_ONES)), np.int8, len(cells))
    values = np.full(len(cells), np.nan)
    for decimal, fits in ((".", (forms >= WHOLE) & (forms != COMMA)), (",", forms == COMMA)):
        if fits.any():
            values[fits] = values_of(list(itertools.compress(cells, fits.tolist())), decimal)
    overflowed = np.isinf(values)
    forms[overflowed], values[overflowed] = WORD, np.nan
    return forms, values


def values_of(cells: list[str], decimal: str) -> np.ndarray:
    """The values of cells that are numbers with this decimal mark."""
    return np.fromiter(map(float, _translated(cells, _TO_PLAIN[decimal])), float, len(cells))


def is_number(cell: str) -> bool:
    return form_of(cell) >= WHOLE


def is_word(cell: str) -> bool:
    return form_of(cell) == WORD
