"""What a column holds: real numbers, times or categories."""

from typing import Any, NamedTuple

import numpy as np

from ..arguments.checks import show
from ..arguments.containers.cells import (
    BOOL,
    NUMBER,
    OTHER,
    TEXT,
    TIME,
    as_times,
    first_outside,
    gaps_in,
    label_of,
    types_in,
)
from ..reporting.caller import warn
from . import misreading
from .misreading import FEWEST_IDENTIFIERS, FEWEST_ROWS

REAL, CATEGORY = "real", "category"
# What a column is to be read as, if its own type does not say: categories, if it has just two
# numbers, and else real. `REAL` and `CATEGORY` insist, and None leaves numbers real.
FLAG = "flag"
# From this many on, categories get a warning in any case.
MANY_CATEGORIES = 100


def is_flag(distinct: np.ndarray, rows: float) -> bool:
    return len(distinct) == 2 and rows >= FEWEST_ROWS and bool(np.isfinite(distinct).all())


class Column(NamedTuple):
    """How one column is read. A category's code is its place in `labels`. A time counts in the
    NumPy type `unit`, in UTC if it has a `zone`."""

    name: Any
    kind: str = REAL
    labels: tuple[Any, ...] = ()
    unit: str = ""
    log: bool = False
    zone: str = ""

    @staticmethod
    def of(
        name: Any,
        title: str,
        cells: np.ndarray,
        wanted: str | None,
        declared: bool,
        copies: float,
        alone: bool,
    ) -> "Column | None":
        """Decide how to read these cells, or give None if there are none. A row stands for `copies`
        rows on average."""
        if not len(known := cells[~gaps_in(cells)]):
            return None
        types = types_in(known)
        insists = wanted in (REAL, CATEGORY)
        if types == {TIME} and not declared:
            dtype = as_times(known).dtype
            warn(
                f"{title} holds dates or times, which are fitted as real numbers, in units of "
                f"{np.datetime_data(dtype)[0]!r}. Leave it out, or turn it into the numbers that "
                "you mean."
            )
            return Column(name, TIME, unit=str(dtype))
        if types & {OTHER, TIME} and not declared:
            raise TypeError(
                f"{title} holds {show(first_outside(known, BOOL, NUMBER, TEXT))}, which is no "
                "number and no text. Turn such cells into numbers, or leave the column out."
            )
        numeric = types <= {BOOL, NUMBER}
        rows = len(known) * copies
        if numeric and (wanted == REAL or not (insists or declared or types == {BOOL})):
            values, times = np.unique(known.astype(float), return_counts=True)
            if wanted == FLAG and is_flag(values, rows):
                return Column(
                    name, CATEGORY, tuple(int(x) if x % 1 == 0 else x for x in values.tolist())
                )
            misreading.warn_of_gap_code(title, values, times)
            if not alone and copies == 1:
                misreading.warn_of_row_numbers(title, values, len(cells))
            return Column(name)
        labels = [label_of(cell) for cell in known]
        if not numeric and wanted != CATEGORY and (insists or not declared):
            misreading.refuse_text(name, title, cells, list(map(str, labels)), rows)
        if wanted == REAL:
            raise TypeError(
                f"{title} must hold numbers for these components, got {show(labels[0])}. Leave "
                "components out, or map the names of the other columns to them."
            )
        distinct = {*labels, *([False, True] if types == {BOOL} else [])}
        if not insists:
            if len(distinct) > max(min(MANY_CATEGORIES, rows / 2), FEWEST_IDENTIFIERS):
                warn(f"{title} is fitted as {len(distinct):,} categories. Leave identifiers out.")
            misreading.warn_of_labels(title, sorted(x for x in distinct if isinstance(x, str)))
        return Column(
            name, CATEGORY, tuple(sorted(distinct, key=lambda x: (isinstance(x, str), x)))
        )

    @property
    def coded_by_numbers(self) -> bool:
        return bool(self.labels) and all(type(label) in (int, float) for label in self.labels)

    def numbers(self, title: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray | bool]:
        """The cells in float64, with NaN for gaps and for new categories; and which cells are new
        categories."""
        if self.kind == REAL and cells.dtype.kind in "biuf":
            return cells, False
        has, values = ~gaps_in(cells), np.full(len(cells), np.nan)
        types = types_in(known := cells[has])
        if self.kind == CATEGORY:
            codes = {label: code for code, label in enumerate(self.labels)}
            values[has] = [codes.get(label_of(cell), np.nan) for cell in known]
            if (new := has & np.isnan(values)).any():
                warn(
                    f"{title} has {show(label_of(cells[new][0]))}, which the data did not. It "
                    "counts as a rare category, which no cluster has shown."
                )
            return values, new
        if self.kind == TIME and types == {TIME}:
            values[has] = as_times(known).astype(self.unit).astype(np.int64)
        elif types <= {BOOL, NUMBER} or not len(known):
            values[has] = known.astype(float)
        else:
            odd = first_outside(known, BOOL, NUMBER)
            raise TypeError(f"{title} must hold numbers, as in the data, got {show(odd)}.")
        return values, False

    def cells(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `numbers`."""
        known = ~np.isnan(values)
        if self.kind == CATEGORY:
            codes = np.where(known, values, -1).astype(int)
            cells = np.array([*self.labels, None], object)[codes]
            plain = known.all() and not any(isinstance(label, str) for label in self.labels)
            return np.array(cells.tolist()) if plain else cells
        if self.kind == TIME:
            ticks = np.where(known, np.round(values), np.iinfo(np.int64).min)
            return ticks.astype(np.int64).astype(self.unit)
        return values
