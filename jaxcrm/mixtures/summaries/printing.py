"""What `print(fit)` shows."""

import numpy as np

from ...arguments.containers.cells import TIME
from ...inference.diagnostics import disagreement, table_of
from ...inference.rounds import REASONS
from ...reporting.text import some
from ...tables.columns import CATEGORY, Column
from .draws import Draws


def _reading(column: Column, discrete: bool) -> str:
    if column.kind == CATEGORY:
        return f"categorical ({some(list(map(repr, column.labels)))})"
    if column.kind == TIME:
        return f"times as real numbers ({column.unit})"
    return "whole numbers" if discrete else "real, on a log scale" if column.log else "real"


def _readings(draws: Draws) -> list[str]:
    """A line for each set of columns that were read alike."""
    data = draws.data
    names = dict[str, list[str]]()
    discrete = draws.discrete_columns()
    for j, (column, family) in enumerate(zip(data.schema.fitted, data.families, strict=False)):
        gaps = int(np.isnan(data.table.rows[:, j]).sum())
        reading = f"{_reading(column, j in discrete)}, {family}"
        if gaps:
            reading += f", {gaps:,} missing"
        names.setdefault(reading, []).append(str(column.name))
    if data.schema.unused:
        names["empty, left out"] = [str(data.schema.columns[j].name) for j in data.schema.unused]
    return [f"Column{'s' * (len(x) > 1)} {some(x)}: {reading}" for reading, x in names.items()]


def summary(draws: Draws, quantities: dict[str, np.ndarray]) -> str:
    clusters = draws.monitored["clusters"]
    low, high = np.quantile(clusters, [0.05, 0.95], method="nearest")
    error = "" if draws.error is None else f", estimated error {draws.error:.2g}"
    lines = [
        f"Mixture of {len(draws.y.values):,} points: {len(clusters)} chains of "
        f"{clusters.shape[1]:,} draws, level {draws.level}{error}",
        f"Stopped because {REASONS[draws.stopped]}",
        *_readings(draws),
        f"Occupied clusters: {clusters.mean():.1f} on average, 90% between {low} and {high}",
    ]
    for name, x in draws.learned().items():
        lines.append(f"Learned {name}: {some([f'{x:.4g}' for x in np.median(x, (0, 1)).ravel()])}")
    if rates := draws.acceptance():
        lines.append("Accepted: " + ", ".join(f"{x:.1%} of {name}" for name, x in rates.items()))
    lines += ["", table_of(quantities)]
    if problem := draws.doubt() or disagreement(quantities):
        lines += ["", f"Warning: {problem}"]
    return "\n".join(lines)
