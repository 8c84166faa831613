"""What a sheet's cells stand for: numbers, words or gaps."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ...inputs.arguments import show
from ...inputs.misreading import NUMBER, WITH_UNIT
from .grids import Sheet
from .numerals import COMMA, EITHER, GAP, GAPS, POINT, WHOLE, WORD, form_of, is_number, value_of


class Cells:
    """Each distinct spelling is read once. `settle_decimal` must come before any numbers."""

    def __init__(self, sheet: Sheet, gaps: Sequence[str] | None) -> None:
        self.sheet, self._spellings = sheet, sheet.grid.spellings
        self._codes = dict(zip(sheet.names, sheet.grid.codes, strict=True))
        self._gaps = {gap.strip().lower() for gap in gaps or ()}
        self._forms = np.fromiter(map(form_of, self._spellings), np.int8)
        if self._gaps:
            given = (cell.strip().lower() in self._gaps for cell in self._spellings)
            self._forms[np.fromiter(given, bool)] = GAP
        # By column, how many of its cells have each form.
        self._tallies = {
            name: np.bincount(self._forms[codes], minlength=EITHER + 1)
            for name, codes in self._codes.items()
        }

    def text(self, name: str) -> list[str]:
        return [cell.strip() for cell in self.sheet.grid.text(self._codes[name])]

    def words(self, name: str) -> int:
        """How many of a column's cells are neither numbers nor gaps."""
        return int(self._tallies[name][WORD])

    def is_numeric(self, name: str) -> bool:
        return bool(self._tallies[name][WHOLE:].sum() > self.words(name))

    def _example(self, names: Sequence[str], form: int) -> str | None:
        for codes in (self._codes[name] for name in names if self._tallies[name][form]):
            return self._spellings[codes[np.argmax(self._forms[codes] == form)]]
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
        valid = self._forms >= WHOLE
        marks = itertools.repeat(self.decimal)
        numbers = map(value_of, itertools.compress(self._spellings, valid), marks)
        self._values = np.full(len(valid), np.nan)
        self._values[valid] = np.fromiter(numbers, float)
        # A gap that was given as a number may be spelled in other ways, as -999.0 is.
        codes = [
            value_of(x, "," if form_of(x) == COMMA else ".") for x in filter(is_number, self._gaps)
        ]
        coded = np.isin(self._values, codes)
        self._forms[coded], self._values[coded] = GAP, np.nan

    def numbers(self, name: str) -> np.ndarray:
        """With NaN in the gaps."""
        codes = self._codes[name]
        values = self._values[codes]
        if np.isnan(values).any() and (odd := self._forms[codes] == WORD).any():
            line, cell = self.sheet.lines[odd.argmax()], self._spellings[codes[odd.argmax()]]
            raise ValueError(
                f"line {line} has {show(cell)} in the column {name!r}, where a number is due. If "
                "it is a gap, pass it to --gap. If not, mend it, or see --decimal and --drop."
            )
        return values

    def gaps_among_numbers(self, name: str) -> list[str]:
        """How the column writes them."""
        codes = self._codes[name]
        return self.sheet.grid.text(np.unique(codes[self._forms[codes] == GAP]))

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """The column as text, with None in its gaps; and how it writes those."""
        distinct, places = np.unique(self._codes[name], return_inverse=True)
        texts = [cell.strip() for cell in self.sheet.grid.text(distinct)]
        absent = GAPS - ({"-"} if "+" in texts else set()) | self._gaps
        labels = [None if x.lower() in absent else unicodedata.normalize("NFC", x) for x in texts]
        gaps = [text for text, label in zip(texts, labels, strict=True) if label is None]
        return np.array(labels, object)[places], gaps


def spoilt_number(words: Sequence[str], many: bool) -> str | None:
    """One of them, if most are such as "12%", "$5" or "1.5 2.5", or if `many` have one unit."""
    spoilt = [x for x in words if NUMBER.fullmatch(x) and not is_number(x)]
    if many and len({re.sub(r"[-\d.,]", "", word) for word in words}) == 1:
        spoilt += filter(WITH_UNIT.fullmatch, words)
    return min(spoilt) if 2 * len(spoilt) > len(words) else None
