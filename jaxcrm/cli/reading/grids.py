"""A table of text in little memory."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .numerals import GAP, read_numbers

# A row's line in its file, and its cells.
Row = tuple[int, list[str]]
# If most of so many cells differ, as measurements do, a search for repeats would not pay.
PROBE = 1024


def coded(rows: list[list[str]], width: int) -> tuple[np.ndarray, list[str]]:
    """The codes and the spellings of a few rows."""
    texts = list(itertools.chain.from_iterable(rows))
    if 2 * len(set(texts[:PROBE])) > PROBE:
        codes = np.arange(len(texts), dtype=np.int32)
    else:
        places: Any = defaultdict(itertools.count().__next__)
        codes = np.fromiter(map(places.__getitem__, texts), np.int32, len(texts))
        texts = list(places)
    return codes.reshape(-1, width).T.copy(), texts


class CellGrid(NamedTuple):
    """A table's cells, stored by their distinct spellings.

    `codes` is by column and row, and has the number of each cell's spelling. A spelling may have
    several. `letters` holds them all in UTF-8, each between two of the `breaks`. `forms` and
    `values` are by spelling, as from `read_numbers`.
    """

    codes: np.ndarray
    letters: bytearray
    breaks: np.ndarray
    forms: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(parts: Iterable[tuple[np.ndarray, list[str]]], axis: int) -> "CellGrid":
        """Join parts along an axis, each with its own codes and spellings."""
        codes = []
        letters = bytearray(b"\0")
        forms = bytearray()
        values = bytearray()
        for own, texts in parts:
            codes.append(own + np.int32(len(forms)))
            own_forms, own_values = read_numbers(texts)
            letters += "\0".join([*texts, ""]).encode()
            forms += own_forms.data
            values += own_values.data
        breaks = np.flatnonzero(np.frombuffer(letters, np.uint8) == 0)
        by_spelling = np.frombuffer(forms, np.int8), np.frombuffer(values)
        return CellGrid(np.concatenate(codes, axis), letters, breaks, *by_spelling)

    def text(self, codes: np.ndarray) -> list[str]:
        spans = zip(self.breaks[codes].tolist(), self.breaks[codes + 1].tolist(), strict=True)
        return [self.letters[start + 1 : end].decode() for start, end in spans]

    def is_blank(self, column: int) -> bool:
        codes = self.codes[column]
        gaps = self.forms[codes[0]] == GAP and np.all(self.forms[codes] == GAP)
        return bool(gaps) and not "".join(self.text(np.unique(codes))).strip()


class Origin(NamedTuple):
    """How a table was stored. `decimal` is None if its cells must show that. A copy of it needs the
    mark of UTF-8 if it is `marked`."""

    description: str
    separator: str = ","
    decimal: str | None = "."
    marked: bool = False


class Sheet(NamedTuple):
    """A table as it was found in a file.

    `header` is as it came, or None if there is none. `names` are distinct, and never blank. `lines`
    has each row's line in the file, and `notes` say what was left out.
    """

    header: list[str] | None
    names: list[str]
    grid: CellGrid
    lines: np.ndarray
    origin: Origin
    notes: list[str]
