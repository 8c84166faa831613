"""`jaxcrm species`."""

import json
import math
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .. import plotting, species
from ..reporting.text import text_table
from .advice import gathered_warnings, print_warnings
from .answers import add_command
from .output import canvas, save
from .reading.assemblages import read_assemblages


def add_to(commands: Any) -> None:
    add = add_command(commands, "species", "forecast the species of a larger sample", run, False)
    text = "total sizes to forecast at (default: 2 and 10 times the sample's)"
    add("--size", type=float, nargs="+", action="extend", metavar="N", help=text)
    add("--json", action="store_true", help="print JSON in place of the words")
    add("--species-in", choices=["rows", "columns"], help="which way round a matrix is")
    add("--units", type=int, metavar="N", help="each count is of the plots, among N, that have it")
    add("--histogram", action="store_true", help="two columns: a count, and the species with it")


def _summary(name: str, survey: species.Survey, sizes: list[float] | None) -> dict[str, Any]:
    sizes = sizes or [2 * survey.size, 10 * survey.size]
    (least, most) = survey.richness()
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
    kind = "units" if survey._sample.in_units else "individuals"
    rows = summary["forecasts"]
    table = {
        kind: [f"{x['size']:,}" for x in rows],
        "species": [f"{x['expected']:,.0f}" for x in rows],
        "95% interval": [f"{x['low']:,} to {x['high']:,}" for x in rows],
    }
    least, most = summary["richness"].values()
    return (
        f"{summary['name']}: {survey.observed:,} species in {survey.size:,} {kind}. The next "
        f"record is of one of those with a probability of {survey.coverage:.4g} (the coverage).\n\n"
        f"{text_table(table)}\n\nIn all there are {least:,} "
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
    report, assemblages = read_assemblages(options)
    print(report, file=sys.stderr if options.json else None)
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
