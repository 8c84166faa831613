"""The files that a command writes: tables, which appear whole or not at all, and plots."""

import codecs
import csv
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..fitting.archive import whole_file
from .reading.grids import Origin
from .reading.numerals import is_number
from .shell import tidy_on_ctrl_c


def check_targets(flag: str, targets: Iterable[Path], sources: Iterable[str | None]) -> None:
    """Check, before the work, that each output can be written and is none of the inputs."""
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
    """The cell, with a quote in front if a spreadsheet would run it as a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell)
    return "'" + cell if risky else cell


def write_tables(tables: Mapping[Path, Iterable[Sequence[str | float]]], like: Origin) -> None:
    """Write the tables in UTF-8, in the form that the spreadsheet which saved the input will open.
    None appears until all are written."""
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


if TYPE_CHECKING:
    from matplotlib.axes import Axes


def canvas(path: Path | None, sources: Iterable[str | None] = ()) -> "Axes | None":
    """Axes for a plot. What could stop it from being saved is checked now, before the work."""
    if path is None:
        return None
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError("--plot needs matplotlib. Run: pip install matplotlib") from None
    figure = Figure(figsize=(7, 4.5), dpi=150, layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot must name a .png, .pdf or .svg file, got {path}.")
    check_targets("--plot", [path], sources)
    return figure.subplots()


def save(ax: Any, path: Path | None) -> None:
    if path is not None:
        with tidy_on_ctrl_c(), whole_file(path) as file:
            ax.figure.savefig(file, format=path.suffix[1:].lower())
        print(f"Wrote {path}", file=sys.stderr)
