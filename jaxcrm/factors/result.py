"""`Fit`: what a user asks of fitted factors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments import checks
from ..fitting.saving import File
from ..inference.diagnostics import Unconverged
from ..inference.rounds import REASONS, Stopped
from ..reporting.caller import warn
from ..reporting.text import counted, text_table
from ..tables.matrices import Matrix, read_matrix, with_gaps_filled
from ..tables.writing import put_together, report
from . import likeness, saving
from .law import FactorProblem, Uses, block_rows, settled_blocks, spread_rows
from .moves import LEARNED, AnyState, cosines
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
        """For counts. A cell's variance is mean + dispersion · mean². If the columns differ in
        it, this is their median."""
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
        """The number of factors that the search started with."""
        return self._stored.level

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
        if np.any(unfitted & (matrix.entries != self._stored.blank()[matrix.places])):
            warn("x varies in columns that are 0 in every factor. Those are left out.")
        return matrix, order

    def _reviewed(self) -> Stored:
        self._stored = self._stored.reviewed()
        return self._stored

    def _own_uses(self, with_presence: bool = False) -> Uses:
        stored = self._reviewed()
        uses = stored.found.uses
        if uses is None or with_presence and uses.presence is None:
            # The usage that the search ended with stays, so that it is the same at every call.
            new = stored.uses(stored.data)
            uses = new if uses is None else new._replace(usage=uses.usage)
            self._stored = stored._replace(found=stored.found._replace(uses=uses))
        return uses

    def _uses(self, x: Any, with_presence: bool = False) -> tuple[Matrix, Uses]:
        """The rows in question, which are the data's if `x` is None, and what they have."""
        if x is None:
            return self._stored.data, self._own_uses(with_presence)
        matrix = self._read(x)[0]
        uses = self._reviewed().uses(matrix)
        likeness.warn_of_unexplained(self._stored, matrix, uses.usage)
        return matrix, uses

    def _usage(self, x: Any = None) -> np.ndarray:
        return self._uses(x)[1].usage.copy()

    def _by_row(self, matrix: Matrix, values: np.ndarray) -> Any:
        return matrix.labelled(values.copy(), matrix.rows, self._stored.names, matrix.heading)

    def presence(self, x: Any = None) -> Any:
        """The probability that each row has each factor, for the data or for new rows. It has the
        shape (rows, factors). Unless the cells are real, a row has a factor if that makes up over
        1% of it."""
        matrix, uses = self._uses(x, with_presence=True)
        return self._by_row(matrix, uses.presence)

    def usage(self, x: Any = None) -> Any:
        """Each row's use of each factor, for the data or for new rows. It has the shape (rows,
        factors).

        For counts, it is the row's own counts, shared among the factors that it probably has. The
        others get exactly 0, and a gap counts as its mean. For other cells it is the mean use.
        """
        matrix, uses = self._uses(x)
        return self._by_row(matrix, uses.usage)

    def usage_interval(self, x: Any = None, probability: float = 0.9) -> tuple[Any, Any]:
        """(low, high) for `usage`. It allows for doubt about which factors the row has, and about
        the factors themselves."""
        ends = checks.interval_ends(probability)
        matrix = self._stored.data if x is None else self._read(x)[0]
        uses = self._reviewed().uses(matrix, ends)
        usage = self._own_uses().usage if x is None else uses.usage
        low = np.minimum(uses.ends[..., 0], usage)
        high = np.maximum(uses.ends[..., 1], usage)
        if self._stored.model.cells._whole:
            low, high = np.floor(low), np.ceil(high)
        return self._by_row(matrix, low), self._by_row(matrix, high)

    def similarity(self, x: Any = None) -> Any:
        """For each row, the cosine between its cells and their means given its `usage`. Gaps are
        left out, and a row of zeros gets NaN."""
        matrix, uses = self._uses(x)
        values = likeness.similarities(self._stored, matrix, uses.usage)
        if matrix.kind == "pandas":
            table = matrix.labelled(values[:, None], matrix.rows, ["similarity"], matrix.heading)
            return table["similarity"]
        return put_together([values], ["similarity"], matrix.kind, flat=True)

    def _described(self) -> dict[str, np.ndarray]:
        stored = self._stored
        model, pinned, (explained, rows) = stored.model, stored.found.pinned, stored.sizes
        table = {"factor": np.array(stored.names, object)}
        if len(model.known):
            table["known"] = stored.state.sources != LEARNED
        table |= {"share": explained / explained.sum(), "rows": rows}
        table["steadiness"] = stored.found.steadiness * (1 if pinned is None else pinned)
        if pinned is not None:
            table["pinned"] = pinned
        if len(model.known) and model.discover:
            alike = cosines(stored.profiles()[:, model.columns], model.known)
            table["nearest"] = np.array([stored.catalogue[k] for k in alike.argmax(1)], object)
            table["cosine"] = alike.max(1)
        return table

    def describe(self) -> Any:
        """A table of the factors. It is a frame if the data were, and else a dict.

        - `share`: of the counts, or of the variance that the factors explain.
        - `rows`: how many have the factor.
        - `steadiness`: the share of the separate starts that found it, to a cosine of 0.9, or 0 if
          it is not pinned. For a known factor of counts, the largest `presence` of any row.
        - `pinned`: whether the data tell it from its mixtures with the other factors.
        - `nearest` and `cosine`: the most similar known factor, if others could be discovered.
        """
        return report(self._described(), self._stored.data.kind)

    @functools.cached_property
    def _means(self) -> Callable[[FactorProblem, AnyState], np.ndarray]:
        model, cells = self._stored.model, self._stored.data.cells
        return model.predictor(self._stored.state, spread_rows(cells, model.columns))

    def impute(self, x: Any) -> Any:
        """A copy of `x` with each gap filled by its mean, given the row's other cells."""
        matrix, order = self._read(x)
        gaps = np.flatnonzero(np.isnan(matrix.entries))
        rows = np.searchsorted(matrix.starts, gaps, "right") - 1
        columns = matrix.places[gaps]
        stored = self._stored
        means, fitted, first = stored.blank()[columns], stored.model.columns, 0
        gappy, ranks = np.unique(rows, return_inverse=True)
        for problem, state in settled_blocks(stored.model, stored.state, matrix.cells[gappy]):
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
        numbers = "".join(f", {name} {x:.2g}" for name, x in learned if not np.ndim(x))
        lines = [
            f"{counted(len(stored.names), 'factor')} of {counted(rows, 'row')} and {columns:,} "
            f"columns of {stored.model.cells!r}{numbers}",
            f"Stopped because {REASONS[self.stopped]}",
        ]
        if block_rows(len(stored.model.columns)) == stored.sample < rows:
            lines.append(f"The search saw {stored.sample:,} rows at a time")
        lines += ["", text_table(self._described())]
        for note in self._notes():
            lines += ["", note]
        if doubt := stored.doubt():
            lines += ["", f"Warning: {doubt}"]
        return "\n".join(lines)

    def _notes(self) -> list[str]:
        """Which factors to be wary of."""
        table, notes = self._described(), []
        names = [str(name) for name in table["factor"]]
        if unsteady := [x for x, y in zip(names, table["steadiness"], strict=True) if y < STEADY]:
            notes.append(f"Unsteady: {', '.join(unsteady)}")
        if loose := [x for x, y in zip(names, table.get("pinned", ()), strict=False) if not y]:
            notes.append(
                f"The data do not pin down {', '.join(loose)}: mixtures with the other factors "
                "would fit as well."
            )
        return notes


def load(path: File) -> Fit:
    """The fit that `Fit.save` wrote. It runs no code from it, and needs no data-frame library.

    Raises:
        ValueError: If the file is cut off, damaged, of another kind, or from a newer version.
    """
    return Fit(saving.load(path))
