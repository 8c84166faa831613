"""`jaxcrm factors`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import factors, plotting
from ..arguments.containers.frames import distinct_names
from ..inference.rounds import REASONS
from ..reporting.text import counted, text_table
from ..tables.matrices import Matrix
from .advice import gathered_warnings, print_warnings
from .answers import add_command, key_of
from .catalogues import matched
from .output import canvas, check_targets, save, write_tables
from .reading.columns import listed
from .reading.samples import Samples, samples_of_table
from .reading.sparse import is_sparse, samples_of_sparse

CELLS = {"counts": factors.Counts, "binary": factors.Binary, "real": factors.Real}
FILES = ("factors.csv", "usage.csv", "presence.csv")
# These flags are for FILE alone.
LAYOUT = ("columns", "drop", "keep", "names", "sep", "skip", "header", "quotes", "layer")


def add_to(commands: Any) -> None:
    summary = "find the factors of a table of samples, an .h5ad or .mtx file, or a 10x folder"
    add = add_command(commands, "factors", summary, run, True)
    add("--transpose", action="store_true", help="the samples are in the columns, not the rows")
    add("--layer", metavar="NAME", help="the matrix of an .h5ad file: X, raw, or a layer")
    add("--known", metavar="FILE", help="a catalogue of factors to look for, either way round")
    add("--known-sheet", metavar="NAME", help="its sheet, if it is a workbook")
    add("--only-known", action="store_true", help="add no factors to those of --known")
    text = "the samples have 0 of the values that only the catalogue lists"
    add("--unlisted-zero", action="store_true", help=text)
    add("--cells", choices=CELLS, help="the kind of cell (default: the data choose)")
    add("--out", type=Path, metavar="FOLDER", help=f"write {', '.join(FILES)} there")


def _read(path: str, options: Namespace) -> Samples:
    samples = (samples_of_sparse if is_sparse(path) else samples_of_table)(path, options)
    print(samples.report)
    return samples


def read_inputs(options: Namespace) -> tuple[Samples, Samples | None]:
    """The samples, and the catalogue if there is one."""
    y = _read(options.file, options)
    y = y.transposed() if options.transpose else y
    if not options.known:
        return y, None
    own = dict.fromkeys(LAYOUT) | {"sheet": options.known_sheet, "sheet_flag": "--known-sheet"}
    try:
        known = _read(options.known, Namespace(**vars(options) | own))
    except ValueError as error:
        raise ValueError(f"{error} Flags for the layout do not apply to a catalogue.") from None
    return matched(y, known, options)


def _numbered(samples: Samples) -> tuple[list[str], list[str]]:
    """The names of the rows and of the columns, which are numbers if the file has none."""
    rows, columns = samples.cells.shape
    names = samples.names or [""] * columns
    return (
        samples.rows or [str(i + 1) for i in range(rows)],
        distinct_names([name or f"column {j + 1}" for j, name in enumerate(names)]),
    )


def _distinctive(profiles: np.ndarray, k: int) -> np.ndarray:
    """The places of the three entries in which a factor most exceeds all the others. Roots are
    compared, or else the columns that are large in every factor would win."""
    roots = np.sqrt(np.abs(profiles))
    return np.argsort(np.delete(roots, k, 0).max(0, initial=0) - roots[k])[:3]


def _answer(fit: factors.Fit, names: list[str]) -> str:
    table, profiles = fit._described(), fit._stored.profiles()
    if not len(profiles):
        return "Found no factors: the columns vary as independent noise would."
    shown = {
        "factor": table["factor"],
        "share": [f"{x:.1%}" for x in table["share"]],
        "samples": table["rows"],
        "steadiness": table["steadiness"],
        "set apart by": [
            ", ".join(names[j] for j in _distinctive(profiles, k)) for k in range(len(profiles))
        ],
    }
    if "nearest" in table:
        entries = zip(table["known"], table["nearest"], table["cosine"], strict=True)
        shown["nearest known"] = ["" if known else f"{x} ({y:.2f})" for known, x, y in entries]
    kind = type(fit._stored.model.cells).__name__.lower()
    paragraphs = [
        f"Found {counted(len(profiles), 'factor')}, with the cells fitted as {kind}.",
        text_table(shown),
        "Steadiness is the share of separate starts that found a factor. For a known one, it is "
        "the highest chance that a sample has it.",
    ]
    return "\n\n".join(paragraphs + fit._notes())


def _tables(
    fit: factors.Fit, heading: str, rows: list[str], columns: list[str]
) -> list[list[list[Any]]]:
    """The tables to write, in the order of `FILES`."""

    def table(header: list[str], labels: list[str], values: np.ndarray) -> list[list[Any]]:
        return [header, *([label, *row] for label, row in zip(labels, values, strict=True))]

    names = list(fit._stored.names)
    uses = fit._own_uses(with_presence=True)
    return [
        table(["factor", *columns], names, fit._stored.profiles()),
        table([heading, *names], rows, uses.usage),
        table([heading, *names], rows, uses.presence),
    ]


def _draw(fit: factors.Fit, figure: Any) -> Any:
    """The factors, and beside them what the samples are made of."""
    figure.clear()
    figure.set_size_inches(14, plotting._height(len(fit._stored.names)))
    left, right = figure.subplots(1, 2)
    plotting.plot_factors(fit, left)
    return plotting.plot_usage(fit, right)


def run(options: Namespace) -> None:
    sources, out = [options.file, options.known], options.out
    key, ax = key_of(options), canvas(options.plot, sources)
    if out and out.exists() and not out.is_dir():
        raise ValueError(f"--out must name a folder, got the file {out}.")
    if out:
        check_targets("--out", [out / x for x in FILES] if out.exists() else [out], sources)
    if options.only_known and not options.known:
        raise ValueError("--only-known needs --known.")
    y, known = read_inputs(options)
    rows, columns = _numbered(y)
    print(f"Fitting {counted(len(rows), 'sample')}: {listed(rows)}")
    print(f"  with {counted(len(columns), 'value')} each: {listed(columns)}", flush=True)
    with gathered_warnings() as doubts:
        fit = factors.fit(
            key,
            Matrix.of(y.cells, tuple(rows), tuple(columns)),
            cells=options.cells and CELLS[options.cells](),
            known=known
            and Matrix.of(known.cells, known.rows and tuple(known.rows), tuple(columns)),
            discover=not options.only_known,
            seconds=options.seconds,
        )
        print(f"\n{_answer(fit, columns)}\n\nThe search stopped because {REASONS[fit.stopped]}.")
    print_warnings(doubts)
    if out:
        tables = _tables(fit, y.heading, rows, columns)
        out.mkdir(exist_ok=True)
        write_tables(dict(zip((out / name for name in FILES), tables, strict=True)), y.origin)
    if ax is not None:
        save(_draw(fit, ax.figure), options.plot)
