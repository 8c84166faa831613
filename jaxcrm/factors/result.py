"""`Fit`: what a user asks of fitted factors."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..fitting.saving import File
from ..inference.diagnostics import Unconverged
from ..inference.rounds import REASONS, Stopped
from ..inputs import arguments
from ..inputs.caller import warn
from ..inputs.matrices import Matrix, read_matrix, with_gaps_filled
from ..inputs.writing import aligned, report
from . import saving
from .law import LEARNED, Problem, State
from .run import block_rows, spread_rows
from .stored import Stored

# A factor is unsteady if under this share of the starts found it.
STEADY = 0.75


class Fit:
    """The factors of a matrix, from `fit`. Print it for a summary.

    New rows `x` may be of any kind that `fit` takes. Named columns are matched by name, and any
    cell may be missing. Rows come back in the kind of object that went in.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored = stored
        if doubt := stored.doubt():
            warn(doubt, Unconverged)

    @property
    def factors(self) -> Any:
        """Of shape (factors, columns), with the largest first. For counts and binary cells, each
        row sums to 1. A real factor is in the data's units, for a row whose usage is 1."""
        data = self._stored.data
        return data.labelled(self._stored.profiles(), self._stored.names, data.names, "factor")

    def _learned(self, name: str) -> Any:
        model, data = self._stored.model, self._stored.data
        if (value := model.learned(self._stored.state).get(name)) is None:
            raise AttributeError(f"A fit with cells={model.cells!r} has no {name}.")
        named = np.ndim(value) and data.kind == "pandas"
        return data.labelled(value[None], (name,), data.names, None).iloc[0] if named else value

    @property
    def dispersion(self) -> float:
        """For counts. A cell's variance is mean + dispersion · mean²."""
        return self._learned("dispersion")

    @property
    def offset(self) -> Any:
        """For real cells: each column's mean in a row that uses no factor."""
        return self._learned("offset")

    @property
    def noise(self) -> Any:
        """For real cells: each column's standard deviation about offset + usage @ factors."""
        return self._learned("noise")

    @property
    def level(self) -> int:
        """The number of slots. Those that hold no factor cost nothing."""
        return self._stored.level

    @property
    def error(self) -> float:
        """The chance that the slots were too few, given the data and the fitted shares: that a
        factor in use is not among the process's `level` largest atoms. It says nothing of whether
        the search found the best factors. For that, see `describe`."""
        return self._stored.error

    @property
    def stopped(self) -> Stopped:
        """Why it ended: "converged", if no change to the factors that it tried was better; "time",
        at the limit of `seconds`; or "work", at the limit on its work."""
        return self._stored.stopped

    def _read(self, x: Any) -> tuple[Matrix, np.ndarray]:
        model = self._stored.model
        model.cells._check("x", matrix := read_matrix("x", x))
        matrix, order = matrix.like("x", self._stored.data)
        unfitted = ~np.isin(matrix.places, model.columns) & ~np.isnan(matrix.entries)
        if np.any(unfitted & (matrix.entries != self._blank()[matrix.places])):
            warn("x varies in columns that are 0 in every factor. Those are left out.")
        return matrix, order

    def _blank(self) -> np.ndarray:
        """The means of a row that uses no factor."""
        stored = self._stored
        return stored.model.learned(stored.state).get("offset", np.zeros(stored.data.width))

    def _settled(self, cells: Any) -> Iterator[tuple[Problem, State]]:
        """The rows of a sparse matrix, block by block."""
        model = self._stored.model
        cells, size = cells[:, model.columns], block_rows(len(model.columns))
        for start in range(0, cells.shape[0], size):
            problem = model.problem(cells[start : start + size].toarray(), room=size * (start > 0))
            yield problem, problem.settled(self._stored.state)

    def _usage(self, matrix: Matrix | None = None) -> np.ndarray:
        stored = self._stored
        if matrix is None and stored.usage is not None:
            return stored.usage.copy()
        blocks = self._settled((matrix or stored.data).cells)
        usage = np.concatenate([x.usage(y) for x, y in blocks])
        if matrix is None:
            self._stored = stored._replace(usage=usage.copy())
        return usage

    def _by_row(self, matrix: Matrix | None, values: np.ndarray) -> Any:
        matrix = matrix or self._stored.data
        return matrix.labelled(values, matrix.rows, self._stored.names, matrix.heading)

    def usage(self, x: Any = None) -> Any:
        """The mean of each row's use of each factor, for the data or for new rows. It has the shape
        (rows, factors). For counts it is in counts, so a row sums to about its total."""
        matrix = None if x is None else self._read(x)[0]
        return self._by_row(matrix, self._usage(matrix))

    def usage_interval(self, x: Any = None, probability: float = 0.9) -> tuple[Any, Any]:
        """(low, high) for `usage`. Unless the cells are real, it runs a Markov chain for each row,
        which takes a few seconds for 1,000 rows of 100 columns, and grows with both."""
        ends, stored = arguments.interval_ends(probability), self._stored
        matrix = None if x is None else self._read(x)[0]
        blocks = self._settled((matrix or stored.data).cells)
        parts = [(x.usage(y), x.quantiles(y, ends)) for x, y in blocks]
        usage, both = map(np.concatenate, zip(*parts, strict=True))
        if matrix is None and stored.usage is not None:
            usage = stored.usage
        low, high = np.minimum(both[..., 0], usage), np.maximum(both[..., 1], usage)
        if stored.model.cells._whole:
            low, high = np.floor(low), np.ceil(high)
        return self._by_row(matrix, low), self._by_row(matrix, high)

    def _described(self) -> dict[str, np.ndarray]:
        stored = self._stored
        table = {"factor": np.array(stored.names, object)}
        if len(stored.model.known):
            table["known"] = stored.state.sources != LEARNED
        sizes, rows = stored.model.sizes(stored.state, self._usage())
        return table | {"share": sizes / sizes.sum(), "rows": rows, "steadiness": stored.steadiness}

    def describe(self) -> Any:
        """For each factor: its `share` of the counts, or of the variance that the factors explain;
        the `rows` in which it has over 5% of the counts, or is not 0; and its `steadiness`, the
        share of the separate starts that found it, to a cosine of 0.9. It is a frame if the data
        were, and else a dict."""
        return report(self._described(), self._stored.data.kind)

    @functools.cached_property
    def _means(self) -> Callable[[Problem, State], np.ndarray]:
        model, cells = self._stored.model, self._stored.data.cells
        return model.predictor(self._stored.state, spread_rows(cells, model.columns))

    def impute(self, x: Any) -> Any:
        """A copy of `x` with each gap filled by its mean, given the row's other cells."""
        matrix, order = self._read(x)
        gaps = np.flatnonzero(np.isnan(matrix.entries))
        rows, columns = np.searchsorted(matrix.starts, gaps, "right") - 1, matrix.places[gaps]
        means, fitted, first = self._blank()[columns], self._stored.model.columns, 0
        gappy, ranks = np.unique(rows, return_inverse=True)
        for problem, state in self._settled(matrix.cells[gappy]):
            here = (first <= ranks) & (ranks < first + problem.rows) & np.isin(columns, fitted)
            means[here] = self._means(problem, state)[
                ranks[here] - first, fitted.searchsorted(columns[here])
            ]
            first += problem.rows
        return with_gaps_filled(x, rows, order[columns], means)

    def save(self, path: File) -> None:
        """Write one file for `load`, whole or not at all. It has the data and the fit, and holds no
        code. `path` may be an open file."""
        saving.save(self._stored, path)

    def __repr__(self) -> str:
        stored, (rows, columns) = self._stored, self._stored.data.cells.shape
        learned = stored.model.learned(stored.state).items()
        numbers = "".join(f"{name} {x:.2g}, " for name, x in learned if not np.ndim(x))
        lines = [
            f"{len(stored.names)} factors of {rows:,} rows and {columns:,} columns of "
            f"{stored.model.cells!r}: {numbers}level {self.level}, error {self.error:.2g}",
            f"Stopped because {REASONS[self.stopped]}",
        ]
        if stored.sample < np.count_nonzero(self._usage().any(1)):
            lines.append(f"The search saw {stored.sample:,} rows at a time")
        lines += ["", aligned(self._described())]
        if unsteady := [
            x for x, y in zip(stored.names, stored.steadiness, strict=True) if y < STEADY
        ]:
            lines += ["", f"Unsteady: {', '.join(map(str, unsteady))}"]
        return "\n".join(lines + ["", f"Warning: {stored.doubt()}"] * bool(stored.doubt()))


def load(path: File) -> Fit:
    """The fit that `Fit.save` wrote. It runs no code from it, and needs no data-frame library.

    Raises:
        ValueError: If the file is cut off, damaged, of another kind, or from a newer version.
    """
    return Fit(saving.load(path))
