"""Which of a file's columns are data: numbers, categories, or names that are carried along."""

import itertools
import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...arguments.checks import show
from ...reporting.text import counted, some
from ...tables.misreading import FEWEST_ROWS, mostly_dates
from . import files
from .cells import ParsedCells, spoilt_number
from .delimited import delimited_rows
from .grids import Origin, Sheet
from .parquet import parquet_sheet
from .sheets import SAMPLE, SUMMARY, sheet_of
from .workbooks import workbook_rows

NUMBERS, CATEGORIES, NAMES, DROPPED = "Numbers", "Categories", "Not fitted", "Left out by a flag"
IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|code)|(case|subject|patient|sample|record|row|obs|plot|site)"
    r"([\W_]?(no|nr|num|number|id|names))?\.?|no\.?|nr\.?|#|index|unnamed: 0)|.*[a-z]I[Dd]"
)
# Whether text names the rows is judged by so many of them.
JUDGED_ROWS = 100_000
# The first bytes of each kind of file that is not text.
WORKBOOK, PARQUET, OLD_WORKBOOK = b"PK\x03\x04", b"PAR1\x15", b"\xd0\xcf\x11\xe0"
MATRICES = (b"\x89HDF", b"%%MatrixMarket")


class Columns(NamedTuple):
    """A file's columns, and what each is read as. `kinds` is by name. `flagged` has the columns
    whose kind a flag settled, and `naming` those that a flag chose to name the rows."""

    cells: ParsedCells
    kinds: dict[str, str]
    flagged: set[str]
    naming: list[str]
    report: str

    @property
    def sheet(self) -> Sheet:
        return self.cells.sheet

    @property
    def origin(self) -> Origin:
        return self.sheet.origin._replace(decimal=self.cells.decimal)

    def named(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def values(self) -> dict[str, np.ndarray]:
        """The columns that are fitted, with NaN or None in their gaps."""
        return {
            name: self.cells.numbers(name) if kind == NUMBERS else self.cells.labels(name)
            for name, kind in self.kinds.items()
            if kind in (NUMBERS, CATEGORIES)
        }

    def row_names(self) -> tuple[list[str], list[str] | None]:
        """The columns that name the rows, and those names. As many of the first columns of text
        are joined by colons as it takes to tell the rows apart."""
        used: list[str] = []
        names = None
        for name in self.naming or self._labelling():
            if any(text := self.cells.text(name)):
                used.append(name)
                names = list(map(":".join, zip(names, text, strict=True))) if names else text
            if names and not self.naming and len(set(names)) == len(names):
                break
        return used, names

    def _labelling(self) -> list[str]:
        """The first run of columns that hold no data."""
        run: list[str] = []
        for name, kind in self.kinds.items():
            if kind == NUMBERS and run:
                break
            if kind in (NAMES, CATEGORIES) and not SUMMARY.fullmatch(name):
                run.append(name)
        return run


def chosen(flag: str, given: Sequence[str] | None, names: list[str]) -> list[str]:
    """The columns that a flag names."""
    known = set(names)
    listed = [x for word in given or () for x in ([word] if word in known else word.split(","))]
    if unknown := [name for name in listed if name not in known]:
        raise ValueError(f"{flag} names {unknown[0]!r}, but the columns are {show(names)}.")
    return listed


def _sheet(data: bytes, options: Namespace) -> Sheet:
    if data.startswith(PARQUET):
        return parquet_sheet(data)
    if data.startswith(OLD_WORKBOOK):
        raise ValueError("it is a workbook of the old kind, or has a password. Save it as .xlsx.")
    if data.startswith(MATRICES):
        raise ValueError("only jaxcrm factors reads it, from a path that ends in .h5ad or .mtx.")
    reader = workbook_rows if data.startswith(WORKBOOK) else delimited_rows
    return sheet_of(*reader(data, options), options.header)


def _numbers_name_the_rows(cells: ParsedCells, name: str) -> bool:
    first = name == cells.sheet.names[0]
    identifier = IDENTIFIER.fullmatch(name)
    if identifier and cells.words(name):
        return True
    values = cells.numbers(name)
    if np.any(values % 1 > 0):
        return False
    if identifier and (2 * len(np.unique(values)) > len(values) or "id" in name.lower()):
        return True
    if len(np.unique(top := values[:SAMPLE])) < len(top):
        return False
    texts = cells.text(name)
    padded = len(set(map(len, texts))) == 1 and any(re.match(r"0\d", text) for text in texts)
    counting = len(values) >= FEWEST_ROWS and np.all(np.diff(np.sort(values)) == 1)
    rising = first and len(values) >= 2 * FEWEST_ROWS and np.all(np.diff(values) > 0)
    return bool(counting or rising or padded and len(set(texts)) == len(texts))


def _words_name_the_rows(name: str, labels: np.ndarray, free: bool) -> bool:
    """Whether a column of words names the rows. Numbers with other marks are refused if the column
    is `free` of any flag."""
    words = [word for word in dict.fromkeys(labels) if word is not None]
    many = len(words) > len(labels) / 2 and len(words) >= min(FEWEST_ROWS, len(labels))
    dates = mostly_dates(words[:SAMPLE])
    if free and not dates and (spoilt := spoilt_number(words[:SAMPLE], many)):
        raise ValueError(
            f"the column {name!r} holds numbers with other marks, as in {show(spoilt)}. Remove "
            "those, or see --sep, --drop and --names."
        )
    return dates or many or not words and len(labels) < JUDGED_ROWS


def last_label(kinds: Mapping[str, str]) -> int:
    """The place of the last column of text that has most of the numbers after it, or else -1."""
    numeric = np.array([kind == NUMBERS for kind in kinds.values()])
    textual = np.array([kind in (NAMES, CATEGORIES) for kind in kinds.values()])
    return int(np.flatnonzero(textual & (2 * numeric.cumsum() <= numeric.sum())).max(initial=-1))


def _flagged(cells: ParsedCells, options: Namespace, insisted: Mapping[str, str]) -> dict[str, str]:
    """The kinds that the flags give."""
    names = cells.sheet.names
    wanted = chosen("--columns", options.columns, names)
    kinds = dict.fromkeys(names if wanted else (), DROPPED)
    for name in wanted + chosen("--keep", options.keep, names):
        kinds[name] = NUMBERS if cells.is_numeric(name) else CATEGORIES
    for flag, kind in {**insisted, "names": NAMES, "drop": DROPPED}.items():
        kinds |= dict.fromkeys(chosen(f"--{flag}", getattr(options, flag), names), kind)
    return kinds


def _report(path: str, cells: ParsedCells, gaps: list[str]) -> str:
    sheet = cells.sheet
    mark = "commas" if cells.decimal == "," else "points"
    lines = [
        f"Read {counted(len(sheet.lines), 'row')} and {counted(len(sheet.names), 'column')} from "
        f"{files.title_of(path)}: {sheet.origin.description}, decimal {mark}",
        *sheet.notes,
    ]
    if gaps:
        lines.append(f"Gaps are written as {some([repr(x) for x in dict.fromkeys(gaps)])}")
    return "\n  ".join(lines)


def _read(path: str, options: Namespace, insisted: Mapping[str, str], matrix: bool) -> Columns:
    cells = ParsedCells(_sheet(files.read_bytes(path), options), options.gap)
    names, flagged = cells.sheet.names, _flagged(cells, options, insisted)
    kinds = {x: flagged.get(x) or (NUMBERS if cells.is_numeric(x) else CATEGORIES) for x in names}
    for name in names[: max(last_label(kinds), 0) * matrix]:
        if name not in flagged and cells.words(name):
            kinds[name] = CATEGORIES
    cells.settle_decimal([name for name in names if kinds[name] == NUMBERS])

    gaps = []
    guessing = len(names) > 1 and not getattr(options, "histogram", False)
    # R and pandas give no heading to the columns that name the rows.
    unheaded = len(list(itertools.takewhile(lambda x: not x.strip(), cells.sheet.header or ())))
    for place, name in enumerate(names):
        guessed = guessing and name not in flagged
        if guessed and place < unheaded:
            naming = True
        elif kinds[name] == NUMBERS:
            naming = guessed and _numbers_name_the_rows(cells, name)
        elif kinds[name] == CATEGORIES:
            labels = cells.labels(name, JUDGED_ROWS)
            naming = _words_name_the_rows(name, labels, name not in flagged) and guessed
        else:
            continue
        if naming:
            kinds[name] = NAMES
        else:
            gaps += cells.gaps(name, kinds[name] == NUMBERS)

    numeric = [name for name in names if kinds[name] == NUMBERS]
    sums = np.zeros(1)
    for name in numeric:
        sums = sums + np.nan_to_num(cells.numbers(name))
    for name in filter(SUMMARY.fullmatch, numeric):
        if name not in flagged and np.allclose(2 * cells.numbers(name), sums):
            kinds[name] = NAMES
    naming_columns = chosen("--names", options.names, names)
    return Columns(cells, kinds, set(flagged), naming_columns, _report(path, cells, gaps))


def read_columns(
    path: str, options: Namespace, insisted: Mapping[str, str] = {}, matrix: bool = False
) -> Columns:
    """Read a file, and decide the kind of each column.

    `insisted` has the flags that give columns a kind. In a `matrix`, only numbers are data, and
    they follow the columns that describe the rows.
    """
    with files.about(path):
        return _read(path, options, insisted, matrix)


def listed(names: Sequence[str]) -> str:
    """The first few names, in a form that is safe to print."""
    return some([name if name.isprintable() else repr(name) for name in names])


def described(columns: Columns, kinds: Mapping[str, str] | None = None) -> str:
    """How the file was read, with a line for each kind of column."""
    groups: dict[str, list[str]] = {}
    for name, kind in (kinds or columns.kinds).items():
        groups.setdefault(kind, []).append(name)
    return "\n  ".join([columns.report, *(f"{x}: {listed(names)}" for x, names in groups.items())])
