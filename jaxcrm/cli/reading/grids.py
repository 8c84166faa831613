"""A table of text in little memory."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

# A row's line in its file, and its cells.
Row = tuple[int, list[str]]


class Grid(NamedTuple):
    """`codes` is by column and row, and has each cell's place in `spellings`. A spelling may be
    there more than once."""

    codes: np.ndarray
    spellings: np.ndarray

    @staticmethod
    def of(blocks: Iterable[Sequence[list[str]]], width: int) -> "Grid":
        """From blocks of rows. Only one block at a time is held as Python's strings."""
        codes, spellings, count = [], [], itertools.count()
        for rows in blocks:
            places: Any = defaultdict(count.__next__)
            cells = map(places.__getitem__, itertools.chain.from_iterable(rows))
            codes.append(np.fromiter(cells, np.int32).reshape(-1, width).T.copy())
            spellings.append(np.array(list(places), np.dtypes.StringDType()))
        return Grid(np.hstack(codes), np.concatenate(spellings))

    def text(self, codes: np.ndarray) -> list[str]:
        return self.spellings[codes].tolist()


class Origin(NamedTuple):
    """How a table was stored. `decimal` is None if its cells must show that. A copy of it needs the
    mark of UTF-8 if it is `marked`."""

    description: str
    separator: str = ","
    decimal: str | None = "."
    marked: bool = False


class Sheet(NamedTuple):
    """`header` is as it came, or None if there is none. `names` are distinct, and never blank.
    `lines` has each row's line in the file, and `notes` say what was left out."""

    header: list[str] | None
    names: list[str]
    grid: Grid
    lines: np.ndarray
    origin: Origin
    notes: list[str]
