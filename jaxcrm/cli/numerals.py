"""Numbers and gaps, as people write them."""

import re

from ..inputs.misreading import GAP_WORDS

GAPS = GAP_WORDS | {"", "<na>", "\\n", "#null!"}
# These are gaps among numbers, and may be categories elsewhere.
NO_NUMBERS = GAPS | {"none", "nil", "nd", "n.d.", "..", "...", "#div/0!", "#value!", "#num!", "#nv"}
_GROUPING = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?", re.ASCII)


_FORMS = [
    (_pattern(x, y), str.maketrans({x: ".", "−": "-"} | dict.fromkeys(y + _GROUPING, "")))
    for x, y in (".,", ",.")
]


def readings(cell: str) -> tuple[float | None, float | None]:
    """Its value with a decimal point, and with a decimal comma."""
    cell = cell.strip()
    point, comma = (float(cell.translate(y)) if x.fullmatch(cell) else None for x, y in _FORMS)
    return point, comma


def is_number(cell: str) -> bool:
    return readings(cell) != (None, None)


def is_word(cell: str) -> bool:
    return cell.strip().lower() not in NO_NUMBERS and not is_number(cell)
