"""A matrix of samples, with the names that its file gives."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from . import files
from .annotations import refuse_annotations
from .cells import ParsedCells
from .columns import CATEGORIES, NAMES, NUMBERS, described, read_columns
from .grids import Origin


class Samples(NamedTuple):
    """A matrix of samples, as read from a file.

    `cells` is sparse, with NaN in its gaps. `rows` and `names` are None if the file has no names on
    that axis, and may repeat. `report` says how it was read.
    """

    cells: Any
    rows: list[str] | None
    names: list[str] | None
    heading: str
    origin: Origin
    report: str

    def transposed(self) -> "Samples":
        return Samples(self.cells.T, self.names, self.rows, "sample", self.origin, self.report)


def _sparse(cells: ParsedCells, names: list[str]) -> Any:
    """The cells as a sparse matrix. It is built column by column, so that the whole is never
    dense."""
    sizes = [int(np.count_nonzero(cells.numbers(name))) for name in names]
    starts = np.cumsum([0, *sizes], dtype=np.int32)
    entries = np.empty(starts[-1])
    places = np.empty(starts[-1], np.int32)
    for name, start, end in zip(names, starts, starts[1:], strict=False):
        values = cells.numbers(name)
        places[start:end] = np.flatnonzero(values)
        entries[start:end] = values[places[start:end]]
    return scipy.sparse.csc_array((entries, places, starts), (len(values), len(names)))


def samples_of_table(path: str, options: Namespace) -> Samples:
    columns = read_columns(path, options, matrix=True)
    with files.about(path):
        if not (numeric := columns.named(NUMBERS)):
            raise ValueError("it has no column of numbers. Check it, or see --sep.")
        refuse_annotations(columns)
    sheet, cells = columns.sheet, _sparse(columns.cells, numeric)
    headings = dict(zip(sheet.names, sheet.header or sheet.names, strict=True))
    names = [" ".join(headings[name].split()) for name in numeric] if sheet.header else None
    labels, rows = columns.row_names()
    report = described(columns, columns.kinds | dict.fromkeys(columns.named(CATEGORIES), NAMES))
    return Samples(cells, rows, names, ":".join(labels) or "row", columns.origin, report)
