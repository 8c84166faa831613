"""A file's bytes, and the libraries that read them."""

import gzip
import importlib
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

# Reading takes many times a file's size in memory, and this much fits on a laptop.
MOST_BYTES = 100 * 2**20
TOO_LARGE = "which is the limit. Use a sample of its rows, or call jaxcrm from Python."


def read_bytes(path: str, most: int | None = None) -> bytes:
    """A file's bytes, unpacked if they are compressed with gzip. "-" is standard input."""
    most = most or MOST_BYTES
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("standard input has no file. Pipe one in, or give its path.")
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            data = file.read(most + 1)
        if data.startswith(b"\x1f\x8b") and len(data) <= most:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise ValueError("its gzip data are cut off or damaged. Copy it again.") from None
    except OSError as error:
        raise ValueError(f"{error.strerror}. Check the path.") from None
    if len(data) > most:
        raise ValueError(f"it holds over {most >> 20:,} MB, {TOO_LARGE}")
    return data


def read_start(path: Path) -> bytes:
    """The first megabyte of a file, unpacked if its name ends in .gz."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        return file.read(2**20)


def library(name: str, extra: str) -> Any:
    """A module that comes with one of the package's extras."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ValueError(f'it needs {package}. Run: pip install "jaxcrm[{extra}]"') from None


@contextmanager
def unless_damaged(kind: str) -> Iterator[None]:
    """Turn any error of a reading library, which may raise anything when a file is damaged, into
    one that says so."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"it is damaged, or is not {kind} ({error}). Save it again.") from None


def title_of(path: str) -> str:
    return "standard input" if path == "-" else path


@contextmanager
def about(path: str) -> Iterator[None]:
    """Put the file's name in front of any error that is raised within."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{title_of(path)}: {error}") from None
