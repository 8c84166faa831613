"""A matrix of samples, with the names that its file gives."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from . import files
from .annotations import refuse_annotations
from .columns import CATEGORIES, NAMES, NUMBERS, described, read_columns
from .grids import Origin


class Samples(NamedTuple):
    """`cells` is sparse, with NaN in its gaps. `rows` and `names` are None if the file has no names
    on that axis, and may repeat. `report` says how it was read."""

    cells: Any
    rows: list[str] | None
    names: list[str] | None
    heading: str
    origin: Origin
    report: str

    def transposed(self) -> "Samples":
        return Samples(self.cells.T, self.names, self.rows, "sample", self.origin, self.report)


def samples_of_table(path: str, options: Namespace) -> Samples:
    columns = read_columns(path, options, matrix=True)
    with files.about(path):
        if not (numeric := columns.named(NUMBERS)):
            raise ValueError("it has no column of numbers. Check it, or see --sep.")
        refuse_annotations(columns)
    entries, places = [], []
    for name in numeric:
        values = columns.cells.numbers(name)
        places.append(np.flatnonzero(values).astype(np.int32))
        entries.append(values[places[-1]])
    starts = np.cumsum([0, *map(len, places)], dtype=np.int32)
    shape, sheet = (len(values), len(numeric)), columns.sheet
    cells = scipy.sparse.csc_array((np.concatenate(entries), np.concatenate(places), starts), shape)

    headings = dict(zip(sheet.names, sheet.header or sheet.names, strict=True))
    names = [" ".join(headings[name].split()) for name in numeric] if sheet.header else None
    labels, rows = columns.row_names()
    report = described(columns, columns.kinds | dict.fromkeys(columns.named(CATEGORIES), NAMES))
    return Samples(cells, rows, names, ":".join(labels) or "row", columns.origin, report)
