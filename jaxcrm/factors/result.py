"""`Fit`: what a user asks of fitted factors."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..fitting.diagnostics import Unconverged
from ..fitting.rounds import REASONS, Stopped
from ..fitting.saving import File
from ..inputs import arguments
from ..inputs.caller import warn
from ..inputs.matrices import Matrix, read_matrix, with_gaps_filled
from ..inputs.writing import report
from . import intervals, saving
from .counts import check_counts
from .problem import Problem, depths_of
from .run import block_rows
from .state import LEARNED
from .stored import Stored

# A row is said to use a factor that has this share of its counts.
USED = 0.05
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
        """Of shape (factors, columns), with the largest first. Each row sums to 1."""
        data = self._stored.data
        return data.labelled(self._stored.profiles(), self._stored.names, data.names, "factor")

    @property
    def dispersion(self) -> float:
        """A cell's variance is mean + dispersion · mean²."""
        given = self._stored.model.cells.dispersion
        return float(self._stored.state.noise if given is None else given)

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
        check_counts("x", matrix := read_matrix("x", x))
        matrix, order = matrix.like("x", self._stored.data)
        if np.any(~np.isin(matrix.places, self._stored.columns) & (matrix.entries > 0)):
            warn("x has counts in columns that are 0 in every factor. Those are left out.")
        return matrix, order

    def _by_blocks(self, matrix: Matrix, of_shares: Callable[[Problem], np.ndarray]) -> np.ndarray:
        """In counts, with the rows on the first axis. A row of gaps has the data's median depth."""
        stored, parts = self._stored, []
        cells, size = matrix.cells[:, stored.columns], block_rows(len(stored.columns))
        for start in range(0, cells.shape[0], size):
            y = cells[start : start + size].toarray()
            depths = np.nan_to_num(depths_of(y, stored.model.base), nan=stored.depth)
            parts.append(
                (of_shares(Problem(stored.model, y, room=size * (start > 0))).T * depths).T
            )
        return np.concatenate(parts)

    def _usage(self, matrix: Matrix | None = None) -> np.ndarray:
        stored = self._stored
        if matrix is None and stored.usage is not None:
            return stored.usage.copy()
        usage = self._by_blocks(
            matrix or stored.data, lambda x: x.settled(stored.state).shares.mean
        )
        if matrix is None:
            self._stored = stored._replace(usage=usage.copy())
        return usage

    def _by_row(self, matrix: Matrix | None, values: np.ndarray) -> Any:
        matrix = matrix or self._stored.data
        return matrix.labelled(values, matrix.rows, self._stored.names, matrix.heading)

    def usage(self, x: Any = None) -> Any:
        """How many counts each row expects from each factor, for the data or for new rows. It has
        the shape (rows, factors), and a row sums to about its total."""
        matrix = None if x is None else self._read(x)[0]
        return self._by_row(matrix, self._usage(matrix))

    def usage_interval(self, x: Any = None, probability: float = 0.9) -> tuple[Any, Any]:
        """(low, high) for `usage`, in whole counts. It runs a Markov chain for each row, which
        takes a few seconds for 1,000 rows of 100 columns, and grows with both."""
        ends, stored = arguments.interval_ends(probability), self._stored
        matrix = None if x is None else self._read(x)[0]

        def quantiles(problem: Problem) -> np.ndarray:
            return intervals.quantiles(jax.random.key(0), problem, stored.state, ends)

        both, usage = self._by_blocks(matrix or stored.data, quantiles), self._usage(matrix)
        low, high = np.minimum(both[..., 0], usage), np.maximum(both[..., 1], usage)
        return self._by_row(matrix, np.floor(low)), self._by_row(matrix, np.ceil(high))

    def _described(self) -> dict[str, np.ndarray]:
        stored, usage = self._stored, self._usage()
        table = {"factor": np.array(stored.names, object)}
        if len(stored.model.known):
            table["known"] = stored.state.sources != LEARNED
        return table | {
            "share": usage.sum(0) / usage.sum(),
            "rows": np.sum(usage > USED * usage.sum(1, keepdims=True), axis=0),
            "steadiness": stored.steadiness,
        }

    def describe(self) -> Any:
        """For each factor: its `share` of all the counts; the `rows` in which it has over 5% of
        them; and its `steadiness`, the share of the separate starts that found it, to a cosine of
        0.9. It is a frame if the data were, and else a dict."""
        return report(self._described(), self._stored.data.kind)

    def impute(self, x: Any) -> Any:
        """A copy of `x` with each gap filled by its mean, given the row's other cells."""
        matrix, order = self._read(x)
        gaps = np.flatnonzero(np.isnan(matrix.entries))
        rows, columns = np.searchsorted(matrix.starts, gaps, "right") - 1, matrix.places[gaps]
        means = np.zeros(len(gaps))
        for usage, profile in zip(self._usage(matrix).T, self._stored.profiles(), strict=True):
            means += usage[rows] * profile[columns]
        return with_gaps_filled(x, rows, order[columns], means)

    def save(self, path: File) -> None:
        """Write one file for `load`, whole or not at all. It has the data and the fit, and holds no
        code. `path` may be an open file."""
        saving.save(self._stored, path)

    def __repr__(self) -> str:
        stored, (rows, columns) = self._stored, self._stored.data.cells.shape
        lines = [
            f"{len(stored.names)} factors of {rows:,} rows and {columns:,} columns: dispersion "
            f"{self.dispersion:.2g}, level {self.level}, error {self.error:.2g}",
            f"Stopped because {REASONS[self.stopped]}",
        ]
        if stored.sample < np.count_nonzero(self._usage().any(1)):
            lines.append(f"The search saw {stored.sample:,} rows at a time")
        lines += ["", _table(self._described())]
        if unsteady := [
            x for x, y in zip(stored.names, stored.steadiness, strict=True) if y < STEADY
        ]:
            lines += ["", f"Unsteady: {', '.join(map(str, unsteady))}"]
        return "\n".join(lines + ["", f"Warning: {stored.doubt()}"] * bool(stored.doubt()))


def _table(columns: dict[str, np.ndarray]) -> str:
    cells = [
        [name, *(f"{x:.3g}" if isinstance(x, float) else str(x) for x in column)]
        for name, column in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in zip(*cells, strict=True))


def load(path: File) -> Fit:
    """The fit that `Fit.save` wrote. It runs no code from it, and needs no data-frame library.

    Raises:
        ValueError: If the file is cut off, damaged, of another kind, or from a newer version.
    """
    return Fit(saving.load(path))
