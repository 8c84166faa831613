"""`jaxcrm cluster`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import mixtures, plotting
from ..arguments.containers.frames import distinct_names
from ..inference.rounds import REASONS
from ..reporting.text import counted, some, text_table
from .advice import gathered_warnings, print_warnings
from .answers import add_columns, add_command, key_of
from .output import canvas, check_targets, save, write_tables
from .reading.columns import CATEGORIES, NUMBERS, chosen, described, read_columns

KINDS = {"real": NUMBERS, "log": NUMBERS, "counts": NUMBERS, "categorical": CATEGORIES}
# A row is called doubtful if its cluster has a lower chance than this.
SURE = 0.8
# The printed table has at most these, so that it fits a terminal.
SHOWN_CLUSTERS, SHOWN_COLUMNS = 10, 20


def add_to(commands: Any) -> None:
    add = add_command(commands, "cluster", "find the clusters of a table's rows", run, True)
    add("--out", type=Path, metavar="CSV", help="write the rows, with cluster and probability")
    add_columns(add, "--real", "fit these as real numbers")
    add_columns(add, "--log", "fit these by their logarithms")
    add_columns(add, "--counts", "fit these as Poisson counts")
    add_columns(add, "--categorical", "fit these as categories")


def _typical(cells: np.ndarray) -> str:
    if cells.dtype != object:
        return f"{np.nanmedian(cells):.4g}" if np.isfinite(cells).any() else ""
    words, times = np.unique([cell for cell in cells if cell is not None], return_counts=True)
    return f"{words[times.argmax()][:20]} ({times.max() / times.sum():.0%})" if len(words) else ""


def _answer(values: dict[str, np.ndarray], labels: np.ndarray, chances: np.ndarray) -> str:
    sizes = np.bincount(labels)
    names = list(values)[:SHOWN_COLUMNS]
    table = {"cluster": ["rows", *names]} | {
        str(k): [f"{size:,}", *(_typical(values[x][labels == k]) for x in names)]
        for k, size in enumerate(sizes[:SHOWN_CLUSTERS])
    }
    return (
        f"Found {counted(len(sizes), 'cluster')}, of {some([f'{x:,}' for x in sizes])} "
        f"rows. Their medians, or commonest categories:\n\n{text_table(table)}\n\n"
        f"Rows whose cluster has a probability under {SURE}: "
        f"{np.sum(chances < SURE):,} of {len(labels):,}."
    )


def run(options: Namespace) -> None:
    key = key_of(options)
    ax = canvas(options.plot, [options.file])
    check_targets("--out", filter(None, [options.out]), [options.file])
    columns = read_columns(options.file, options, KINDS)
    values, sheet = columns.values(), columns.sheet
    if not values or len(sheet.lines) < 2:
        raise ValueError(
            f"{options.file} has no column of two or more rows to fit. Check its separator, or "
            "name the columns with --columns."
        )
    given = {
        x: [y for y in chosen(x, getattr(options, x), sheet.names) if y in values] for x in KINDS
    }
    components: dict[Any, Any] = dict.fromkeys(given["categorical"], mixtures.Multinomial())
    components |= {tuple(given["counts"]): mixtures.Poisson()} if given["counts"] else {}
    if given["real"]:
        real = [x for x in columns.named(NUMBERS) if x not in given["counts"]]
        components[tuple(real)] = mixtures.Gaussian()
    kinds = dict.fromkeys(given["counts"], "Counts") | dict.fromkeys(given["log"], "Logarithms")
    print(described(columns, columns.kinds | kinds), flush=True)
    with gathered_warnings() as doubts:
        settings = {"log_scale": given["log"] or None, "seconds": options.seconds}
        fit = mixtures.fit(key, values, components=components or None, **settings)
        labels = fit.partition()
        chances = fit.predict_proba(values)[np.arange(len(labels)), labels]
        if ax is not None:
            plotting.plot_clusters(fit, ax=ax)
    print(f"\n{_answer(values, labels, chances)}\nThe fit stopped because {REASONS[fit.stopped]}.")
    print_warnings(doubts)
    if options.out:
        added = distinct_names([*sheet.names, "cluster", "probability"])[-2:]
        rows = zip(*map(sheet.grid.text, sheet.grid.codes), labels, chances.round(4), strict=True)
        header = [*(sheet.header or sheet.names), *added]
        write_tables({options.out: [header, *rows]}, columns.origin)
    save(ax, options.plot)
