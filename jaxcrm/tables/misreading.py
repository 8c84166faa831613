"""Signs that a table was misread, or that its cells are not what they seem.

Each message names the column and the cause, and says what to do.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..arguments.checks import show
from ..arguments.containers.cells import NUMBER_AS_TEXT, gaps_in, label_of
from ..arguments.containers.frames import Frame
from ..reporting.caller import warn
from .messages import Cause, Finding

PLAIN_NUMBER = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")
DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*|\d{1,2}:\d\d(:\d\d)?")
SEPARATOR = re.compile(r"[;\t|]")
CURRENCY = r"[A-Z]{3} |[A-Z]{1,2}\$|kr|Fr\.|Rs|₹"
WITH_UNIT = re.compile(
    rf"({NUMBER_AS_TEXT.pattern})\s*[^\d\s\]]{{1,12}}|({CURRENCY})({NUMBER_AS_TEXT.pattern})"
)
GAP_WORDS = frozenset({"?", "-", "--", "–", "—", ".", "n/a", "n.a.", "#n/a", "na", "nan", "null"})
GAP_WORDS |= {"missing"}
# Numbers that surveys and instruments write for a gap: 9, -999, 98, 888, 999.9 and the like.
GAP_CODE = re.compile(r"-?(9+[78]?|88+|77+)(\.9+)?")
# Text is taken for identifiers from this many values on, if most cells differ. With fewer rows than
# this, no pattern in a column is evidence.
FEWEST_IDENTIFIERS = FEWEST_ROWS = 10
# Ratings go up to this. Zeros among them are doubted at this many standard errors, in so many rows.
HIGHEST_RATING, DOUBT, MOST_ROWS = 10, 4.0, 2000

AS_MISSING = "stands for a gap, make it a missing value, as read_csv does with na_values=."
AS_CATEGORIES = "To fit it as categories all the same, give it Multinomial() in components."


def mostly_dates(words: Collection[str]) -> bool:
    return sum(bool(DATE.fullmatch(word)) for word in words) > len(words) / 2


def refuse_text(name: Any, title: str, cells: np.ndarray, words: list[str], rows: float) -> None:
    """Refuse a column of text that is no column of categories. `words` are its cells that are not
    gaps."""
    distinct = dict.fromkeys(words)
    if SEPARATOR.search(str(name)) and any(map(SEPARATOR.search, distinct)):
        raise ValueError(
            f"{title} holds several columns in one, such as {show(words[0])}. Read the file with "
            'its own separator, as in read_csv(path, sep=";", decimal=",").'
        )
    if mostly_dates(distinct):
        facts = f"{title} holds dates or times as text, such as {show(words[0])}."
        advice = f"Turn them into numbers, or leave the column out. {AS_CATEGORIES}"
        raise ValueError(Finding(Cause.TEXT, facts, advice))
    many = len(distinct) >= FEWEST_IDENTIFIERS and len(distinct) > rows / 2
    numeric = {
        x for x in distinct if NUMBER_AS_TEXT.fullmatch(x) or many and WITH_UNIT.fullmatch(x)
    }
    others = [word for word in distinct if word not in numeric and word.lower() not in GAP_WORDS]
    if numeric and (
        len(numeric) > len(others) or sum(w in numeric for w in words) > len(words) / 2
    ):
        odd = [word for word in distinct if not PLAIN_NUMBER.fullmatch(word)]
        blanks = [cell for cell in cells if isinstance(cell, str) and not cell.strip()]
        cause = f"such as {show((odd or words)[0])}"
        if blanks and not odd:
            cause = f"because a gap is written as the blank {show(blanks[0])}"
        facts = f"{title} holds numbers as text, {cause}."
        advice = "Convert them: read_csv takes decimal=, thousands=, na_values= and skiprows=."
        raise ValueError(Finding(Cause.TEXT, facts, f"{advice} {AS_CATEGORIES}"))
    if many:
        facts = (
            f"{title} has {len(distinct):,} different texts in {rows:,.0f} rows, like identifiers."
        )
        raise ValueError(Finding(Cause.TEXT, facts, f"Leave it out. {AS_CATEGORIES}"))


def warn_of_labels(title: str, words: list[str]) -> None:
    if gaps := [word for word in words if word.lower() in GAP_WORDS]:
        facts = f"{title} has the category {show(gaps[0])}."
        warn(Finding(Cause.GAP_CODE, facts, f"If that {AS_MISSING}"))
    if sum(bool(WITH_UNIT.fullmatch(word)) for word in words) > len(words) / 2:
        warn(f"{title} is fitted as categories, such as {show(words[0])}. Convert any numbers.")
    spellings: dict[str, list[str]] = {}
    for word in words:
        plain = unicodedata.normalize("NFKC", word).casefold().rstrip(".")
        spellings.setdefault(plain, []).append(word)
    if twins := [group for group in spellings.values() if len(group) > 1]:
        warn(f"{title} has the separate categories {show(twins[0])}. Spell one category one way.")


def warn_of_gap_code(title: str, values: np.ndarray, times: np.ndarray) -> None:
    """Warn of a repeated value that lies well outside all the others, as it may stand for a gap.
    `values` are distinct, and in order."""
    if len(values) < 3 or not np.isfinite(values).all():
        return
    for end, others in ((0, values[1:]), (-1, values[:-1])):
        code, steps = values[end], np.diff(others)
        distance = abs(code - others[end])
        far = distance > max(1.5 * steps.max(), np.ptp(others) / 4)
        only_negative = (
            code < 0 <= others[0] and code % 1 == 0 and distance > 1.5 * np.median(steps)
        )
        if times[end] > 1 and (only_negative or far and GAP_CODE.fullmatch(f"{code:.12g}")):
            facts = (
                f"{title} has the value {code:.12g} in {times[end]:,} rows, apart from all the "
                "others."
            )
            warn(Finding(Cause.GAP_CODE, facts, f"If that {AS_MISSING}"))


def warn_of_zero_ratings(columns: Mapping[str, np.ndarray]) -> None:
    """Warn if zeros among ratings seem to be gaps. A true 0 is a low rating, and the row's other
    ratings predict that. A gap looks typical."""
    ratings = {
        title: x[:: -(-len(x) // MOST_ROWS)]
        for title, x in columns.items()
        if 3 <= np.nanmax(x) <= HIGHEST_RATING and np.nanmin(x) >= 0 and not np.any(x % 1 > 0)
    }
    if len(ratings) < 2:
        return
    x = np.column_stack(list(ratings.values()))
    z = np.nan_to_num(np.where(x > 0, x - np.nansum(x, 0) / np.maximum(np.sum(x > 0, 0), 1), 0))
    z /= np.linalg.norm(z, axis=0) + 1e-300
    # What the other cells of its row say of each cell, by the correlations in the other rows.
    scores = np.linalg.multi_dot([z, z.T, z]) - z * (1 + np.sum(z**2, 1, keepdims=True) - z**2)
    scores /= scores.std(0) + 1e-300
    zeros, lows = x == 0, z < 0
    zeros &= lows.any(0)
    low_means = np.sum(scores * lows, 0) / np.maximum(lows.sum(0), 1)
    excess = np.sum((scores - low_means) * zeros, 0)
    counts = zeros.sum(0)
    if excess.sum() > DOUBT * np.sqrt(np.sum(counts * (1 + counts / np.maximum(lows.sum(0), 1)))):
        facts = (
            f"{list(ratings)[excess.argmax()]} has zeros in rows that are not like those of low "
            "ratings, and so do others."
        )
        warn(Finding(Cause.ZERO_AS_GAP, facts, f"If 0 {AS_MISSING}"))


def warn_of_row_numbers(title: str, values: np.ndarray, rows: int) -> None:
    if FEWEST_ROWS <= rows == len(values) and np.all(np.diff(values) == 1):
        warn(f"{title} counts the rows, and is fitted as real numbers. Leave an index out.")


def _could_be_a_cell(name: Any, cells: np.ndarray) -> bool:
    """Whether a column's name could be one of its cells. pandas numbers a name that is repeated, as
    in "5.1.1"."""
    if not isinstance(name, str) or not len(known := cells[~gaps_in(cells)]):
        return False
    texts = {name.strip(), re.sub(r"\.\d+$", "", name.strip())}
    if known.dtype.kind not in "iuf":
        return not texts.isdisjoint(str(label_of(cell)) for cell in known[:MOST_ROWS])
    low, high = float(known.min()), float(known.max())
    numbers = [float(text) for text in texts if PLAIN_NUMBER.fullmatch(text)]
    return any(abs(2 * x - low - high) <= 2 * (high - low) for x in numbers)


def warn_of_header(argument: str, frame: Frame) -> None:
    names = frame.names or ()
    counting = ([str(j + first) for j in range(len(names))] for first in (0, 1))
    if frame.flat or frame.kind == "dict" or list(names) in counting:
        return
    if sum(map(_could_be_a_cell, names, frame.columns)) > len(names) / 2:
        warn(
            f"The names of {argument}'s columns, {show(list(names))}, look like a row of data. If "
            "its file has no header, read it with header=None, or that row is lost."
        )


def _holds_data(index: Any, columns: Any) -> bool:
    """Whether an unnamed pandas index is a column. Selecting, shuffling or stacking rows leaves
    whole numbers, which repeat only in runs or with their rows."""
    if index.nlevels > 1 or index.dtype.kind == "f":
        return True
    if index.dtype.kind not in "iu":
        numeric = [
            isinstance(x, str) and bool(NUMBER_AS_TEXT.fullmatch(x)) for x in index[:MOST_ROWS]
        ]
        return not numeric[0] and 2 * sum(numeric) > len(numeric)
    if len(columns) > 1 or columns[0].dtype.kind not in "iu" or np.mean(np.diff(index) > 0) > 0.8:
        return False
    cells = columns[0]
    decimals = cells.min() >= 0 and any(0.8 * end <= cells.max() < end for end in (10, 100, 1000))
    return (
        len(set(zip(index, cells, strict=True))) > index.nunique() or decimals and index.is_unique
    )


def warn_of_index(argument: str, frame: Frame) -> None:
    """Warn if a frame's index holds data. pandas makes an index of the cells that a file's first
    line has no names for."""
    index = frame.row_names
    unnamed = hasattr(index, "nlevels") and not any(index.names) and not frame.flat
    if str(frame.keys[0]).startswith("sep=") or unnamed and _holds_data(index, frame.columns):
        warn(
            f"The index of {argument} seems to hold data, and is not fitted. If its file starts "
            "with a title or a sep= line, read it with skiprows=1, and if it has decimal commas, "
            "with sep=';', decimal=','. To fit the index, call reset_index(); to ignore it, name "
            "it."
        )
