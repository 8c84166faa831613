"""Tables, lists and counts as text."""

from collections.abc import Iterable, Mapping
from typing import Any


def _text(cell: Any, digits: int) -> str:
    text = f"{cell:.{digits}g}" if isinstance(cell, float) else str(cell)
    return text if text.isprintable() else repr(text)


def text_rows(rows: Iterable[Iterable[Any]], digits: int = 3) -> str:
    """A line for each row. The first cells are aligned left, and the others right."""
    texts = [[_text(cell, digits) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    lines = []
    for first, *others in texts:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  ".join(cells))
    return "\n".join(lines)


def text_table(columns: Mapping[str, Any]) -> str:
    """The columns under their names."""
    return text_rows([columns, *zip(*columns.values(), strict=True)])


def some(words: list[str], most: int = 8) -> str:
    """The first few words, and how many more there are."""
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most:,} more"


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
