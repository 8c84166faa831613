"""`jaxcrm factors`."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import factors, plotting
from ..inference.rounds import REASONS
from ..inputs.frames import distinct_names
from ..inputs.writing import aligned, counted
from .answers import add_command, gathered_warnings, key_of, print_warnings, write_like
from .columns import CATEGORIES, NAMES, NUMBERS, Columns, described, read_columns
from .files import check_targets
from .pictures import canvas, save

CELLS = {"counts": factors.Counts, "binary": factors.Binary, "real": factors.Real}
FILES = ("factors.csv", "usage.csv", "presence.csv")
# These flags are for FILE alone.
LAYOUT = ("columns", "drop", "sep", "skip", "header")


def add_to(commands: Any) -> None:
    add = add_command(commands, "factors", "find the factors of a matrix of samples", run, True)
    add("--transpose", action="store_true", help="the samples are in the columns, not the rows")
    add("--known", metavar="FILE", help="a catalogue of factors to look for, either way round")
    add("--only-known", action="store_true", help="add no factors to those of --known")
    add("--cells", choices=CELLS, help="the kind of cell (default: the data choose)")
    add("--out", type=Path, metavar="FOLDER", help=f"write {', '.join(FILES)} there")


class Named(NamedTuple):
    heading: str
    rows: list[str]
    names: list[str]
    cells: np.ndarray

    @staticmethod
    def of(path: str, columns: Columns) -> "Named":
        """The first column that is not fitted names the rows."""
        if not (names := columns.named(NUMBERS)):
            raise ValueError(f"{path} has no column of numbers. Check it, or see --sep.")
        cells = np.column_stack([columns.values[name] for name in names])
        heading = columns.heading()
        rows = columns.text(heading) if heading else [str(i + 1) for i in range(len(cells))]
        return Named(heading or "row", rows, names, cells)

    def transposed(self) -> "Named":
        return Named("sample", self.names, distinct_names(self.rows), self.cells.T)

    def table(self) -> dict[str, np.ndarray]:
        heading = distinct_names([*self.names, self.heading])[-1]
        return {heading: np.array(self.rows, object)} | dict(
            zip(self.names, self.cells.T, strict=True)
        )


def _read(path: str, options: Namespace) -> tuple[Columns, Named]:
    columns = read_columns(path, options)
    matrix = Named.of(path, columns)
    print(described(columns, columns.kinds | dict.fromkeys(columns.named(CATEGORIES), NAMES)))
    return columns, matrix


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
        aligned(shown),
        "Steadiness is the share of separate starts that found a factor. For a known one, it is "
        "the highest chance that a sample has it.",
    ]
    return "\n\n".join(paragraphs + fit._notes())


def _tables(fit: factors.Fit, y: Named) -> list[list[list[Any]]]:
    """In the order of `FILES`."""
    names = list(fit._stored.names)

    def table(header: list[str], rows: list[str], values: np.ndarray) -> list[list[Any]]:
        return [header, *([name, *row] for name, row in zip(rows, values, strict=True))]

    uses = fit._own_uses(with_presence=True)
    return [
        table(["factor", *y.names], names, fit._stored.profiles()),
        table([y.heading, *names], y.rows, uses.usage),
        table([y.heading, *names], y.rows, uses.presence),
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
    (columns, y), known = _read(options.file, options), None
    y = y.transposed() if options.transpose else y
    if options.known:
        known = _read(options.known, Namespace(**vars(options) | dict.fromkeys(LAYOUT)))[1]
        if len({*known.rows} & {*y.names}) > len({*known.names} & {*y.names}):
            known = known.transposed()
    print(f"Fitting {len(y.rows):,} samples of {len(y.names):,} values each", flush=True)
    with gathered_warnings() as doubts:
        fit = factors.fit(
            key,
            y.table(),
            cells=options.cells and CELLS[options.cells](),
            known=known and known.table(),
            discover=not options.only_known,
            seconds=options.seconds,
        )
        print(f"\n{_answer(fit, y.names)}\n\nThe search stopped because {REASONS[fit.stopped]}.")
    print_warnings(doubts)
    if out:
        out.mkdir(exist_ok=True)
        write_like(columns, dict(zip((out / x for x in FILES), _tables(fit, y), strict=True)))
    if ax is not None:
        save(_draw(fit, ax.figure), options.plot)
