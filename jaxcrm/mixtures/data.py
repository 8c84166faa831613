"""The data of a fit: its rows as numbers, how they were read, and how often each occurs."""

from typing import Any, NamedTuple

import numpy as np

from ..inputs.arguments import allocatable, show
from ..inputs.frames import Frame, take_apart
from ..inputs.schema import Schema, names_of, places_of
from ..inputs.tables import Table, read
from .families.base import Components
from .families.choice import Choice


class Data(NamedTuple):
    """`table` has each row as often as `counts` says, and `given` has each once.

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

    def without_labels(self) -> "Data":
        """They serve messages alone, and may be objects of a data-frame library."""
        return self._replace(table=self.table._replace(labels=()))


def _take_counts(frame: Frame, counts: Any) -> tuple[Frame, np.ndarray]:
    if np.isscalar(counts):
        (place,) = places_of("counts", counts, names := names_of(frame))
        others = [j for j in range(len(names)) if j != place]
        counts, declared = frame.columns[place], [j for j in others if j in frame.declared]
        frame = frame._replace(
            columns=[frame.columns[j] for j in others],
            names=frame.names and tuple(names[j] for j in others),
            declared=frozenset(map(others.index, declared)),
        )
    table, rows = read("counts", counts, "Pass one for each row of y."), len(frame.columns[0])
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
    return frame, x.astype(np.int64)


def read_data(y: Any, components: Any, counts: Any, log_scale: Any) -> tuple[Components, Data]:
    frame = whole = take_apart("y", y)
    ignored = (counts,) if np.isscalar(counts) else ()
    if counts is not None:
        frame, counts = _take_counts(frame, counts)
        whole = frame._replace(columns=[cells[counts > 0] for cells in frame.columns])
    choice = Choice.of(components, frame)
    copies = 1.0 if counts is None else float(counts[counts > 0].mean())
    schema = Schema.of(whole, choice.kinds(whole), log_scale, copies)._replace(ignored=ignored)
    table, given = schema.numbers("y", frame, new=False).table, None
    if counts is not None:
        given, rows = table.values, np.repeat(np.arange(len(counts)), counts)
        labels = (np.asarray(table.labels[0], object)[rows], *table.labels[1:])
        table = Table("y", given[rows], labels)
    family, families = choice.components(schema, table)
    return family, Data(table, schema, families, counts, given)
