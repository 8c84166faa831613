"""A survey's counts, in any of the forms that people have them."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.special import betaln

from ..inputs.arguments import show, whole
from ..inputs.columns import holds_numbers
from ..inputs.frames import take_apart
from ..inputs.tables import Table, read, warn_if_histogram

LABELS = "For labels, pass collections.Counter(labels)."


class Sample(NamedTuple):
    """`species[i]` species have the count `counts[i]`, among `size` individuals or sampling units.

    Rare species that come in clumps tell as much as one in `clumping` would if they came alone.
    """

    counts: np.ndarray
    species: np.ndarray
    size: int
    in_units: bool
    clumping: float = 1.0

    @property
    def observed(self) -> int:
        return int(self.species.sum())

    @property
    def records(self) -> float:
        """The individuals, or the presences in all the units."""
        return float(self.counts @ self.species)

    def missed(self, size: np.ndarray) -> np.ndarray:
        """The chance that a part of this size lacks a species of each count (Hurlbert 1971)."""
        k, left = self.counts, self.size - size[..., None]
        possible = left + 1 > k
        logs = betaln(self.size + 1 - k, k) - betaln(np.where(possible, left + 1 - k, 1), k)
        return np.where(possible, np.exp(np.minimum(logs, 0)), 0.0)


def _table(name: str, data: Any) -> Table:
    """Of two axes only if it has several rows and columns of numbers. A first column of text holds
    the rows' names."""
    if isinstance(data, Sized) and not issparse(data) and not len(data):
        return Table(name, np.zeros(0), ())
    frame = take_apart(name, data)
    columns, rows = list(frame.columns), frame.index
    names = list(frame.names or range(len(columns)))
    if len(columns) > 1 and not holds_numbers(columns[0]):
        rows, names = columns.pop(0), names[1:]
    rows = range(len(columns[0])) if rows is None else rows
    if len(columns) == 1:
        return read(name, columns[0], LABELS, (rows,))
    cells = np.stack(columns, axis=1)
    if len(cells) == 1:
        return read(name, cells[0], LABELS, (names,))
    return read(name, cells, LABELS, (rows, names))


def _from_histogram(histogram: Any) -> tuple[np.ndarray, np.ndarray]:
    frame = take_apart("histogram", histogram)
    columns = (
        [np.array(frame.index), *frame.columns]
        if frame.index is not None and frame.flat
        else frame.columns
    )
    if len(columns) != 2:
        raise ValueError(
            "histogram must pair each count with its number of species: a mapping such as "
            f"{{1: 6000, 2: 2600}}, or two columns, got {show(histogram)}. For a list that starts "
            "with the species seen once, pass dict(enumerate(numbers, 1))."
        )
    counts = read("The counts of histogram", columns[0], "")
    counts.require_counts()
    species = read("histogram", columns[1], "", (counts.values.astype(np.int64),))
    species.require_counts()
    return counts.values, species.values


def _clumping(present: np.ndarray) -> float:
    """The variance among units of their species that no other unit has, over its mean."""
    alone = present[:, present.sum(0) == 1].sum(1)
    return max(float(alone.var(ddof=1) / alone.mean()), 1.0) if alone.any() else 1.0


def read_sample(counts: Any, histogram: Any, units: Any) -> Sample:
    if (counts is None) == (histogram is None):
        raise TypeError("Pass either counts, with each species' count, or histogram=.")
    units, clumping = None if units is None else whole("units", units, least=1), 1.0
    if histogram is not None:
        values, species = _from_histogram(histogram)
        table = Table("The counts of histogram", values, ())
    else:
        warn_if_histogram("counts", counts)
        (table := _table("counts", counts)).require_counts()
        if (values := table.values).ndim == 2:
            remedy = (
                "A matrix holds presence in sampling units. Pass matrix > 0, or its column sums "
                "for individuals. For pairs of a count and its number of species, use histogram=."
            )
            table.require(values <= 1, "0 or 1", remedy)
            if units not in (None, len(values)):
                raise ValueError(
                    f"units is {units}, but counts has {len(values)} rows. Leave it out."
                )
            units, clumping, values = len(values), _clumping(values), values.sum(0)
        species = np.ones(len(values))
    if units is not None:
        table.require(table.values <= units, f"at most units={units}")
    seen = (values > 0) & (species > 0)
    if not seen.any():
        raise ValueError("The sample is empty: no species has a count above 0. Check the counts.")
    if units == 1:
        raise ValueError(
            "One sampling unit cannot tell rare species from common ones. Pass two or more."
        )
    distinct, places = np.unique(values[seen], return_inverse=True)
    species = np.bincount(places, species[seen])
    return Sample(distinct, species, units or int(distinct @ species), units is not None, clumping)
