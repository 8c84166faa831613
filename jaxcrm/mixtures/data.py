"""The data of a fit: its rows as numbers, how they were read, and how often each occurs."""

from typing import Any, NamedTuple

import numpy as np

from ..arguments.checks import allocatable, show
from ..arguments.containers.frames import Frame, take_apart
from ..arguments.containers.table import Table, read
from ..reporting.caller import warn
from ..tables.columns import REAL, is_flag
from ..tables.messages import DATA
from ..tables.schema import Schema, places_of
from .families.base import Components
from .families.choice import Choice

# `counts` can ask for a long wait with a small table. This many are warned of, at about this speed.
MANY_COPIES, ROWS_IN_A_MINUTE = 200_000, 100_000


class Data(NamedTuple):
    """The data of a fit. `table` has each row as often as `counts` says, and `given` has each once.

    `families` names the family of each column of the table.
    """

    table: Table
    schema: Schema
    families: tuple[str, ...] = ()
    counts: Any = None
    given: Any = None

    @staticmethod
    def plain(table: Table) -> "Data":
        return Data(table, Schema.plain(table))

    def two_valued(self) -> list[Any]:
        """The names of the real columns that `fit` would take for categories."""
        pairs = list(zip(self.schema.fitted, self.table.rows.T, strict=True))
        known = (
            (column, x[~np.isnan(x)]) for column, x in pairs if column.kind == REAL and pairs[1:]
        )
        return [column.name for column, x in known if is_flag(np.unique(x), len(x))]

    def without_labels(self) -> "Data":
        """The data without their labels, which serve messages alone and may be objects of a
        data-frame library."""
        return self._replace(table=self.table._replace(labels=()))


def _in_the_order_of(rows: Any, counts: Frame) -> np.ndarray:
    """The counts in the order of the rows. Counts that have the rows' own labels are paired by
    those."""
    places = {label: place for place, label in enumerate(counts.index)}
    same = len(places) == len(rows) and places.keys() == set(rows)
    return counts.columns[0][[places[label] for label in rows] if same else slice(None)]


def _take_counts(frame: Frame, counts: Any) -> tuple[Frame, np.ndarray]:
    if np.isscalar(counts):
        (place,) = places_of("counts", counts, frame.keys)
        counts, frame = frame.columns[place], frame.without(place)
    elif (given := take_apart("counts", counts)).index is not None and frame.index is not None:
        counts = _in_the_order_of(frame.index, given)
    table = read("counts", counts, "Pass one for each row of y.")
    rows = frame.rows
    if (x := table.values).shape != (rows,):
        raise ValueError(
            f"counts must have one number for each of the {rows:,} rows, got {x.shape}."
        )
    reason = "A fractional weight has no exact posterior: only a whole row can join a cluster."
    table.require(
        ~(x % 1 > 0) if np.isfinite(x).all() else np.isfinite(x), "a whole number", reason
    )
    table.require_counts()
    if not x.any():
        raise ValueError(f"counts must not all be 0, got {show(x)}.")
    allocatable(
        (int(x.sum()), 8 + len(frame.columns)), "Each count is a row, so scale counts down."
    )
    if x.sum() > max(MANY_COPIES, 10 * rows):
        warn(
            f"counts total {x.sum():,.0f}, and each is fitted as a row. On a small CPU that takes "
            f"{x.sum() / ROWS_IN_A_MINUTE:,.0f} minutes or more. Pass seconds=, or fit a sample, "
            "as from np.random.default_rng().multinomial(20_000, counts / counts.sum())."
        )
    return frame, x.astype(np.int64)


def read_data(
    y: Any, components: Any, counts: Any, log_scale: Any, flags: bool = True
) -> tuple[Components, Data]:
    frame = whole = take_apart(DATA.get(), y)
    ignored = (counts,) if np.isscalar(counts) else ()
    if counts is not None:
        frame, counts = _take_counts(frame, counts)
        whole = frame._replace(columns=[cells[counts > 0] for cells in frame.columns])
    choice = Choice.of(components, frame)
    copies = 1.0 if counts is None else float(counts[counts > 0].mean())
    schema = Schema.of(whole, choice.kinds(whole, flags), log_scale, copies)._replace(
        ignored=ignored
    )
    table, given = schema.numbers(DATA.get(), frame, new=False).table, None
    if counts is not None:
        given, rows = table.values, np.repeat(np.arange(len(counts)), counts)
        labels = (np.asarray(table.labels[0], object)[rows], *table.labels[1:])
        table = Table("y", given[rows], labels)
    family, families = choice.components(schema, table)
    return family, Data(table, schema, families, counts, given)
