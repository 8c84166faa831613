"""What the search and the result ask of the law of a cell."""

import abc
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from ..arguments.conditions import Checked
from ..backend.buckets import row_bucket
from ..backend.compiling import shared_program
from ..backend.devices import fetch, share_rows
from ..for_fits import Process
from ..numerics.precision import in_precision
from ..tables.matrices import Matrix
from .moves import AnyState, Kind

T = TypeVar("T")
# Long work that pauses now and then, with the share of it that is done, and ends with a result.
Steps = Generator[float, None, T]

# The search sees about so many cells, and at least so many rows. Other rows refine its factors.
SAMPLE_CELLS, SAMPLE_ROWS = 2**18, 1024


def block_rows(columns: int) -> int:
    """How many rows of so many columns are made dense at a time."""
    return max(SAMPLE_CELLS // columns // 256 * 256, SAMPLE_ROWS)


def dense_blocks(cells: Any, columns: np.ndarray) -> Iterator[np.ndarray]:
    """These columns of a sparse matrix, a block of rows at a time."""
    cells, size = cells[:, columns], block_rows(len(columns))
    for start in range(0, cells.shape[0], size):
        yield cells[start : start + size].toarray()


def spread_places(rows: int, columns: int) -> np.ndarray:
    """The places of at most a block of the rows, evenly spaced."""
    return np.arange(0, rows, -(-rows // block_rows(columns)))


def spread_rows(cells: Any, columns: np.ndarray) -> np.ndarray:
    """At most a block of a sparse matrix's rows, evenly spaced."""
    return cells[spread_places(cells.shape[0], len(columns))][:, columns].toarray()


def finished(steps: Steps[T]) -> T:
    """The result of long work that nobody watches."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


class Uses(NamedTuple):
    """By row and factor: the usage, the probability of presence, and the two ends of an interval
    along a last axis. Either of the last two is None if it has not been worked out."""

    usage: np.ndarray
    presence: Any = None
    ends: Any = None

    def only(self, kept: np.ndarray) -> "Uses":
        return Uses._make(x if x is None else x[:, kept] for x in self)

    @staticmethod
    def joined(parts: Sequence["Uses"]) -> "Uses":
        return jax.tree.map(lambda *blocks: np.concatenate(blocks), *parts)


class Findings(NamedTuple):
    """The factors, as a state without rows, and what is known of them.

    `pinned` says whether the data tell each factor from its mixtures with the others. `masks` is
    what a law needs besides the state to say what a row has. `uses` is for all the data's rows.
    Each of those three is None until it is known.
    """

    state: AnyState
    steadiness: np.ndarray
    pinned: Any = None
    masks: Any = None
    uses: Any = None

    def only(self, kept: np.ndarray) -> "Findings":
        return Findings(
            self.state.only(kept),
            self.steadiness[kept],
            None if self.pinned is None else self.pinned[kept],
            self.masks and self.masks.only(kept),
            self.uses and self.uses.only(kept),
        )


class Cells(Checked):
    """The law of a cell."""

    # Whether a row's usage shares out its counts.
    _whole: ClassVar[bool] = False

    def _mean(self, total: np.ndarray) -> np.ndarray:
        """A cell's mean, given the sum of its offset and its row's factors."""
        return total

    @abc.abstractmethod
    def _check(self, argument: str, matrix: Matrix) -> None:
        """Refuse cells that the law cannot give."""

    @abc.abstractmethod
    def _process(self) -> Process:
        """The process to use if the user gives none."""

    @abc.abstractmethod
    def _model(
        self, data: Matrix, process: Process, known: Matrix | None, discover: bool
    ) -> tuple["FactorModel", np.ndarray]:
        """The model of these data, and the places of the rows that say anything."""


class FactorModel(Protocol):
    """What is fixed in a fit. Below, `cells` is a sparse matrix with all the data's columns."""

    @property
    def cells(self) -> Cells: ...

    @property
    def columns(self) -> np.ndarray:
        """The places of the columns that are fitted."""

    @property
    def known(self) -> np.ndarray:
        """A row for each factor of the catalogue."""

    @property
    def discover(self) -> bool: ...

    def problem(
        self, y: np.ndarray, mesh: Mesh | None = None, room: int = 0
    ) -> "FactorProblem": ...

    def reviewed(self, found: Findings, cells: Any, sample: int, relist: bool) -> Steps[Findings]:
        """The findings of a search that saw `sample` of the data's rows at a time, made complete.
        With `relist`, known factors may be added and dropped."""

    def uses(self, found: Findings, cells: Any, ends: Any = None) -> Uses:
        """What these rows have of the reviewed factors, with the quantiles at `ends` if given."""

    def profiles(self, state: AnyState, data: Matrix) -> np.ndarray:
        """The factors, as rows over all the data's columns."""

    def sizes(self, state: AnyState, usage: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """What each factor explains, and how many of the rows use it. `usage` is of a sample."""

    def predictor(
        self, state: AnyState, y: np.ndarray
    ) -> Callable[["FactorProblem", AnyState], np.ndarray]:
        """What gives the means of settled rows' cells. `y` has some of the data's rows."""

    def learned(self, state: AnyState) -> dict[str, Any]:
        """The law's own parameters."""


def settled_blocks(
    model: FactorModel, state: AnyState, cells: Any
) -> Iterator[tuple[Any, AnyState]]:
    """The rows of a sparse matrix, block by block: their problem, and the state for them."""
    for place, y in enumerate(dense_blocks(cells, model.columns)):
        problem = model.problem(y, room=block_rows(len(model.columns)) * (place > 0))
        yield problem, problem.settled(state)


class FactorProblem(abc.ABC):
    """Rows that are fitted together. They are padded to at least `room`, to share a program."""

    # A gain of fewer nats than the first in a round is no progress, nor than the second in a pass.
    tolerance: float
    worthwhile = 3.0

    def __init__(self, rows: int, mesh: Mesh | None, room: int) -> None:
        self.rows = rows
        self.mesh = mesh
        devices = 1 if mesh is None else mesh.size
        self.room = -(-row_bucket(max(rows, room)) // devices) * devices

    def placed(self, x: np.ndarray, mode: Any = "constant") -> Any:
        """An array with a row for each of the problem's, padded and shared among the devices."""
        padded = np.pad(in_precision(x), [(0, self.room - len(x)), (0, 0)], mode)
        return share_rows(self.mesh, padded) if self.mesh else padded

    def computed(self, function: Any, *arguments: Any) -> Any:
        """A compiled function's results, on the host."""
        arguments = jax.tree.map(
            lambda x: x if isinstance(x, jax.Array) else in_precision(np.asarray(x)), arguments
        )
        program = function if self.mesh else shared_program(function, *arguments)
        return fetch(program(*arguments))

    @abc.abstractmethod
    def work(self, factors: int) -> float:
        """The estimated cost of a round, in sevenths of a nanosecond. It caps the search without
        reading a clock."""

    @abc.abstractmethod
    def started(self, rng: np.random.Generator, level: int) -> AnyState:
        """A first guess, with at most so many learned factors."""

    @abc.abstractmethod
    def warmed(self, state: AnyState) -> Iterator[AnyState]:
        """The first rounds."""

    @abc.abstractmethod
    def round(self, state: AnyState, *, searching: bool = True) -> AnyState:
        """A few steps up the objective, after which factors that no row uses are dropped."""

    @abc.abstractmethod
    def reopened(self, state: AnyState, thorough: bool) -> Iterator[AnyState]:
        """Rounds that review the choices which steps cannot undo. None gives a worse state."""

    @abc.abstractmethod
    def changes(self, rng: np.random.Generator, others: np.ndarray) -> dict[str, Kind]:
        """The kinds of change in a pass, "births" among them. Other starts found `others`."""

    @abc.abstractmethod
    def settled(self, state: AnyState) -> AnyState:
        """The state, with these rows in place of its own."""

    @abc.abstractmethod
    def refined(self, state: AnyState) -> tuple[np.ndarray, np.ndarray, AnyState]:
        """For rows beyond the sample: their usage and misfits, and the state that they favour."""

    @abc.abstractmethod
    def merged(self, state: AnyState, parts: Sequence[AnyState], seen: int) -> AnyState:
        """A state that has seen so many rows, with those that `refined` gave for some more."""

    @abc.abstractmethod
    def usage(self, state: AnyState) -> np.ndarray:
        """The mean of each row's use of each factor."""
