"""Output that is written whole or not at all."""

import codecs
import csv
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from ..fitting.archive import whole_file
from .reading.grids import Origin
from .reading.numerals import is_number
from .shell import tidy_on_ctrl_c


def check_targets(flag: str, targets: Iterable[Path], sources: Iterable[str | None]) -> None:
    """Before the work: that each can be written, and is none of the inputs."""
    inputs = []
    for source in filter(None, sources):
        with suppress(OSError, ValueError, AttributeError):  # reading it will say what is wrong
            inputs.append(os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source))
    for target in targets:
        if target.is_file() and any(os.path.samestat(target.stat(), x) for x in inputs):
            raise ValueError(f"{flag} would write over the input, {target}. Choose another name.")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise ValueError(
                f"{flag} must name a file in a writable folder that exists, got {target}."
            )


def _kept_as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins as a formula does."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell)
    return "'" + cell if risky else cell


def write_tables(tables: Mapping[Path, Iterable[Sequence[str | float]]], like: Origin) -> None:
    """In UTF-8, and in the form that the spreadsheet which saved the input will open. None appears
    until all are written."""
    decimal = like.decimal or "."
    separator = ";" if like.separator == ";" or decimal == "," else ","

    def text(cell: str | float) -> str:
        return _kept_as_text(cell) if isinstance(cell, str) else f"{cell:.8g}".replace(".", decimal)

    with tidy_on_ctrl_c(), ExitStack() as stack:
        for path, rows in tables.items():
            file = stack.enter_context(whole_file(path))
            delimiter = "\t" if path.suffix.lower() == ".tsv" else separator
            stream = codecs.getwriter("utf-8-sig" if like.marked else "utf-8")(file)
            csv.writer(stream, delimiter=delimiter).writerows(map(text, row) for row in rows)
            file.flush()
    print(f"Wrote {' and '.join(map(str, tables))}", file=sys.stderr)
