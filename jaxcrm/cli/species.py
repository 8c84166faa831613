"""`jaxcrm species`."""

import json
import math
import sys
from argparse import Namespace
from collections import Counter
from typing import Any

import numpy as np

from .. import plotting, species
from ..inputs.writing import aligned
from ..species.reading import SPECIES, UNITS
from .answers import add_command, gathered_warnings, print_warnings
from .columns import CATEGORIES, NAMES, NUMBERS, Columns, described, read_columns
from .pictures import canvas, save


def add_to(commands: Any) -> None:
    add = add_command(commands, "species", "forecast the species of a larger sample", run, False)
    text = "total sizes to forecast at (default: 2 and 10 times the sample's)"
    add("--size", type=float, nargs="+", action="extend", metavar="N", help=text)
    add("--json", action="store_true", help="print JSON in place of the words")
    add("--species-in", choices=["rows", "columns"], help="which way round a matrix is")
    add("--units", type=int, metavar="N", help="each count is of the plots, among N, that have it")
    add("--histogram", action="store_true", help="two columns: a count, and the species with it")


def _in_rows(options: Namespace, heading: str | None, rows: int, names: list[str]) -> bool:
    if options.species_in:
        return options.species_in == "rows"
    if len(names) == 1 or SPECIES.match(heading or "") or all(map(UNITS.match, names)):
        return True
    if rows == 1 or UNITS.match(heading or "") or all(map(SPECIES.match, names)):
        return False
    if rows <= len(names):
        raise ValueError(
            f"{options.file} has {rows:,} rows and {len(names):,} columns of counts, and either "
            "may be the species. Pass --species-in rows or --species-in columns."
        )
    return True


def _assemblages(options: Namespace, columns: Columns) -> tuple[str, dict[str, dict[str, Any]]]:
    """How the table is taken, and the arguments of `species.fit` for each of its assemblages."""
    names, texts, values = columns.named(NUMBERS), columns.named(NAMES, CATEGORIES), columns.values
    if options.histogram:
        if len(names) != 2:
            raise ValueError(f"--histogram needs two columns of numbers, got {len(names)}.")
        pairs = {name: values[name] for name in names}
        return "Each row has a count, and the species with it", {"all": {"histogram": pairs}}
    if not names and len(texts) == 1 and texts[0] in values:
        counts = Counter(label for label in values[texts[0]] if label is not None)
        return "Each row is one individual", {texts[0]: {"counts": counts}}
    if not names:
        raise ValueError(
            f"{options.file} has no column of counts. If each row is one individual, name the "
            "column of species with --columns."
        )
    cells, heading = np.nan_to_num(np.column_stack([values[x] for x in names])), columns.heading()
    if len(bad := np.argwhere((cells < 0) | (cells % 1 > 0))):
        raise ValueError(
            f"{options.file}: line {columns.sheet.rows[bad[0, 0]].line} has {cells[*bad[0]]:g} in "
            f"the column {names[bad[0, 1]]!r}, where a whole count is due. See --gap and --drop."
        )
    labels = columns.text(heading) if heading else [f"row {i + 1}" for i in range(len(cells))]
    if len(labels) > len(set(labels)):
        raise ValueError(
            f"{options.file} has {Counter(labels).most_common(1)[0][0]!r} on several rows. Give "
            f"each species one row, or take the rows as they are with --drop {heading!r}."
        )
    if len(names) == 1 and labels[:3] == ["1", "2", "3"] and not SPECIES.match(heading or ""):
        raise ValueError(
            f"{options.file} may have numbered species, or how many species have each count. Pass "
            f"--drop {heading!r} or --histogram."
        )
    in_rows = _in_rows(options, heading, len(cells), names)
    cells, names = (cells.T, names) if in_rows else (cells, labels)
    way = f"Each {'row' if in_rows else 'column'} is a species, and a gap counts as 0"
    if len(names) > 1 and cells.max() == 1:
        presence = {
            "counts": cells if len(cells) == cells.shape[1] else cells.T,
            "units": len(cells),
        }
        return f"{way}. The cells show presence in {len(cells):,} units", {"all": presence}
    return way, {name: {"counts": x} for name, x in zip(names, cells, strict=True)}


def _summary(name: str, survey: species.Survey, sizes: list[float] | None) -> dict[str, Any]:
    sizes, (least, most) = sizes or [2 * survey.size, 10 * survey.size], survey.richness()
    columns = zip(
        sizes, survey.expected(np.array(sizes)), *survey.interval(np.array(sizes)), strict=True
    )
    return {
        "name": name,
        "size": int(survey.size),
        "observed": int(survey.observed),
        "coverage": survey.coverage,
        "forecasts": [
            {"size": round(size), "expected": float(mean), "low": int(low), "high": int(high)}
            for size, mean, low, high in columns
        ],
        "richness": {"low": int(least), "high": None if most == math.inf else int(most)},
    }


def _answer(summary: dict[str, Any], survey: species.Survey) -> str:
    kind, rows = "units" if survey._sample.in_units else "individuals", summary["forecasts"]
    table = {
        kind: [f"{x['size']:,}" for x in rows],
        "species": [f"{x['expected']:,.0f}" for x in rows],
        "95% interval": [f"{x['low']:,} to {x['high']:,}" for x in rows],
    }
    least, most = summary["richness"].values()
    return (
        f"{summary['name']}: {survey.observed:,} species in {survey.size:,} {kind}. The next "
        f"record is of one of those with a probability of {survey.coverage:.4g} (the coverage).\n\n"
        f"{aligned(table)}\n\nIn all there are {least:,} "
        + (
            "species or more: the sample sets no upper limit."
            if most is None
            else f"to {most:,} species."
        )
    )


def run(options: Namespace) -> None:
    ax = canvas(options.plot, [options.file])
    if not all(0 <= size < math.inf and size % 1 == 0 for size in options.size or ()):
        raise ValueError(f"--size must be whole numbers of at least 0, got {options.size}.")
    columns = read_columns(options.file, options, guessing=not options.histogram)
    way, assemblages = _assemblages(options, columns)
    kinds = columns.kinds | dict.fromkeys(columns.named(CATEGORIES), "Names")
    print(f"{described(columns, kinds)}\n  {way}", file=sys.stderr if options.json else None)
    surveys, summaries, doubts = {}, [], []
    for name, given in assemblages.items():
        if (
            isinstance(counts := given.get("counts"), np.ndarray)
            and not counts.any()
            and len(assemblages) > 1
        ):
            doubts.append(f"{name}: It has no counts, and is left out.")
            continue
        with gathered_warnings() as texts:
            surveys[name] = species.fit(**{"units": options.units} | given)
            summaries.append(_summary(name, surveys[name], options.size))
        doubts += [f"{name}: {text}" for text in texts]
    if not surveys:
        raise ValueError(f"{options.file} has no count above 0. Check it.")
    if options.json:
        print(json.dumps({"assemblages": summaries, "warnings": doubts}, indent=2))
        sys.stderr.writelines(f"Warning: {text}\n" for text in doubts)
    else:
        for summary, survey in zip(summaries, surveys.values(), strict=True):
            print(f"\n{_answer(summary, survey)}")
        print_warnings(doubts)
    if ax is not None:
        save(plotting.plot_species(surveys, ax=ax), options.plot)
