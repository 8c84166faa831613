"""A file of delimited text, taken apart into a header and rows. Every guess is noted, and one that
could go either way is refused, with the flag that settles it."""

import csv
import io
import itertools
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..inputs.arguments import show
from ..inputs.frames import distinct_names
from .files import read_text
from .numerals import is_number, is_word, readings

# In order of preference, as a comma may be a decimal one.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "none": "\0"}
# The layout is judged by so many rows, of which the first few may be titles.
SAMPLE, MOST_TITLES = 300, 20
SUMMARY = re.compile(r"(?i)\W*(grand )?(totals?|sum|summe|gesamt|mean|average)\W*")
HEADING = re.compile(r"(?i)\W*(species|taxon|name|id|sample|site|plot|gene|otu|variant|word)s?\W*")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


class Sheet(NamedTuple):
    """`header` is as it came, and `names` are distinct."""

    header: list[str]
    names: list[str]
    rows: list[Row]
    separator: str
    encoding: str
    notes: list[str]


def _rows(text: str, separator: str, skipped: int) -> Iterator[Row]:
    """Those that are not empty."""
    lines = itertools.islice(io.StringIO(text, newline=""), skipped, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Row(line, cells)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"the row that starts on line {line} has a stray quote or an overlong cell ({error}). "
            "Mend it, or pass --sep or --skip."
        ) from None


def _sample(text: str, separator: str, skipped: int) -> list[Row]:
    rows: list[Row] = []
    with suppress(ValueError):  # under a wrong separator, quotes seem to be stray
        rows.extend(itertools.islice(_rows(text, separator, skipped), SAMPLE))
    return rows


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """With the number of rows that have it. The wider wins a tie."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))


def _separator(text: str, skipped: int, decimal: str | None) -> str:
    samples = {x: _sample(text, x, skipped) for x in SEPARATORS}
    usual = {x: _usual_width(rows) for x, rows in samples.items()}
    fitting = [x for x in SEPARATORS if usual[x][0] > 1]
    lines = _sample(text, "\0", skipped)
    if fitting in ([], [","]) and all(is_number(row.cells[0]) for row in lines[1:]):
        named = len(lines) > 1 and is_word(lines[0].cells[0]) and "," not in lines[0].cells[0]
        if fitting and named and not decimal:
            raise ValueError(
                f"it may be one column with decimal commas, such as {show(lines[1].cells[0])}, or "
                "two columns under a title. Pass --decimal , or else --sep ,"
            )
        if decimal == "," or not fitting:
            return "\0"
    return max(fitting, key=lambda x: usual[x][1], default="," if samples[","] else "\0")


def _has_header(first: list[str], rest: list[Row], numeric: list[int]) -> bool:
    """If none of its first row's cells is a word above numbers."""
    if not numeric:
        again = [any(row.cells[j] == x for row in rest) for j, x in enumerate(first)]
        return len(first) == 1 and bool(HEADING.fullmatch(first[0])) or 2 * sum(again) <= len(first)
    unnamed = not first[0].strip() and len(first) > 1 and all(x.cells[0].strip() for x in rest)
    values = np.array([readings(first[j])[0] for j in numeric if j or not unnamed], float)
    counting = len(values) > 1 and np.array_equal(values, np.arange(len(values)))
    if (
        HEADING.fullmatch(first[0])
        and 0 not in numeric
        or counting
        and (unnamed or len(values) > 3)
    ):
        return True
    years = len(values) > 1 and np.all((values >= 1800) & (values <= 2100) & (values % 1 == 0))
    rising = [
        np.all(np.diff(np.array([readings(x.cells[j])[0] for j in numeric], float)) > 0)
        for x in rest
    ]
    if unnamed or np.all(np.diff(values) > 0) and (years or len(values) > 3) and not all(rising):
        raise ValueError(
            f"its first row, {show(first)}, may be names or data. Pass --header or --no-header."
        )
    return False


def _start(rows: list[Row], width: int, header: bool | None) -> tuple[int, bool]:
    """The place of the table's first row, and whether that is a header."""
    full = [row for row in rows if len(row.cells) == width]
    columns = zip(*(row.cells for row in full[len(full) > 1 :]), strict=True)
    numeric = [j for j, x in enumerate(columns) if sum(map(is_number, x)) > sum(map(is_word, x))]
    first = None
    for place, row in enumerate(rows[:MOST_TITLES]):
        if row.cells[0].startswith("#") and len(row.cells) != width:
            continue
        # R gives its rows' names no heading, and some programs end only data with a separator.
        short = len(row.cells) == width - 1 > 1 and all(map(is_word, row.cells))
        if len(row.cells) != width and not short or 2 * len(row.filled) <= width > 2:
            continue
        words = sum(is_word([*[""] * short, *row.cells][j]) for j in numeric)
        named = 2 * words > len(numeric) or words > 0 and first is None and not short
        later = rows[place + 1 : place + 2]
        if short or width == 1:  # it may as well be a title
            named &= not any(len(x.cells) == width and all(map(is_word, x.filled)) for x in later)
        if named and header is not False:
            return place, True
        if not short and first is None and (len(row.filled) > 1 or width == 1 and not words):
            first = place
        if first is not None and (width > 2 or place > first):
            break
    if first is None or any(all(map(is_number, row.filled)) for row in rows[:first]):
        first = 0
    if header is None and len(rows[first].cells) == width:
        below = [row for row in full if row.line > rows[first].line]
        header = _has_header(rows[first].cells, below, numeric)
    return first, bool(header)


def _without_footer(rows: list[Row], width: int, notes: list[str]) -> list[Row]:
    for _ in range(min(MOST_TITLES, len(rows) - 1)):
        last, before = rows[-1], rows[-2]
        apart = len(last.cells) != width or last.line > before.line + 1 or len(before.filled) == 1
        remark = width > 1 and apart and last.filled == last.cells[:1] and is_word(last.cells[0])
        repeated = any(row.cells[0] == last.cells[0] for row in rows[:-1][-SAMPLE:])
        if not (remark or SUMMARY.fullmatch(last.filled[0]) and not repeated):
            break
        notes.append(f"Left out line {last.line}, below the table: {show(last.filled[0])}")
        rows.pop()
    return rows


def read_sheet(path: str, options: Namespace) -> Sheet:
    text, encoding = read_text(path, options.encoding)
    skipped, separator = options.skip or 0, SPELLED.get(options.sep, options.sep)
    if stated := re.match(r'(?i)"?sep=(.)"?.?[,;\t]*(\r|\n)', text):
        skipped, separator = max(skipped, 1), separator or stated[1]
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"--sep must be one character, tab, space or none, got {separator!r}.")
    separator = separator or _separator(text, skipped, options.decimal)
    if not (rows := list(_rows(text, separator, skipped))):
        raise ValueError("it has no rows. Check that it was saved.")
    width, notes = _usual_width(rows[:SAMPLE])[0], []
    first, named = _start(rows[:SAMPLE], width, options.header)
    if first:
        notes.append(f"Left out the lines above line {rows[first].line}: {show(rows[0].filled[0])}")
    header = rows[first].cells if named else [f"column {j + 1}" for j in range(width)]
    if not (rows := _without_footer(rows[first + named :], width, notes)):
        raise ValueError("it has a header and no rows. If that line is data, pass --no-header.")
    for line, cells in rows:
        if len(cells) < width or "".join(cells[width:]).strip():
            raise ValueError(
                f"line {line} has {len(cells)} cells, where most have {width}. Mend or quote it, "
                "or pass --sep."
            )
        del cells[width:]
    blank = [not any(row.cells[j].strip() for row in rows) for j in range(width)]
    header = [*header, ""] if len(header) < width and blank[-1] else header
    header = [""] * (width - len(header)) + header
    if len(header) > width:
        raise ValueError(f"its header has {len(header)} cells, and its rows {width}. Pass --skip.")
    kept = [j for j in range(width) if not blank[j] or named and header[j].strip()]
    if len(kept) < width:
        rows = [Row(line, [cells[j] for j in kept]) for line, cells in rows]
    names = distinct_names([" ".join(header[j].split()) or f"column {j + 1}" for j in kept])
    notes += ["It has no header, so its columns are numbered"] * (not named)
    return Sheet([header[j] for j in kept], names, rows, separator, encoding, notes)
