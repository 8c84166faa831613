"""What the commands that answer from a file share."""

import argparse
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from ..inputs.arguments import whole
from ..inputs.misreading import AS_CATEGORIES, AS_MISSING
from .cache import by_jax
from .columns import Columns
from .files import MOST_BYTES, write_tables

# The library's advice, and the same for someone who has only flags.
ADVICE = {
    re.escape(AS_MISSING): "pass it to --gap.",
    re.escape(AS_CATEGORIES): "To fit it as categories all the same, pass it to --categorical.",
    "make it NaN": "pass it to --gap",
    "read it with header=None": "pass --no-header",
    "Transpose y": "Pass or remove --transpose",
    r"cells=factors\.Real\(\)": "--cells real",
    r"known= with discover=False": "--known with --only-known",
    r"\bknown=": "--known",
    "discover=True": "no --only-known",
    "`seconds`": "--seconds",
    r"\bunits=": "--units ",
    r", or pass processes=": "",
    r"(?<![\w'\"])y(?![\w'\"])": "the table",
}


def add_command(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None], random: bool
) -> Callable[..., Any]:
    """With the flags of every such command. It gives the function that adds more."""
    limit = f"FILE is text with a row on each line, of at most {MOST_BYTES >> 20} MB once unpacked."
    parser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}. {limit}")
    parser.set_defaults(run=run, way=by_jax)
    parser.add_argument("file", metavar="FILE", help="a CSV or TSV file, gzip or not; - for stdin")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the answer to FILE")
    if random:
        parser.add_argument("--seed", type=int, default=0, help="random seed (default 0)")
        parser.add_argument("--seconds", type=float, help="stop the fit after about so long")
    add = parser.add_argument_group(
        "reading the file (each is guessed if you leave it out)"
    ).add_argument
    add_columns(add, "--columns", "fit only these")
    add_columns(add, "--drop", "do not fit these")
    add("--gap", action="append", metavar="TEXT", help="also a missing cell, as in --gap=-999")
    add("--sep", metavar="MARK", help="the separator: a character, tab, space or none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as latin-1 or shift-jis")
    add("--skip", type=_lines, metavar="N", help="ignore the first N lines")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row has names")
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


def _for_flags(message: object) -> str:
    text = " ".join(str(message).split())
    for pattern, advice in ADVICE.items():
        text = re.sub(pattern, advice, text)
    return text[:1].upper() + text[1:] if text.startswith("the table") else text


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """The library's warnings, once the block has ended, for the command to print last."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield texts
        except (ValueError, TypeError) as error:
            raise ValueError(_for_flags(error)) from None
    texts.extend(dict.fromkeys(_for_flags(x.message) for x in caught))


def print_warnings(texts: Sequence[str]) -> None:
    for text in texts:
        print(f"\nWarning: {text}")


def write_like(columns: Columns, tables: Mapping[Path, Iterable[Sequence[str | float]]]) -> None:
    """In the form that the spreadsheet which saved the input will open."""
    semicolons = columns.sheet.separator == ";" or columns.decimal == ","
    write_tables(
        tables, ";" if semicolons else ",", columns.decimal, columns.sheet.encoding != "UTF-8"
    )
