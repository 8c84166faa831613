"""The flags that the commands which answer from a file share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ..arguments.checks import whole
from .reading.files import MOST_BYTES


def add_command(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None], random: bool
) -> Callable[..., Any]:
    """Add a command, with the flags that all those which read a file have. Gives the function that
    adds more flags."""
    limit = f"A table may take up to {MOST_BYTES >> 20} MB."
    parser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}. {limit}")
    parser.set_defaults(run=run, sheet_flag="--sheet")
    kinds = "CSV or TSV, gzip or not; .xlsx; Parquet; or - for stdin"
    parser.add_argument("file", metavar="FILE", help=kinds)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the answer to FILE")
    if random:
        parser.add_argument("--seed", type=int, default=0, help="random seed (default 0)")
        parser.add_argument("--seconds", type=float, help="stop the fit after about so long")
    add = parser.add_argument_group("reading the file (most files need none)").add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add_columns(add, "--columns", "fit only these")
    add_columns(add, "--drop", "do not fit these")
    add_columns(add, "--keep", "fit these too, though they look like names")
    add_columns(add, "--names", "these name the rows")
    add("--gap", action="append", metavar="TEXT", help="also a missing cell, as in --gap=-999")
    add("--sep", metavar="MARK", help="the separator: a character, tab, space or none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as latin-1 or shift-jis")
    add("--skip", type=_lines, metavar="N", help="ignore the first N lines")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row has names")
    add("--quotes", action=argparse.BooleanOptionalAction, help='whether " may enclose a cell')
    return parser.add_argument


def _lines(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a number of lines, got {text!r}")
    return min(int(text), MOST_BYTES)


def add_columns(add: Callable[..., Any], flag: str, text: str) -> None:
    add(flag, nargs="+", action="extend", metavar="COLUMN", help=text)


def seed_of(options: argparse.Namespace) -> int:
    return whole("--seed", options.seed) % 2**32


def key_of(options: argparse.Namespace) -> jax.Array:
    return jax.random.key(seed_of(options))
