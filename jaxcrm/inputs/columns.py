"""What a column holds: real numbers, times or categories; and what looks misread about it."""

import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .arguments import show
from .caller import warn

REAL, TIME, CATEGORY = "real", "time", "category"
# A number as spreadsheets show it: with marks between its digits, a sign, a currency or a percent.
NUMBER = re.compile(r"[-+−<>(]?\s*[$€£¥]?\s*[-+]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?")
DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*|\d{1,2}:\d\d(:\d\d)?")
SEPARATOR = re.compile(r"[;\t|]")
WITH_UNIT = re.compile(rf"({NUMBER.pattern})\s*[^\d\s]{{1,5}}")
GAP_WORDS = frozenset({"?", "-", "--", "–", "—", ".", "n/a", "n.a.", "#n/a", "na", "nan", "null"})
GAP_WORDS |= {"missing"}
# Text is taken for identifiers from this many values on, if most cells differ. From the second
# number on, categories get a warning in any case.
FEWEST_IDENTIFIERS, MANY_CATEGORIES = 10, 100


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or type(cell).__name__ == "NAType" or bool(np.any(cell != cell))


def gaps_in(cells: np.ndarray) -> np.ndarray:
    if cells.dtype == object:
        return np.fromiter(map(_is_gap, cells), bool, len(cells))
    return np.isnan(cells) if cells.dtype.kind in "fmM" else np.zeros(len(cells), bool)


def _label(cell: Any) -> Any:
    """A plain Python value. Spaces around a word are no part of it."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return cell if isinstance(cell, int | float) else str(cell).strip()


def _types(cells: np.ndarray) -> set[str]:
    """Among "bool", "number", "text", "time" and "other", for cells that are not gaps."""
    if cells.dtype != object:
        kinds = {"b": "bool", "i": "number", "u": "number", "f": "number", "m": "time", "M": "time"}
        return {kinds.get(cells.dtype.kind, "other")}
    names = {
        "bool": (bool, np.bool_),
        "number": (numbers.Real, Decimal),
        "text": (str, bytes),
        "other": object,
    }
    found = {type(cell) for cell in cells}
    return {next(name for name in names if issubclass(kind, names[name])) for kind in found}  # type: ignore[arg-type]


def holds_numbers(cells: np.ndarray) -> bool:
    return _types(cells[~gaps_in(cells)]) <= {"bool", "number"}


def _check_text(name: Any, title: str, words: list[str], rows: float) -> None:
    """Refuse text that is no column of categories."""
    remedy = "To fit it as categories all the same, give it Multinomial() in components."
    distinct = dict.fromkeys(words)
    if SEPARATOR.search(str(name)) and any(map(SEPARATOR.search, distinct)):
        raise ValueError(
            f"{title} holds several columns in one, such as {show(words[0])}. Read the file with "
            'its own separator, as in read_csv(path, sep=";", decimal=",").'
        )
    if sum(bool(DATE.fullmatch(word)) for word in distinct) > len(distinct) / 2:
        raise ValueError(
            f"{title} holds dates or times as text, such as {show(words[0])}. Turn them into "
            f"numbers, or leave the column out. {remedy}"
        )
    numeric = {word for word in distinct if NUMBER.fullmatch(word)}
    others = [word for word in distinct if word not in numeric and word.lower() not in GAP_WORDS]
    if numeric and (
        len(numeric) > len(others) or sum(w in numeric for w in words) > len(words) / 2
    ):
        odd = [word for word in distinct if not re.fullmatch(r"[-+]?\d*\.?\d+", word)]
        raise ValueError(
            f"{title} holds numbers as text, such as {show((odd or words)[0])}. Convert them: "
            f"read_csv takes decimal=, thousands=, na_values= and skiprows=. {remedy}"
        )
    if len(distinct) >= FEWEST_IDENTIFIERS and len(distinct) > rows / 2:
        raise ValueError(
            f"{title} has {len(distinct):,} different texts in {rows:,.0f} rows, like identifiers. "
            f"Leave it out. {remedy}"
        )


def _warn_of_labels(title: str, words: list[str]) -> None:
    if gaps := [word for word in words if word.lower() in GAP_WORDS]:
        warn(
            f"{title} has the category {show(gaps[0])}. If that stands for a gap, make it a "
            "missing value, as read_csv does with na_values=."
        )
    if sum(bool(WITH_UNIT.fullmatch(word)) for word in words) > len(words) / 2:
        warn(f"{title} is fitted as categories, such as {show(words[0])}. Convert any numbers.")
    spellings: dict[str, list[str]] = {}
    for word in words:
        spellings.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip("."), []).append(
            word
        )
    if twins := [own for own in spellings.values() if len(own) > 1 and len(own[0]) > 1]:
        warn(f"{title} has the separate categories {show(twins[0])}. Spell one category one way.")


class Column(NamedTuple):
    """A category's code is its place in `labels`. A time counts in the NumPy type `unit`."""

    name: Any
    kind: str = REAL
    labels: tuple[Any, ...] = ()
    unit: str = ""
    log: bool = False

    @staticmethod
    def of(
        name: Any, title: str, cells: np.ndarray, wanted: str | None, declared: bool, copies: float
    ) -> "Column":
        """`wanted` is the kind that the user's family needs, if there is one. A row stands for
        `copies` rows on average."""
        cells = cells[~gaps_in(cells)]
        types = _types(cells)
        if types == {"time"}:
            unit = np.datetime_data(cells.dtype)[0]
            warn(
                f"{title} holds dates or times, which are fitted as real numbers, in units of "
                f"{unit!r}. Leave it out, or turn it into the numbers that you mean."
            )
            return Column(name, TIME, unit=str(cells.dtype))
        if "other" in types and not declared:
            odd = next(cell for cell in cells if _types(np.array([cell, ""], object)) != {"text"})
            raise TypeError(
                f"{title} holds {show(odd)}, which is no number and no text. Turn dates and the "
                "like into numbers, or leave the column out."
            )
        numeric = types <= {"bool", "number"}
        if numeric and (wanted == REAL or not (wanted or declared or types == {"bool"})):
            return Column(name)
        labels = [_label(cell) for cell in cells]
        if not numeric and wanted != CATEGORY and (wanted or not declared):
            _check_text(name, title, list(map(str, labels)), len(labels) * copies)
        if wanted == REAL:
            raise TypeError(
                f"{title} must hold numbers for these components, got {show(labels[0])}. Leave "
                "components out, or map the names of the other columns to them."
            )
        distinct = {*labels, *([False, True] if types == {"bool"} else [])}
        many = max(min(MANY_CATEGORIES, len(labels) * copies / 2), FEWEST_IDENTIFIERS)
        if not wanted and len(distinct) > many:
            warn(f"{title} is fitted as {len(distinct):,} categories. Leave identifiers out.")
        if wanted != CATEGORY:
            _warn_of_labels(title, sorted(x for x in distinct if isinstance(x, str)))
        return Column(
            name, CATEGORY, tuple(sorted(distinct, key=lambda x: (isinstance(x, str), x)))
        )

    def numbers(self, title: str, cells: np.ndarray) -> np.ndarray:
        """In float64, with NaN in the gaps. A category that is new counts as one."""
        if self.kind == REAL and cells.dtype.kind in "biuf":
            return cells
        known, values = ~gaps_in(cells), np.full(len(cells), np.nan)
        if self.kind == CATEGORY:
            codes = {label: code for code, label in enumerate(self.labels)}
            labels = [_label(cell) for cell in cells[known]]
            values[known] = [codes.get(label, np.nan) for label in labels]
            if new := [label for label in labels if label not in codes]:
                warn(f"{title} has {show(new[0])}, which the data did not. It counts as missing.")
        elif self.kind == TIME and cells.dtype.kind in "mM":
            values[known] = cells[known].astype(self.unit).astype(np.int64)
        elif holds_numbers(cells):
            values[known] = cells[known].astype(float)
        else:
            odd = next(x for x in cells[known] if not holds_numbers(np.array([x, 0], object)))
            raise TypeError(f"{title} must hold numbers, as in the data, got {show(odd)}.")
        return values

    def cells(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `numbers`."""
        known = ~np.isnan(values)
        if self.kind == CATEGORY:
            codes = np.where(known, values, -1).astype(int)
            cells = np.array([*self.labels, None], object)[codes]
            plain = known.all() and not any(isinstance(label, str) for label in self.labels)
            return np.array(cells.tolist()) if plain else cells
        if self.kind == TIME:
            ticks = np.where(known, np.round(values), np.iinfo(np.int64).min)
            return ticks.astype(np.int64).astype(self.unit)
        return values
