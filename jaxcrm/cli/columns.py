"""A sheet's columns as numbers, categories, or names that are carried along."""

import re
import unicodedata
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..inputs.arguments import show
from ..inputs.misreading import FEWEST_ROWS, NUMBER, WITH_UNIT, mostly_dates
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
    known = set(names)
    listed = [x for word in given or () for x in ([word] if word in known else word.split(","))]
    if unknown := [name for name in listed if name not in known]:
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


class _Cells:
    """A sheet's cells by column, and what each distinct spelling may stand for."""

    def __init__(self, sheet: Sheet, gaps: Sequence[str] | None) -> None:
        by_column = zip(*(row.cells for row in sheet.rows), strict=True)
        self.rows, self.texts = sheet.rows, dict(zip(sheet.names, by_column, strict=True))
        self.extra = {gap.strip().lower() for gap in gaps or ()}
        self.spellings = {name: dict.fromkeys(cells) for name, cells in self.texts.items()}
        self.numbers = {cell: readings(cell) for x in self.spellings.values() for cell in x}
        words, codes = NO_NUMBERS | self.extra, {readings(gap)[0] for gap in self.extra} - {None}
        self.gaps = {
            cell
            for cell, pair in self.numbers.items()
            if cell.strip().lower() in words or not codes.isdisjoint(pair)
        }

    def kind(self, name: str) -> str:
        known = [cell for cell in self.texts[name] if cell not in self.gaps]
        numeric = sum(self.numbers[cell] != (None, None) for cell in known)
        return NUMBERS if 2 * numeric > len(known) else CATEGORIES

    def as_numbers(self, name: str, decimal: str, guessed: bool) -> tuple[Any, list[str]]:
        """The column, or None if it is `guessed` to name the rows; and how it writes gaps."""
        cells, side = self.texts[name], decimal == ","
        read = {
            x: np.nan if x in self.gaps else self.numbers[x][side] for x in self.spellings[name]
        }
        if odd := [x for x, value in read.items() if value is None]:
            if guessed and IDENTIFIER.fullmatch(name):
                return None, []
            raise ValueError(
                f"line {self.rows[cells.index(odd[0])].line} has {show(odd[0])} in the column "
                f"{name!r}, where a number is due. If it is a gap, pass it to --gap. If not, "
                "mend it, or see --decimal and --drop."
            )
        column = np.array([read[cell] for cell in cells], float)
        if guessed and _numbers_the_rows(name, name == next(iter(self.texts)), cells, column):
            return None, []
        return column, [x for x in read if x in self.gaps]

    def as_labels(self, name: str, free: bool, guessed: bool) -> tuple[Any, list[str]]:
        """The same for text. It is `free` if no flag has given it a kind."""
        spellings, rows = self.spellings[name], len(self.rows)
        absent = GAPS - ({"-"} if "+" in spellings else set()) | self.extra
        blank = [x for x in spellings if x.strip().lower() in absent]
        labels = {x: unicodedata.normalize("NFC", x.strip()) for x in spellings}
        known = labels | dict.fromkeys(blank)
        words = {word for word in known.values() if word is not None}
        dates = mostly_dates(words)
        many = len(words) > rows / 2 and len(words) >= min(FEWEST_ROWS, rows)
        if free and not dates and (spoilt := _spoilt(words, many)):
            raise ValueError(
                f"the column {name!r} holds numbers with other marks, as in {show(spoilt)}."
                " Remove those, or see --sep, --drop and --categorical."
            )
        if guessed and (dates or many or not words):
            return None, []
        return np.array([known[x] for x in self.texts[name]], object), blank


def _report(path: str, sheet: Sheet, decimal: str, missing: list[str]) -> str:
    marks, width = SEPARATORS.get(sheet.separator, repr(sheet.separator)), len(sheet.names)
    form = [sheet.encoding.removesuffix("-sig"), *[f"separated by {marks}"] * (width > 1)]
    lines = [
        f"Read {len(sheet.rows):,} rows and {width:,} column{'s' * (width > 1)} from "
        f"{_title(path)}: {', '.join(form)}, decimal {'commas' if decimal == ',' else 'points'}",
        *sheet.notes,
        *[f"Gaps are written as {some(list(map(repr, missing)))}"] * bool(missing),
    ]
    return "\n  ".join(lines)


def _read(path: str, options: Namespace, insisted: Mapping[str, str], guessing: bool) -> Columns:
    sheet = read_sheet(path, options)
    names, cells = sheet.names, _Cells(sheet, options.gap)
    wanted = set(chosen("--columns", options.columns, names))
    flagged = dict.fromkeys([x for x in names if wanted and x not in wanted], DROPPED)
    for flag, kind in {**insisted, "drop": DROPPED}.items():
        flagged |= dict.fromkeys(chosen(f"--{flag}", getattr(options, flag), names), kind)
    kinds = {name: flagged.get(name) or cells.kind(name) for name in names}
    numeric = (x for name in names if kinds[name] == NUMBERS for x in cells.spellings[name])
    every = (cell for cell in numeric if cell not in cells.gaps)
    decimal = options.decimal or _decimal(every, cells.numbers, sheet.separator)

    values, missing = dict[str, np.ndarray](), dict[str, None]()
    for name in (name for name in names if kinds[name] != DROPPED):
        guessed = guessing and name not in flagged and not wanted and len(names) > 1
        if kinds[name] == NUMBERS:
            column, blank = cells.as_numbers(name, decimal, guessed)
        else:
            column, blank = cells.as_labels(name, name not in flagged, guessed)
        if column is None:
            kinds[name] = NAMES
        else:
            values[name] = column
        missing |= dict.fromkeys(x.strip() for x in blank)
    for name in [x for x in values if x not in flagged and not wanted and SUMMARY.fullmatch(x)]:
        others = [x for other, x in values.items() if other != name and kinds[other] == NUMBERS]
        if kinds[name] == NUMBERS and np.allclose(values[name], np.nansum(others, axis=0)):
            kinds[name] = NAMES
            del values[name]
    return Columns(sheet, kinds, values, decimal, _report(path, sheet, decimal, list(missing)))


def _spoilt(words: set[str], many: bool) -> str | None:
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
