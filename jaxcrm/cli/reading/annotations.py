"""Columns of whole numbers that may describe the rows, as a year or a gene's length does, and would
spoil a fit of the counts beside them."""

import shlex

import numpy as np

from ...arguments.checks import show
from .columns import NUMBERS, Columns, last_label
from .sheets import stem_of

# So many columns at each end are looked at, if as many others are left to compare them with.
AT_EACH_END = 4
# A column is out of scale if its median is so many times the largest of the others'. It is too
# steady if its variance is under its mean by as much, which that of no count is.
TIMES = 10.0


def _odd_at_start(names: list[str], medians: np.ndarray, steady: np.ndarray) -> list[str]:
    """The most columns at the start that are all unlike the others, in names or in values."""
    stems = list(map(stem_of, names))
    for size in range(min(AT_EACH_END, len(names) // 2, len(names) - 2), 0, -1):
        if not set(stems[:size]).isdisjoint(stems[size:]):
            continue
        # The others may be numbered, as in S1, S2, ..., but for some at the far end.
        numbered = [stem != name for stem, name in zip(stems, names, strict=True)]
        middle = slice(size, max(len(names) - AT_EACH_END, size + AT_EACH_END))
        series = len(names) >= middle.stop and 2 * len(set(stems[middle])) <= len(stems[middle])
        by_name = series and all(numbered[middle]) and not any(numbered[:size])
        large = medians[:size] > TIMES * (medians[size:].max() + 1)
        if by_name or np.all(large | steady[:size] & ~steady[size:].any()):
            return names[:size]
    return []


def refuse_annotations(columns: Columns) -> None:
    """Refuse a table of counts that has unlike columns at either end, if no flag has settled what
    they are."""
    names, summaries = columns.named(NUMBERS), []
    for name in names:
        values = columns.cells.numbers(name)
        values = values[~np.isnan(values)]
        if np.any((values < 0) | (values % 1 > 0)):
            return
        steady = len(values) > AT_EACH_END and TIMES * values.var() < values.mean() - 1
        summaries.append((np.median(values) if len(values) else 0, steady))
    medians, steadies = map(np.array, zip(*summaries, strict=True))

    among_labels = set(list(columns.kinds)[: max(last_label(columns.kinds), 0)])
    first = sum(name in among_labels for name in names)
    odd = names[:first] + _odd_at_start(names[first:], medians[first:], steadies[first:])
    first = len(odd)
    odd += _odd_at_start(names[first:][::-1], medians[first:][::-1], steadies[first:][::-1])
    if odd := [name for name in odd if name not in columns.flagged]:
        words = shlex.join(odd)
        raise ValueError(
            f"{show(odd)} may describe the rows, and not be counts as the other columns are. Pass "
            f"--drop {words} to leave that out, --names {words} if it names the rows, or --keep "
            f"{words} if it is counts."
        )
