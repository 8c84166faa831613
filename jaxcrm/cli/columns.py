"""A sheet's columns as numbers, categories, or names that are carried along."""

import re
import unicodedata
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..inputs.arguments import show
from ..inputs.misreading import DATE, FEWEST_ROWS, NUMBER, WITH_UNIT
from ..inputs.writing import some
from .numerals import GAPS, NO_NUMBERS, readings
from .sheets import SEPARATORS, SUMMARY, Sheet, read_sheet

NUMBERS, CATEGORIES, NAMES, DROPPED = "Numbers", "Categories", "Not fitted", "Left out by a flag"
IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|code)|(case|subject|patient|sample|record|row|obs|plot|site)"
    r"([\W_]?(no|nr|num|number|id|names))?\.?|no\.?|nr\.?|#|index|unnamed: 0)|.*[a-z]I[Dd]"
)


class Columns(NamedTuple):
    """`values` has those that are fitted, with NaN or None in their gaps."""

    sheet: Sheet
    kinds: dict[str, str]
    values: dict[str, np.ndarray]
    decimal: str
    report: str

    def text(self, name: str) -> list[str]:
        place = self.sheet.names.index(name)
        return [row.cells[place].strip() for row in self.sheet.rows]

    def heading(self) -> str | None:
        """The first column that may name the rows."""
        return next((x for x in self.named(NAMES, CATEGORIES) if any(self.text(x))), None)

    def named(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]


def chosen(flag: str, given: Sequence[str] | None, names: list[str]) -> list[str]:
    """The columns that a flag names."""
    listed = [x for word in given or () for x in ([word] if word in names else word.split(","))]
    if unknown := [name for name in listed if name not in names]:
        raise ValueError(f"{flag} names {unknown[0]!r}, but the columns are {show(names)}.")
    return listed


def _decimal(cells: Iterable[str], numbers: Mapping[str, Any], separator: str) -> str:
    """The mark that all these numbers allow."""
    examples = {
        (point is not None, comma is not None): cell
        for cell in cells
        for point, comma in [numbers[cell]]
        if point != comma
    }
    point, comma, either = map(examples.get, [(True, False), (False, True), (True, True)])
    if point and comma:
        raise ValueError(
            f"it has both decimal points, as in {point!r}, and commas, as in {comma!r}. Make them "
            "alike, or leave one column out with --drop."
        )
    if either and not (point or comma) and not (separator in ",\0" and "." in either):
        raise ValueError(
            f"the mark in {either!r} may be for decimals or for thousands. Pass --decimal . or "
            "--decimal ,"
        )
    return "," if comma else "."


def _numbers_the_rows(name: str, first: bool, cells: Sequence[str], values: np.ndarray) -> bool:
    if np.any(values % 1 > 0):
        return False
    if IDENTIFIER.fullmatch(name) and (2 * len(set(cells)) > len(cells) or "id" in name.lower()):
        return True
    padded = len(set(map(len, cells))) == 1 and any(re.match(r"0\d", cell) for cell in cells)
    counting = len(values) >= FEWEST_ROWS and np.all(np.diff(np.sort(values)) == 1)
    rising = first and len(values) >= 2 * FEWEST_ROWS and np.all(np.diff(values) > 0)
    return bool(counting or rising or padded and len(set(cells)) == len(cells))


def _read(path: str, options: Namespace, insisted: Mapping[str, str], guessing: bool) -> Columns:
    sheet = read_sheet(path, options)
    names, rows = sheet.names, sheet.rows
    texts = dict(zip(names, zip(*(row.cells for row in rows), strict=True), strict=True))
    wanted = chosen("--columns", options.columns, names)
    kinds = dict.fromkeys([x for x in names if wanted and x not in wanted], DROPPED)
    for flag, kind in {**insisted, "drop": DROPPED}.items():
        kinds |= dict.fromkeys(chosen(f"--{flag}", getattr(options, flag), names), kind)
    extra = {gap.strip().lower() for gap in options.gap or ()}
    spellings = {name: dict.fromkeys(cells) for name, cells in texts.items()}
    numbers = {cell: readings(cell) for x in spellings.values() for cell in x}
    codes = {readings(gap)[0] for gap in extra} - {None}
    gaps = {x for x in numbers if x.strip().lower() in NO_NUMBERS or x.strip().lower() in extra}
    gaps |= {x for x, pair in numbers.items() if not codes.isdisjoint(pair)}

    def is_numeric(name: str) -> bool:
        known = [cell for cell in texts[name] if cell not in gaps]
        return 2 * sum(numbers[cell] != (None, None) for cell in known) > len(known)

    free = [name for name in names if name not in kinds]
    kinds |= {name: NUMBERS if is_numeric(name) else CATEGORIES for name in free}
    numeric = [name for name in names if kinds[name] == NUMBERS]
    every = (cell for name in numeric for cell in spellings[name] if cell not in gaps)
    decimal = options.decimal or _decimal(every, numbers, sheet.separator)
    values, missing = dict[str, np.ndarray](), dict[str, None]()
    for name in (name for name in names if kinds[name] != DROPPED):
        guessed, cells = guessing and name in free and not wanted and len(names) > 1, texts[name]
        if kinds[name] == NUMBERS:
            read = {x: np.nan if x in gaps else numbers[x][decimal == ","] for x in spellings[name]}
            if odd := [x for x, value in read.items() if value is None]:
                if guessed and IDENTIFIER.fullmatch(name):
                    kinds[name] = NAMES
                    continue
                raise ValueError(
                    f"line {rows[cells.index(odd[0])].line} has {show(odd[0])} in the column "
                    f"{name!r}, where a number is due. If it is a gap, pass it to --gap. If not, "
                    "mend it, or see --decimal and --drop."
                )
            column = np.array([read[cell] for cell in cells], float)
            carried = _numbers_the_rows(name, name == names[0], cells, column)
            blank = [x for x in read if x in gaps]
        else:
            signs = {"-"} if "+" in spellings[name] else set()
            absent = GAPS - signs | extra
            blank = [x for x in spellings[name] if x.strip().lower() in absent]
            labels = {
                x: unicodedata.normalize("NFC", x.strip()) for x in spellings[name]
            } | dict.fromkeys(blank)
            column, words = (
                np.array([labels[x] for x in cells], object),
                {*labels.values()} - {None},
            )
            dates = 2 * sum(bool(DATE.fullmatch(str(x))) for x in words) > len(words)
            many = len(words) > len(rows) / 2 and len(words) >= min(FEWEST_ROWS, len(rows))
            carried = dates or many or not words
            if name in free and not dates and (spoilt := _spoilt(words, many)):
                raise ValueError(
                    f"the column {name!r} holds numbers with other marks, as in {show(spoilt)}."
                    " Remove those, or see --sep, --drop and --categorical."
                )
        if guessed and carried:
            kinds[name] = NAMES
        else:
            values[name], missing = column, missing | dict.fromkeys(x.strip() for x in blank)
    for name in [x for x in values if x in free and not wanted and SUMMARY.fullmatch(x)]:
        others = [x for other, x in values.items() if other != name and kinds[other] == NUMBERS]
        if kinds[name] == NUMBERS and np.allclose(values[name], np.nansum(others, axis=0)):
            kinds[name] = NAMES
            del values[name]
    marks = SEPARATORS.get(sheet.separator, repr(sheet.separator))
    form = [sheet.encoding.removesuffix("-sig"), *[f"separated by {marks}"] * (len(names) > 1)]
    lines = [
        f"Read {len(rows):,} rows and {len(names):,} columns from {_title(path)}: "
        f"{', '.join(form)}, decimal {'commas' if decimal == ',' else 'points'}",
        *sheet.notes,
        *[f"Gaps are written as {some(list(map(repr, missing)))}"] * bool(missing),
    ]
    return Columns(sheet, {x: kinds[x] for x in names}, values, decimal, "\n  ".join(lines))


def _spoilt(words: set[Any], many: bool) -> str | None:
    """One of them, if most are such as "12%", "$5" or "1.5 2.5", or if many have one unit."""
    spoilt = [x for x in words if NUMBER.fullmatch(x) and readings(x) == (None, None)]
    if many and len({re.sub(r"[-\d.,]", "", word) for word in words}) == 1:
        spoilt += filter(WITH_UNIT.fullmatch, words)
    return min(spoilt) if 2 * len(spoilt) > len(words) else None


def _title(path: str) -> str:
    return "standard input" if path == "-" else path


def read_columns(
    path: str, options: Namespace, insisted: Mapping[str, str] = {}, guessing: bool = True
) -> Columns:
    """`insisted` has the flags that give columns a kind. If it is `guessing`, columns that look
    like names or case numbers are not fitted."""
    try:
        return _read(path, options, insisted, guessing)
    except ValueError as error:
        raise ValueError(f"{_title(path)}: {error}") from None


def described(columns: Columns, kinds: Mapping[str, str] | None = None) -> str:
    """How the file was read, with a line for each kind of column."""
    groups: dict[str, list[str]] = {}
    for name, kind in (kinds or columns.kinds).items():
        groups.setdefault(kind, []).append(name if name.isprintable() else repr(name))
    return "\n  ".join([columns.report, *(f"{x}: {some(names)}" for x, names in groups.items())])
