"""All that a fit of factors keeps."""

from typing import Any, NamedTuple

import numpy as np

from ..arguments.checks import allocatable
from ..inference.rounds import REASONS, Stopped
from ..tables.matrices import Matrix
from ..tables.messages import Cause, Finding
from .law import FactorModel, Findings, Uses, finished
from .moves import LEARNED

# With fewer rows than this, or than twice the factors that are learned, the rows are the factors.
FEWEST_ROWS = 10


def _names(sources: np.ndarray, known: tuple[Any, ...]) -> tuple[Any, ...]:
    numbered = (f"factor {k + 1}" for k in range(len(sources) + len(known)))
    unused = (name for name in numbered if name not in known)
    return tuple(next(unused) if source == LEARNED else known[source] for source in sources)


class Stored(NamedTuple):
    """All that a `Fit` holds.

    `names` is by factor, and `catalogue` has the names of all the known entries. `sizes` is as from
    `FactorModel.sizes`. The search saw `sample` rows at a time, and started with `level` slots.
    """

    data: Matrix
    model: FactorModel
    found: Findings
    names: tuple[Any, ...]
    catalogue: tuple[Any, ...]
    sizes: tuple[np.ndarray, np.ndarray]
    sample: int
    level: int
    stopped: Stopped

    @staticmethod
    def of(
        data: Matrix,
        model: FactorModel,
        found: Findings,
        catalogue: tuple[Any, ...],
        usage: np.ndarray,
        sample: int,
        level: int,
        stopped: Stopped,
    ) -> "Stored":
        """Store a search's findings, with the largest factor first. `usage` may be that of a sample
        of the rows."""
        explained, rows = model.sizes(found.state, usage, data.cells.shape[0])
        order = np.argsort(-explained, kind="stable")
        found = found.only(order)
        sizes = (explained[order], rows[order])
        names = _names(found.state.sources, catalogue)
        return Stored(data, model, found, names, catalogue, sizes, sample, level, stopped)

    @property
    def state(self) -> Any:
        return self.found.state

    def reviewed(self) -> "Stored":
        """The same with the review done, if the fit ran out of time for it. The factors stay as
        they are."""
        if self.found.pinned is not None:
            return self
        found = finished(self.model.reviewed(self.found, self.data.cells, self.sample, False))
        if found.uses is None:
            return self._replace(found=found)
        sizes = self.model.sizes(found.state, found.uses.usage, self.data.cells.shape[0])
        return self._replace(found=found, sizes=sizes)

    def uses(self, matrix: Matrix, ends: Any = None) -> Uses:
        return self.model.uses(self.found, matrix.cells, ends)

    def profiles(self) -> np.ndarray:
        allocatable((2, len(self.names), self.data.width), "Keep fewer columns.")
        return self.model.profiles(self.state, self.data)

    def blank(self) -> np.ndarray:
        """The means of a row that uses no factor."""
        return self.model.learned(self.state).get("offset", np.zeros(self.data.width))

    def means(self, usage: np.ndarray) -> np.ndarray:
        """The means of the cells of rows that have this usage."""
        return self.model.cells._mean(usage @ self.profiles() + self.blank())

    def doubt(self) -> str | None:
        learned = int(np.sum(self.state.sources == LEARNED))
        if self.stopped != "converged":
            return (
                f"The search stopped because {REASONS[self.stopped]}, so some factors may be "
                "missing, mixed or spare. Allow more time, or fit fewer columns."
            )
        if self.model.discover and self.sample < max(FEWEST_ROWS, 2 * learned):
            facts = (
                f"{self.sample} rows are too few to settle the factors, which may be mixtures of "
                "the true ones."
            )
            return Finding(
                Cause.FEW_SAMPLES, facts, "Add rows, or pass known= with discover=False."
            )
        return None
