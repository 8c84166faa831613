"""All that a fit of factors keeps."""

from typing import Any, NamedTuple

import numpy as np

from ..inference.rounds import REASONS, Stopped
from ..inputs.arguments import allocatable
from ..inputs.matrices import Matrix
from .law import LEARNED, Model, State
from .run import Found

# With fewer rows than this, or than twice the factors that are learned, the rows are the factors.
FEWEST_ROWS = 10


def _names(sources: np.ndarray, known: tuple[Any, ...]) -> tuple[Any, ...]:
    numbered = (f"factor {k + 1}" for k in range(len(sources) + len(known)))
    unused = (name for name in numbered if name not in known)
    return tuple(next(unused) if source == LEARNED else known[source] for source in sources)


class Stored(NamedTuple):
    """`state` has no rows. `usage` is None until it is known. The search saw `sample` rows."""

    data: Matrix
    model: Model
    state: State
    names: tuple[Any, ...]
    usage: np.ndarray | None
    steadiness: np.ndarray
    sample: int
    level: int
    error: float
    stopped: Stopped

    @staticmethod
    def of(
        data: Matrix,
        rows: np.ndarray,
        known: tuple[Any, ...],
        model: Model,
        found: Found,
        truncation: tuple[int, float],
        stopped: Stopped,
    ) -> "Stored":
        """`rows` has the places of those that were fitted."""
        state, usage = found.state, None
        if len(found.usage) == len(rows):
            usage = np.zeros((data.cells.shape[0], state.size))
            usage[rows] = found.usage
        order = np.argsort(-model.sizes(state, found.usage)[0])
        state = state.only(order).for_rows(0)._replace(objective=0.0)
        kept = None if usage is None else usage[:, order], found.steadiness[order], found.sample
        return Stored(data, model, state, _names(state.sources, known), *kept, *truncation, stopped)

    def profiles(self) -> np.ndarray:
        allocatable((2, len(self.names), self.data.width), "Keep fewer columns.")
        return self.model.profiles(self.state, self.data)

    def doubt(self) -> str | None:
        learned = int(np.sum(self.state.sources == LEARNED))
        if self.stopped != "converged":
            return (
                f"The search stopped because {REASONS[self.stopped]}, so some factors may be "
                "missing, mixed or spare. Allow more time, or fit fewer columns."
            )
        if self.model.discover and self.sample < max(FEWEST_ROWS, 2 * learned):
            return (
                f"{self.sample} rows are too few to settle the factors, which may be mixtures of "
                "the true ones. Add rows, or pass known= with discover=False."
            )
        return None
