"""All that a fit of factors keeps."""

from typing import Any, NamedTuple

import numpy as np

from ..fitting.rounds import REASONS, Stopped
from ..inputs.arguments import allocatable
from ..inputs.matrices import Matrix
from ..posteriors.posterior import posterior_of_totals
from ..processes.base import Process
from .ascent import Gammas
from .problem import Model
from .run import Found
from .state import LEARNED, State

# With fewer rows than this, or than twice the factors that are learned, the rows are the factors.
FEWEST_ROWS = 10


def _names(sources: np.ndarray, known: tuple[Any, ...]) -> tuple[Any, ...]:
    numbered = (f"factor {k + 1}" for k in range(len(sources) + len(known)))
    unused = (name for name in numbered if name not in known)
    return tuple(next(unused) if source == LEARNED else known[source] for source in sources)


class Stored(NamedTuple):
    """`columns` has the places of those that were fitted, and `state` has no rows. `usage` is None
    until it is known. `depth` is a typical row's, and the search saw `sample` rows."""

    data: Matrix
    columns: np.ndarray
    model: Model
    state: State
    names: tuple[Any, ...]
    usage: np.ndarray | None
    steadiness: np.ndarray
    depth: float
    sample: int
    level: int
    error: float
    stopped: Stopped

    @staticmethod
    def of(
        data: Matrix,
        rows: np.ndarray,
        columns: np.ndarray,
        known: tuple[Any, ...],
        process: Process,
        model: Model,
        found: Found,
        level: int,
        tolerance: float,
        stopped: Stopped,
    ) -> "Stored":
        """`rows` has the places of those that were fitted."""
        state, usage, base = found.state, None, np.bincount(columns, model.base, data.width)
        totals = data._replace(entries=np.nan_to_num(data.entries)).cells.sum(1)
        depths = (
            totals[rows] / (1 - data._replace(entries=np.isnan(data.entries)).cells @ base)[rows]
        )
        order = np.argsort(-state.shares.mean.sum(0))
        if found.shares is not None:
            usage = np.zeros((data.cells.shape[0], state.size))
            usage[rows] = depths[:, None] * found.shares
            usage = usage[:, (order := np.argsort(-usage.sum(0)))]
        state = state.only(order)
        given = posterior_of_totals(process, state.tables, float(np.median(state.rows)))
        if (error := float(given.miss_probability(level))) > tolerance:
            error = float(given.miss_probability(level := given.choose_level(tolerance)))
        priors = Gammas._make([*(x[:0] for x in state.shares[:3]), *state.shares[3:]])
        state = State(priors, state.factors, state.sources, state.noise, objective=0.0)
        kept = (
            _names(state.sources, known),
            usage,
            found.steadiness[order],
            float(np.median(depths)),
        )
        return Stored(data, columns, model, state, *kept, found.sample, level, error, stopped)

    def profiles(self) -> np.ndarray:
        """A learned factor is 0 in the columns that have no counts."""
        allocatable((2, len(self.names), self.data.width), "Keep fewer columns.")
        profiles, sources = np.zeros((len(self.names), self.data.width)), self.state.sources
        profiles[:, self.columns] = self.state.profiles
        profiles *= np.bincount(self.data.places, self.data.entries > 0, self.data.width) > 0
        profiles[np.ix_(sources != LEARNED, self.columns)] = self.model.known[
            sources[sources != LEARNED]
        ]
        return profiles / profiles.sum(1, keepdims=True)

    def doubt(self) -> str | None:
        learned = int(np.sum(self.state.sources == LEARNED))
        if self.stopped != "converged":
            return (
                f"The search stopped because {REASONS[self.stopped]}, so some factors may be "
                "missing, mixed or spare. Allow more time, or fit fewer columns."
            )
        if learned and self.sample < max(FEWEST_ROWS, 2 * learned):
            return (
                f"{self.sample} rows are too few to settle the factors, which may be mixtures of "
                "the true ones. Add rows, or pass known= with discover=False."
            )
        return None
