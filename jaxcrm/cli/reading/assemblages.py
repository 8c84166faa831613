"""The assemblages in a table of species, as arguments of `species.fit`."""

import shlex
from argparse import Namespace
from collections import Counter
from typing import Any

import numpy as np

from ...species.reading import SPECIES, UNITS
from ...tables.misreading import FEWEST_ROWS
from . import files
from .annotations import refuse_annotations
from .columns import CATEGORIES, NAMES, NUMBERS, Columns, described, listed, read_columns

# How the table is taken, and the arguments for each assemblage by its name.
Assemblages = tuple[str, dict[str, dict[str, Any]]]


def _individuals(columns: Columns) -> Assemblages:
    if len(texts := columns.named(NAMES, CATEGORIES)) != 1 or not columns.named(CATEGORIES):
        raise ValueError(
            "it has no column of counts. If each row is one individual, name the column of species "
            "with --columns."
        )
    counts = Counter(label for label in columns.values()[texts[0]] if label is not None)
    if not columns.flagged and len(counts) >= FEWEST_ROWS and max(counts.values()) == 1:
        raise ValueError(
            f"it has one column, in which no two rows are alike, such as {next(iter(counts))!r}. "
            f"If it has counts too, pass --sep. If each row is one individual, pass --columns "
            f"{shlex.quote(texts[0])}."
        )
    return "Each row is one individual", {texts[0]: {"counts": counts}}


def _counts(columns: Columns, most: int | None) -> np.ndarray:
    refuse_annotations(columns)
    names = columns.named(NUMBERS)
    cells = np.column_stack([np.nan_to_num(columns.cells.numbers(name)) for name in names])
    if len(bad := np.argwhere((cells < 0) | (cells % 1 > 0) | (cells > (most or np.inf)))):
        row, column = bad[0]
        raise ValueError(
            f"line {columns.sheet.lines[row]} has {cells[row, column]:g} in the column "
            f"{names[column]!r}, where a whole count{f' of at most --units {most}' * bool(most)} "
            "is due. See --gap and --drop. If each row is one individual, name the column of "
            "species with --columns."
        )
    return cells


def _refuse_individuals(
    columns: Columns, headings: list[str], labels: list[str], sure: bool
) -> None:
    """Refuse a table that seems to have a row for each individual.

    Such a table may have numbers too, such as sizes, and its species are a column of text that
    repeats. The user may be `sure` which way the table lies.
    """
    texts = columns.named(NAMES, CATEGORIES)
    repeating = [x for x in texts if 0 < len({*columns.cells.text(x)} - {""}) < len(labels)]
    kind = shlex.quote(next(filter(SPECIES.match, repeating), "".join(repeating[:1])))
    as_individuals = f"If each row is one individual, pass --columns {kind}."
    if len(labels) > len(set(labels)):
        raise ValueError(
            f"it has {Counter(labels).most_common(1)[0][0]!r} on several rows. {as_individuals} If "
            "not, give each species one row, or take the rows as they are with --drop "
            f"{shlex.join(headings)}."
        )
    evident = len(headings) == 1 and SPECIES.match(headings[0])
    doubtful = any(map(SPECIES.match, repeating)) or len(columns.named(NUMBERS)) == 1
    if repeating and doubtful and not (evident or sure):
        raise ValueError(
            f"a row may be a species or an individual. {as_individuals} If each is a species, pass "
            "--species-in rows."
        )


def _species_are_in_rows(heading: str, labels: list[str], names: list[str], most: float) -> bool:
    """Whether each row is a species. Unless the names say, a table of counts has more species than
    sites. One of presence may well have more plots than species."""
    if len(names) == 1 or SPECIES.match(heading) or all(map(UNITS.match, names)):
        return True
    if len(labels) == 1 or UNITS.match(heading) or all(map(SPECIES.match, names)):
        return False
    if all(map(UNITS.match, labels)):
        return False
    if all(map(SPECIES.match, labels)):
        return True
    if len(labels) <= len(names) or most == 1:
        raise ValueError(
            f"it has {len(labels):,} rows and {len(names):,} columns of counts, and either may be "
            "the species. Pass --species-in rows or --species-in columns."
        )
    return True


def _matrix(columns: Columns, options: Namespace) -> Assemblages:
    (headings, labels) = columns.row_names()
    names = columns.named(NUMBERS)
    labels = labels or [f"row {i + 1}" for i in range(len(columns.sheet.lines))]
    _refuse_individuals(columns, headings, labels, bool(options.species_in))
    cells = _counts(columns, options.units)
    heading = ":".join(headings)
    if len(names) == 1 and labels[:3] == ["1", "2", "3"] and not SPECIES.match(heading):
        raise ValueError(
            "it may have numbered species, or how many species have each count. Pass --drop "
            f"{shlex.join(headings)} or --histogram."
        )
    in_rows = options.species_in == "rows"
    if not options.species_in:
        in_rows = _species_are_in_rows(heading, labels, names, cells.max())
    cells, kinds, sites = (cells.T, labels, names) if in_rows else (cells, names, labels)
    way = (
        f"Each {'row' if in_rows else 'column'} is a species: {listed(kinds)}\n  A gap counts as 0"
    )
    if len(sites) > 1 and cells.max() == 1:
        counts = cells if len(sites) == len(kinds) else cells.T
        way += f", and the cells show presence in {len(sites):,} units"
        return way, {"all": {"counts": counts, "units": len(sites)}}
    return way, {site: {"counts": x} for site, x in zip(sites, cells, strict=True)}


def read_assemblages(options: Namespace) -> Assemblages:
    columns = read_columns(options.file, options, matrix=True)
    with files.about(options.file):
        if options.histogram:
            if len(names := columns.named(NUMBERS)) != 2:
                raise ValueError(f"--histogram needs two columns of numbers, got {len(names)}.")
            pairs = {name: columns.cells.numbers(name) for name in names}
            way = "Each row has a count, and the species with it"
            found = {"all": {"histogram": pairs}}
        else:
            way, found = (
                _matrix(columns, options) if columns.named(NUMBERS) else _individuals(columns)
            )
    kinds = columns.kinds | dict.fromkeys(columns.named(CATEGORIES), "Names")
    return f"{described(columns, kinds)}\n  {way}", found
