"""The file of `--plot`."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..fitting.archive import whole_file
from .output import check_targets
from .shell import tidy_on_ctrl_c

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def canvas(path: Path | None, sources: Iterable[str | None] = ()) -> "Axes | None":
    """Axes for a plot. What could stop it from being saved is checked now, before the work."""
    if path is None:
        return None
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError("--plot needs matplotlib. Run: pip install matplotlib") from None
    figure = Figure(figsize=(7, 4.5), dpi=150, layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot must name a .png, .pdf or .svg file, got {path}.")
    check_targets("--plot", [path], sources)
    return figure.subplots()


def save(ax: Any, path: Path | None) -> None:
    if path is not None:
        with tidy_on_ctrl_c(), whole_file(path) as file:
            ax.figure.savefig(file, format=path.suffix[1:].lower())
        print(f"Wrote {path}", file=sys.stderr)
