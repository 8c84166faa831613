"""What a sheet's cells stand for: numbers, words or gaps."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ...arguments.checks import show
from ...arguments.containers.cells import NUMBER_AS_TEXT
from ...tables.misreading import WITH_UNIT
from .grids import Sheet
from .numerals import (
    COMMA,
    EITHER,
    GAP,
    GAPS,
    POINT,
    WHOLE,
    WORD,
    is_number,
    read_numbers,
    values_of,
)


class ParsedCells:
    """The cells of a sheet, as numbers, words or gaps. Each distinct spelling is read once.

    Call `settle_decimal` before reading any numbers. It corrects the forms and the values in the
    sheet's grid, which are too large to copy.
    """

    def __init__(self, sheet: Sheet, gaps: Sequence[str] | None) -> None:
        self.sheet, self._text = sheet, sheet.grid.text
        self._codes = dict(zip(sheet.names, sheet.grid.codes, strict=True))
        self._gaps = {gap.strip().lower() for gap in gaps or ()}
        self._forms, self._values = sheet.grid.forms, sheet.grid.values
        if self._gaps:
            words = np.flatnonzero(self._forms == WORD)
            given = [cell.strip().lower() in self._gaps for cell in self._text(words)]
            self._forms[words[np.array(given, bool)]] = GAP
        # By column, how many of its cells have each form.
        self._tallies = {
            name: np.bincount(self._forms[codes], minlength=EITHER + 1)
            for name, codes in self._codes.items()
        }

    def text(self, name: str) -> list[str]:
        return [cell.strip() for cell in self._text(self._codes[name])]

    def words(self, name: str) -> int:
        """How many of a column's cells are neither numbers nor gaps."""
        return int(self._tallies[name][WORD])

    def is_numeric(self, name: str) -> bool:
        return bool(self._tallies[name][WHOLE:].sum() > self.words(name))

    def _example(self, names: Sequence[str], form: int) -> str | None:
        for codes in (self._codes[name] for name in names if self._tallies[name][form]):
            return self._text(codes[self._forms[codes] == form][:1])[0]
        return None

    def _decimal(self, names: Sequence[str]) -> str:
        """The mark that all the numbers of these columns allow."""
        point, comma, either = (self._example(names, form) for form in (POINT, COMMA, EITHER))
        if point and comma:
            raise ValueError(
                f"it has both decimal points, as in {point!r}, and commas, as in {comma!r}. Make "
                "them alike, or leave one column out with --drop."
            )
        plain = self.sheet.origin.separator in ",\0 " and "." in (either or "")
        if either and not (point or comma or plain):
            raise ValueError(
                f"the mark in {either!r} may be for decimals or for thousands. Pass --decimal . or "
                "--decimal ,"
            )
        return "," if comma else "."

    def settle_decimal(self, numeric: Sequence[str]) -> None:
        self.decimal = self.sheet.origin.decimal or self._decimal(numeric)
        self._forms[self._forms == (COMMA if self.decimal == "." else POINT)] = WORD
        if self.decimal == ",":
            either = np.flatnonzero(self._forms == EITHER)
            self._values[either] = values_of(self._text(either), ",")
        # A gap that was given as a number may be spelled in other ways, as -999.0 is.
        coded = np.isin(self._values, read_numbers(list(self._gaps))[1])
        self._forms[coded] = GAP
        self._values[self._forms < WHOLE] = np.nan

    def numbers(self, name: str) -> np.ndarray:
        """A column's numbers, with NaN in the gaps."""
        codes = self._codes[name]
        values = self._values[codes]
        if np.isnan(values).any() and (odd := self._forms[codes] == WORD).any():
            line = self.sheet.lines[odd.argmax()]
            cell = self._text(codes[odd][:1])[0]
            raise ValueError(
                f"line {line} has {show(cell)} in the column {name!r}, where a number is due. If "
                "it is a gap, pass it to --gap. If not, mend it, or see --decimal and --drop."
            )
        return values

    def gaps(self, name: str, numeric: bool) -> list[str]:
        """The ways in which a column writes its gaps. Fewer words are gaps among text than among
        numbers."""
        codes = self._codes[name]
        texts = [x.strip() for x in self._text(np.unique(codes[self._forms[codes] == GAP]))]
        if numeric:
            return texts
        signs = "-" in texts and "+" in self.text(name)
        return [x for x in texts if x.lower() in GAPS - ({"-"} if signs else set()) | self._gaps]

    def labels(self, name: str, most: int | None = None) -> np.ndarray:
        """The first so many cells of a column as text, with None in its gaps."""
        distinct, places = np.unique(self._codes[name][:most], return_inverse=True)
        gaps = set(self.gaps(name, False))
        texts = map(str.strip, self._text(distinct))
        labels = [None if x in gaps else unicodedata.normalize("NFC", x) for x in texts]
        return np.array(labels, object)[places]


def spoilt_number(words: Sequence[str], many: bool) -> str | None:
    """An example among the words, if most are numbers with marks, such as "12%", "$5" or "1.5 2.5",
    or if `many` have one unit."""
    spoilt = [x for x in words if NUMBER_AS_TEXT.fullmatch(x) and not is_number(x)]
    if many and len({re.sub(r"[-\d.,]", "", word) for word in words}) == 1:
        spoilt += filter(WITH_UNIT.fullmatch, words)
    return min(spoilt) if 2 * len(spoilt) > len(words) else None
