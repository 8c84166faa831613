"""A survey's counts, in any of the forms that people have them."""

import re
from typing import Any

import numpy as np

from ..arguments.checks import show, whole
from ..arguments.containers.frames import Frame, take_apart
from ..arguments.containers.table import Table, numbers_in, read
from ..arguments.containers.tallies import FOR_LABELS, take_tallies
from ..reporting.caller import warn
from ..tables.messages import Cause, Finding
from .sample import Sample

# This is beyond any survey, and still fits in a 64-bit integer.
MOST_RECORDS = 1e17
# Words by which a table's headings say what an axis holds.
SPECIES = re.compile(r"(?i)\W*(species|spp?|taxon|taxa|otus?|asvs?|words?|variants?)(?![a-z])")
UNITS = re.compile(r"(?i)\W*(plot|site|unit|sample|quadrat|trap|transect|station|day)s?(?![a-z])")


def _from_histogram(histogram: Any) -> tuple[np.ndarray, np.ndarray]:
    frame = take_apart("histogram", histogram)
    columns = list(frame.columns)
    if frame.flat and frame.row_names is not None:
        columns.insert(0, list(frame.index))
    if len(columns) != 2:
        raise ValueError(
            "histogram must pair each count with its number of species: a mapping such as "
            f"{{1: 6000, 2: 2600}}, or two columns, got {show(histogram)}. For a list that starts "
            "with the species seen once, pass dict(enumerate(numbers, 1))."
        )
    counts = read("The counts of histogram", columns[0], "")
    counts.require_counts()
    species = read("histogram", columns[1], "")._replace(labels=(list(map(int, counts.values)),))
    species.require_counts()
    return counts.values, species.values


def _are(words: re.Pattern[str], heading: Any, names: Any) -> bool:
    named = names is not None and all(words.match(str(name)) for name in names)
    return named or bool(words.match(str(heading)))


def _species_are_in_rows(frame: Frame, heading: Any, units: int | None) -> bool:
    rows, columns = frame.rows, len(frame.columns)
    if units not in (None, rows, columns):
        raise ValueError(
            f"units is {units}, but counts has {rows} rows and {columns} columns. Leave it out."
        )
    if units is not None and rows != columns:
        return units == columns
    if _are(SPECIES, heading, frame.row_names) or _are(UNITS, None, frame.names):
        return True
    if rows > columns and not (
        _are(UNITS, heading, frame.row_names) or _are(SPECIES, None, frame.names)
    ):
        warn(
            f"counts is read as {columns:,} species in {rows:,} sampling units. If its rows are "
            f"the species, pass units={columns}, and if they are the units, units={rows}."
        )
    return False


def _presence(table: Table) -> np.ndarray:
    remedy = (
        "A matrix holds presence in sampling units. If it has the counts of several sites, fit "
        "each site's on its own, or fit each species' total. For presence in them, pass matrix > "
        "0. For pairs of a count and its number of species, use histogram=."
    )
    table.require(table.values <= 1, "0 or 1", remedy)
    return table.values


def _clumping(present: np.ndarray) -> float:
    """How clumped the species are: the variance over the mean of the number of species that each
    unit alone has."""
    alone = present[:, present.sum(0) == 1].sum(1)
    return max(float(alone.var(ddof=1) / alone.mean()), 1.0) if alone.any() else 1.0


def _from_counts(counts: Any, units: int | None) -> tuple[np.ndarray, int | None, float]:
    """Each species' count, the units and the clumping."""
    given = take_tallies("counts", counts)
    frame, heading = given.with_row_names()
    (table := numbers_in("counts", frame, FOR_LABELS)).require_counts()
    if min(table.values.shape) > 1 and not frame.flat:
        present = _presence(table)
        present = present.T if _species_are_in_rows(frame, heading, units) else present
        return present.sum(0), len(present), _clumping(present)
    values = table.values.ravel()
    flags = (frame.rows == 1 and len(values) > 1) or (
        len(values) and frame.columns[0].dtype == bool
    )
    if units is None and flags and values.max() == 1:
        units = 1
    if units is not None:
        table.require(table.values <= units, f"at most units={units}")
        if frame.flat and frame.row_names is None and units > 1 and units in values[:1]:
            facts = f"counts starts with {units}, the number of units, as iNEXT's form does."
            advice = "If that is no species, pass counts[1:]. If it is one, list it last."
            warn(Finding(Cause.UNITS_AS_COUNT, facts, advice))
    return values, units, 1.0


def read_sample(counts: Any, histogram: Any, units: Any) -> Sample:
    if (counts is None) == (histogram is None):
        raise TypeError("Pass either counts, with each species' count, or histogram=.")
    species: np.ndarray
    units = None if units is None else whole("units", units, least=1)
    clumping = 1.0
    if histogram is None:
        values, units, clumping = _from_counts(counts, units)
        species = np.ones(len(values))
    else:
        values, species = _from_histogram(histogram)
        listed = Table("The counts of histogram", values, ())
        listed.require(values <= (units or np.inf), f"at most units={units}")
    seen = (values > 0) & (species > 0)
    if not seen.any():
        raise ValueError("The sample is empty: no species has a count above 0. Check the counts.")
    if units == 1:
        raise ValueError(
            "One sampling unit cannot tell rare species from common ones. Pass presence in two or "
            "more, or each species' individuals."
        )
    distinct, places = np.unique(values[seen], return_inverse=True)
    species = np.bincount(places, species[seen])
    if (total := max(distinct @ species, units or 0)) > MOST_RECORDS:
        raise ValueError(
            f"counts must total at most {MOST_RECORDS:g}, got {total:.3g}. Check that they are "
            "counts."
        )
    return Sample(distinct, species, units or int(total), units is not None, clumping)
