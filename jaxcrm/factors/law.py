"""What the search asks of the law of a cell."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
from jax.sharding import Mesh

from ..backend.buckets import row_bucket
from ..backend.devices import share_rows
from ..backend.precision import in_precision
from ..inputs.checked import Checked
from ..inputs.matrices import Matrix
from ..likelihoods import Likelihood
from ..processes.base import Process

# A named tuple with `size`, `profiles`, `sources`, `objective`, `pace`, `only` and `for_rows`.
State = Any
# The source of a factor that is not among the known ones.
LEARNED = -1
# A change to whichever state is the best by then. It gives None if it no longer applies.
Change = Callable[[State], State | None]
Kind = Callable[[State], Iterator[Change]]
# A pass tries at most so many new factors of each kind.
BIRTHS = 8
# Factors count as one from the first cosine on, and one may stand in for another from the second.
SAME, SIMILAR = 0.97, 0.8


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between rows, whatever their signs."""
    first, second = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (first, second))
    return np.abs(first @ second.T)


def place_of(profile: np.ndarray, state: State) -> int | None:
    """Where a factor is by now, if it has not changed much."""
    likeness = cosines(profile[None], state.profiles)[0]
    return int(likeness.argmax()) if likeness.max(initial=0) > SAME else None


class Cells(Checked):
    """The law of a cell."""

    # Whether a row's usage is a whole number.
    _whole: ClassVar[bool] = False

    def _mean(self, total: np.ndarray) -> np.ndarray:
        """A cell's mean, given the sum of its offset and its row's factors."""
        return total

    @abc.abstractmethod
    def _check(self, argument: str, matrix: Matrix) -> None:
        """Refuse cells that the law cannot give."""

    @abc.abstractmethod
    def _process(self) -> Process:
        """The default."""

    @abc.abstractmethod
    def _model(
        self, data: Matrix, process: Process, known: Matrix | None, discover: bool
    ) -> tuple["Model", np.ndarray]:
        """With the places of the rows that say anything."""


class Model(Protocol):
    """What is fixed in a fit."""

    @property
    def cells(self) -> Cells: ...

    @property
    def columns(self) -> np.ndarray:
        """The places of those that are fitted."""

    @property
    def known(self) -> np.ndarray:
        """A row for each factor of the catalogue."""

    @property
    def discover(self) -> bool: ...

    def problem(self, y: np.ndarray, mesh: Mesh | None = None, room: int = 0) -> "Problem": ...

    def exposure(self, y: np.ndarray) -> tuple[Likelihood, float]:
        """Before any fit: a likelihood, and how many of its observations these rows are worth."""

    def totals(self, state: State, rows: int) -> tuple[np.ndarray, float]:
        """After it: each factor's total, and the number of those observations."""

    def profiles(self, state: State, data: Matrix) -> np.ndarray:
        """The factors, as rows over all the data's columns."""

    def sizes(self, state: State, usage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each factor explains, and the rows that use it."""

    def predictor(self, state: State, y: np.ndarray) -> Callable[["Problem", State], np.ndarray]:
        """What gives the means of settled rows' cells. `y` has some of the data's rows."""

    def learned(self, state: State) -> dict[str, Any]:
        """The law's own parameters."""


class Problem(abc.ABC):
    """Rows that are fitted together. They are padded to at least `room`, to share a program."""

    # A gain of fewer nats than the first in a round is no progress, nor than the second in a pass.
    tolerance: float
    worthwhile = 3.0

    def __init__(self, rows: int, mesh: Mesh | None, room: int) -> None:
        self.rows, self.mesh, devices = rows, mesh, 1 if mesh is None else mesh.size
        self.room = -(-row_bucket(max(rows, room)) // devices) * devices

    def placed(self, x: np.ndarray, mode: Any = "constant") -> Any:
        padded = np.pad(in_precision(x), [(0, self.room - len(x)), (0, 0)], mode)
        return share_rows(self.mesh, padded) if self.mesh else padded

    @abc.abstractmethod
    def work(self, factors: int) -> float:
        """That of a round, in units of about a seventh of a nanosecond."""

    @abc.abstractmethod
    def started(self, rng: np.random.Generator, level: int) -> State:
        """A first guess, with at most so many learned factors."""

    @abc.abstractmethod
    def warmed(self, state: State) -> Iterator[State]:
        """The first rounds."""

    @abc.abstractmethod
    def round(self, state: State, *, searching: bool = True) -> State:
        """A few steps up the objective, after which factors that no row uses are dropped."""

    @abc.abstractmethod
    def reopened(self, state: State, thorough: bool) -> Iterator[State]:
        """Rounds that review the choices which steps cannot undo. None gives a worse state."""

    @abc.abstractmethod
    def changes(self, rng: np.random.Generator, others: np.ndarray) -> dict[str, Kind]:
        """The kinds of change in a pass, "births" among them. Other starts found `others`."""

    @abc.abstractmethod
    def settled(self, state: State) -> State:
        """With these rows in place of its own."""

    @abc.abstractmethod
    def refined(self, state: State) -> tuple[np.ndarray, np.ndarray, State]:
        """For rows beyond the sample: their usage and misfits, and the state that they favour."""

    @abc.abstractmethod
    def merged(self, state: State, parts: Sequence[State], seen: int) -> State:
        """A state that has seen so many rows, with those that `refined` gave for some more."""

    def pinned(self, state: State) -> np.ndarray:
        """Whether the data tell each factor from its mixtures with the others."""
        return np.ones(state.size, bool)

    @abc.abstractmethod
    def usage(self, state: State) -> np.ndarray: ...

    @abc.abstractmethod
    def quantiles(self, state: State, chances: Any) -> np.ndarray:
        """Of the usage, by row and factor, at the two ends of an interval."""
