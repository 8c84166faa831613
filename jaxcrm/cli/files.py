"""A file's text, whatever its encoding, and output that is written whole or not at all."""

import codecs
import csv
import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path

from ..fitting.archive import whole_file
from .numerals import readings

MOST_BYTES = 100 * 2**20
# UTF-32's mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8-sig",
}
NO_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"%PDF", b"\x89")


def _bytes(path: str) -> bytes:
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("standard input has no file. Pipe one in, or give its path.")
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
        if data.startswith(b"\x1f\x8b") and len(data) <= MOST_BYTES:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise ValueError("its gzip data are cut off or damaged. Copy it again.") from None
    except OSError as error:
        raise ValueError(f"{error.strerror}. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"it holds over {MOST_BYTES >> 20} MB of text, which is the limit. Use a sample of its "
            "rows, or call jaxcrm from Python."
        )
    return data


def read_text(path: str, encoding: str | None) -> tuple[str, str]:
    """With the name of its encoding. "-" is standard input."""
    data = _bytes(path)
    guesses = [name for mark, name in MARKS.items() if data.startswith(mark)][:1]
    if not guesses and b"\0" in data[:200]:
        guesses = ["UTF-16-LE" if data[1:200:2].count(0) > data[:200:2].count(0) else "UTF-16-BE"]
    for name in [encoding] if encoding else guesses or ["UTF-8", "Windows-1252"]:
        try:
            text = data.decode(name).lstrip("\ufeff").rstrip("\x1a")
        except LookupError:
            raise ValueError(f"--encoding must name one, such as latin-1, got {name!r}.") from None
        except UnicodeError:
            continue
        if not data.startswith(NO_TEXT) and not any(x in text for x in "\0\x01\x02\x03"):
            return text, name
    raise ValueError(
        "it is not text in a known encoding. Save a workbook as CSV, or pass --encoding."
    )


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
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and readings(cell) == (None, None)
    return "'" + cell if risky else cell


def write_tables(
    tables: Mapping[Path, Iterable[Sequence[str | float]]],
    separator: str,
    decimal: str,
    marked: bool,
) -> None:
    """In UTF-8, with its mark if `marked`. None appears until all are written."""

    def text(cell: str | float) -> str:
        return _kept_as_text(cell) if isinstance(cell, str) else f"{cell:.8g}".replace(".", decimal)

    with ExitStack() as stack:
        for path, rows in tables.items():
            file = stack.enter_context(whole_file(path))
            delimiter = "\t" if path.suffix.lower() == ".tsv" else separator
            stream = codecs.getwriter("utf-8-sig" if marked else "utf-8")(file)
            csv.writer(stream, delimiter=delimiter).writerows(map(text, row) for row in rows)
            file.flush()
    print(f"Wrote {' and '.join(map(str, tables))}", file=sys.stderr)
