"""The rows of a sheet of an Excel workbook."""

import io
import zipfile
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from ...arguments.checks import show
from . import files
from .grids import Origin, Row
from .numerals import EITHER, form_of

# Counting the empty cells among the filled ones, which a workbook does not store.
MOST_CELLS = 10**7
KIND = "an Excel workbook"


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    """Every row, up to its last stored cell. The size that a sheet states is often wrong."""
    with files.unless_damaged(KIND):
        sheet.reset_dimensions()
        yield from sheet.iter_rows(values_only=True)


def _text(value: Any, decimal: str) -> str:
    """A workbook's cell as text. A number is written so that its mark cannot be taken for one
    between thousands."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    text = str(value) + "0" * (form_of(str(value)) == EITHER)
    return text.replace(".", decimal)


def _filled(sheet: Any, decimal: str = ".") -> Iterator[Row]:
    seen = letters = 0
    for line, values in enumerate(_values(sheet), 1):
        if (seen := seen + max(len(values), 1)) > MOST_CELLS:
            raise ValueError(f"it spans over {MOST_CELLS:,} cells, {files.TOO_LARGE}")
        cells = [_text(value, decimal) for value in values]
        # A text that many cells repeat is stored only once.
        if (letters := letters + sum(map(len, cells))) > files.MOST_BYTES:
            raise ValueError(f"it has over {files.MOST_BYTES >> 20} MB of text, {files.TOO_LARGE}")
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield line, cells


def _chosen(book: Any, name: str | None, flag: str) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise ValueError(f"{flag} names {name!r}, but the sheets are {show(list(sheets))}.")
        return sheets[name]
    filled = [title for title, sheet in sheets.items() if any(_filled(sheet))]
    if len(filled) > 1:
        raise ValueError(f"it has the filled sheets {show(filled)}. Name one with {flag}.")
    if not filled:
        raise ValueError("it has no rows. Check that it was saved.")
    return sheets[filled[0]]


def workbook_rows(data: bytes, options: Namespace) -> tuple[Iterator[Row], Origin]:
    """The rows of a workbook's sheet. A formula gives the value that it last had."""
    openpyxl = files.library("openpyxl", "excel")
    with files.unless_damaged(KIND):
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if size > files.MOST_BYTES:
        raise ValueError(f"it unpacks to over {files.MOST_BYTES >> 20} MB, {files.TOO_LARGE}")
    with files.unless_damaged(KIND):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet = _chosen(book, options.sheet, options.sheet_flag)
    rows = [row for row in _filled(sheet, options.decimal or ".") if row[0] > (options.skip or 0)]
    width = max((len(cells) for _, cells in rows), default=0)
    if width * len(rows) > MOST_CELLS:
        raise ValueError(f"it spans over {MOST_CELLS:,} cells, {files.TOO_LARGE}")
    padded = ((line, cells + [""] * (width - len(cells))) for line, cells in rows)
    return padded, Origin(f"the sheet {sheet.title!r}", decimal=options.decimal, marked=True)
