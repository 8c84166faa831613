"""The rows of a file of delimited text."""

import csv
import io
import itertools
import re
import statistics
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from ...arguments.checks import show
from .grids import Origin, Row
from .numerals import is_number, is_word

# A short text fits dozens of encodings, so only those that spreadsheets write are considered.
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# No line has this separator, and so each is one cell.
NONE = "\0"
END_OF_FILE = "\x1a"  # as old programs of Windows mark it
SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "none": NONE}
# The separator is judged by at most so many lines, and so many characters.
SAMPLE_LINES, SAMPLE_CHARACTERS = 100, 2**19
NO_TEXT = "it is not text in a known encoding. Pass --encoding, or save it as CSV or .xlsx."

Lines = Callable[[], Iterator[str]]


def _encoding(data: bytes) -> str:
    import chardet  # only here, as every command imports this file

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=ENCODINGS)["encoding"]
    if found is None:
        raise ValueError(NO_TEXT)
    return found


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
        yield text.readline().lstrip("\ufeff")
        yield from text
    except LookupError:
        raise ValueError(f"--encoding must name one, such as latin-1, got {encoding!r}.") from None
    except UnicodeError:
        raise ValueError(NO_TEXT) from None


def _sample(lines: Lines) -> list[str]:
    sample, size = [], 0
    for line in itertools.islice(filter(str.strip, lines()), SAMPLE_LINES):
        sample.append(line[:SAMPLE_CHARACTERS].rstrip("\r\n"))
        if (size := size + len(line)) > SAMPLE_CHARACTERS:
            break
    if any("\0" in line for line in sample):
        raise ValueError(NO_TEXT)
    return sample


def _is_spaced(sample: list[str]) -> bool:
    """Whether spaces part columns. They may instead be within labels, such as "species 12"."""
    top, *rows = (line.split() for line in sample)
    if 2 * sum(len(row) > 1 and any(map(is_number, row)) for row in rows) <= len(rows):
        return False
    labels = [row[0] for row in rows if is_word(row[0])]
    named = len(top) > 1 and all(map(is_word, top))
    return named or 2 * len(set(labels)) >= len(labels)


def _separator(sample: list[str], decimal: str | None) -> str:
    import clevercsv  # it takes a tenth of a second, which `jaxcrm plan` need not pay

    top, *rest = sample
    if all(map(is_number, rest)) and rest:
        if decimal == "," or not any("," in line for line in rest):
            return NONE
        if is_word(top) and "," not in top and not decimal:
            raise ValueError(
                f"it may be one column with decimal commas, such as {show(rest[0])}, or two "
                "columns under a title. Pass --decimal , or else --sep ,"
            )
        return ","
    marks = [mark for mark in SEPARATORS if mark != " "]
    dialect = clevercsv.Detector().detect("\n".join(sample), marks, method="consistency")
    if dialect is None:
        raise ValueError("more than one separator fits it. Pass --sep.")
    return dialect.delimiter or (" " if _is_spaced(sample) else NONE)


def _quotes_are_text(lines: Lines, separator: str, sample: list[str]) -> bool:
    """Whether the first quote that a line leaves open is just a character, as in 5" or in a list of
    words. If it began a cell of several lines, those would not each look like a whole row."""
    usual = statistics.mode(line.count(separator) for line in sample)
    rest = lines()
    for line in rest:
        if '"' in line and line.count('"') % 2:
            return all(x.count(separator) == usual for x in (line, next(rest, line)))
    return False


def _rows(lines: Lines, separator: str, quoted: bool, skipped: int) -> Iterator[Row]:
    """The rows of the text that are not empty."""
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    text = map(str.strip, lines()) if separator == " " else lines()
    reader = csv.reader(
        text, delimiter=separator, quoting=quoting, skipinitialspace=True, strict=True
    )
    line = skipped + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)) and cells != [END_OF_FILE]:
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"the row that starts on line {line} has a stray quote or an overlong cell ({error}). "
            "Mend it, or pass --no-quotes, --sep or --skip."
        ) from None


def delimited_rows(data: bytes, options: Namespace) -> tuple[Iterator[Row], Origin]:
    encoding = options.encoding or _encoding(data)
    skipped = options.skip or 0
    separator = SPELLED.get(options.sep, options.sep)
    if stated := re.fullmatch(r'(?i)"?sep=(.)"?.?[,;\t]*\s+', next(_lines(data, encoding))):
        skipped = max(skipped, 1)
        separator = separator or stated[1]
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"--sep must be one character, tab, space or none, got {separator!r}.")

    def lines() -> Iterator[str]:
        return itertools.islice(_lines(data, encoding), skipped, None)

    if not (sample := _sample(lines)):
        raise ValueError("it has no rows. Check that it was saved.")
    separator = separator or _separator(sample, options.decimal)
    quoted = options.quotes
    if quoted is None:
        quoted = not _quotes_are_text(lines, separator, sample)
    parts = [encoding.upper().removesuffix("-SIG")]
    if separator != NONE:
        parts.append(f"separated by {SEPARATORS.get(separator, repr(separator))}")
    if not quoted:
        parts.append("quotes taken as text")
    marked = encoding.lower() != "utf-8"
    origin = Origin(", ".join(parts), separator, options.decimal, marked)
    return _rows(lines, separator, quoted, skipped), origin
