"""What is fixed in a fit with gamma laws, and the review of what its search found."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax.sharding import Mesh

from ...for_fits import Process
from ...tables.matrices import Matrix
from ...tables.messages import Cause, Finding
from ..law import (
    Findings,
    Steps,
    Uses,
    block_rows,
    dense_blocks,
    finished,
    spread_places,
    spread_rows,
)
from ..moves import LEARNED, unused_entries
from . import masks as masking
from . import mixing
from .ascent import Tilt
from .cells import GammaCells
from .chains import present
from .masks import CountRows, Masks, Tally
from .pooling import Pools
from .priors import first_prior
from .problem import GammaProblem
from .state import CountSample, GammaState

T = TypeVar("T")

# Weights are points within this range. Above it, a share is as good as the same in every row.
LOG_WEIGHTS = (-12.0, 7.0)
# A factor is reported if some row probably has it. So is a catalogue's entry that the rows have
# with this chance on average, so that a lone row's doubt shows.
LISTED = 0.05


def tilt_of(process: Process) -> Tilt:
    logs = np.linspace(LOG_WEIGHTS[0], min(LOG_WEIGHTS[1], math.log(process._upper) - 0.01), 256)
    heights = np.maximum(np.asarray(process.log_density(logs), float) + logs, -1e12)
    return Tilt(logs, heights, -np.gradient(heights, logs) / np.exp(logs))


def _as_part(steps: Steps[T], start: float, length: float) -> Steps[T]:
    """Run long work as a part of a longer one, whose progress it advances from `start` by
    `length`."""
    while True:
        try:
            yield start + length * next(steps)
        except StopIteration as end:
            return end.value


class GammaModel(NamedTuple):
    """What is fixed in a fit of counts or binary cells. `base` is the prior mean of a factor, and
    `depth` is a typical row's."""

    cells: GammaCells
    tilt: Tilt
    columns: np.ndarray
    base: np.ndarray
    depth: float
    known: np.ndarray
    discover: bool

    @staticmethod
    def of(
        cells: GammaCells,
        data: Matrix,
        process: Process,
        known: Matrix | None,
        discover: bool,
        base: np.ndarray,
    ) -> "GammaModel":
        """The model of these data, whose rows have the mean profile `base`. The depth is left at
        1."""
        profiles = np.zeros((0, data.width))
        if known is not None:
            known.require("known", known.entries >= 0, "a number of at least 0")
            profiles = known.cells.toarray() / known.cells.sum(1)[:, None]
        lost = np.flatnonzero((data.filled.sum(0) > 0) & ~profiles.any(0))
        if len(lost) and not discover:
            name = (data.names or range(data.width))[lost[0]]
            facts = f"The column {name!r} has counts, where every known factor is 0."
            advice = "Leave it out, or pass discover=True."
            raise ValueError(Finding(Cause.UNKNOWN_COLUMN, facts, advice))
        columns = np.flatnonzero(base + profiles.sum(0))
        return GammaModel(
            cells, tilt_of(process), columns, base[columns], 1.0, profiles[:, columns], discover
        )

    def _depths(self, y: np.ndarray) -> np.ndarray:
        """The rows' depths, as a column. A row that does not say how deep it is has the typical
        depth."""
        return np.nan_to_num(self.cells._depths(y, self), nan=self.depth)[:, None]

    def problem(self, y: np.ndarray, mesh: Mesh | None = None, room: int = 0) -> GammaProblem:
        """The problem of fitting the rows `y`, which have NaN in their gaps."""
        depths, gaps = self._depths(y), np.isnan(y)
        depth = depths * ~gaps if gaps.any() else depths
        sample = CountSample(
            self.cells, np.nan_to_num(y), depth, self.base, self.known, self.discover
        )
        return GammaProblem(sample, depths, self.tilt, mesh, room)

    def _tallies(
        self, masks: Masks, pools: Pools, cells: Any, ends: Any = None
    ) -> Steps[list[tuple[CountRows, Tally]]]:
        total, done, tallies = cells.shape[0], 0, []
        for y in dense_blocks(cells, self.columns):
            rows = CountRows.of(y, self._depths(y), pools)
            steps = masking.tallied(self.cells, masks, pools, rows, total, ends)
            tallies.append((rows, (yield from _as_part(steps, done / total, len(rows.y) / total))))
            done += len(rows.y)
        return tallies

    def uses(self, found: Findings, cells: Any, ends: Any = None) -> Uses:
        pools = found.masks.pools(self.cells)
        tallies = finished(self._tallies(found.masks, pools, cells, ends))
        return Uses.joined([masking.uses_of(self.cells, found.masks, pools, *x) for x in tallies])

    def reviewed(self, found: Findings, cells: Any, sample: int, relist: bool) -> Steps[Findings]:
        state, entries = found.state, unused_entries(self.known, found.state)
        y = spread_rows(cells, self.columns)
        y = y[self._depths(y)[:, 0] > 0]
        prior = first_prior(state, len(entries), len(y), self.cells._size_spread)
        profiles = np.vstack([state.profiles, self.known[entries]])
        masks = Masks(profiles, state.noise, prior, np.arange(state.size))
        pools = masks.pools(self.cells)

        rows = CountRows.of(y, self._depths(y), pools)
        room = min(cells.shape[0], block_rows(len(self.columns)))
        masks = yield from _as_part(masking.learned(self.cells, masks, pools, rows, room), 0.0, 0.2)
        pools = masks.pools(self.cells)
        tallies = yield from _as_part(self._tallies(masks, pools, cells), 0.2, 0.8)

        steadiness = found.steadiness
        if relist:
            presence = np.vstack([tally.presence for _, tally in tallies])
            state = self._with_entries(state, entries, rows.y.shape[0])
            learned = state.sources == LEARNED
            listed = (presence.max(0) > 0.5) | ~learned & (presence.mean(0) >= LISTED)
            listed[presence.sum(0).argmax()] = True
            steadiness = np.where(learned, np.pad(steadiness, (0, len(entries))), presence.max(0))
            state, steadiness = state.only(listed), steadiness[listed]
            masks = masks._replace(listed=np.flatnonzero(listed))

        uses = Uses.joined([masking.uses_of(self.cells, masks, pools, *x) for x in tallies])
        pinned = np.ones(state.size, bool)
        if np.any(state.sources == LEARNED):
            masks = masks._replace(limits=self._limits(state, masks, pools, cells, uses))
            pinned = mixing.pinned(np.random.default_rng(2), state, masks.limits)
        return Findings(state, steadiness, pinned, masks, uses)

    def _with_entries(self, state: GammaState, entries: np.ndarray, rows: int) -> GammaState:
        """The state with these of the catalogue's entries too, each as rare as a factor can be and
        still be seen."""
        if not len(entries):
            return state
        shares = np.full((1, len(entries)), 0.1 / rows)
        more = GammaState.of(shares, self.known[entries], entries, self.base, state.noise)
        return state.beside(more.for_rows(0))

    def _limits(
        self, state: GammaState, masks: Masks, pools: Pools, cells: Any, uses: Uses
    ) -> np.ndarray:
        """How far the factors can be mixed, from a sample of the rows and those that have the most
        of each factor."""
        spread = spread_places(cells.shape[0], len(self.columns))
        places = np.union1d(spread, np.argsort(-uses.usage, axis=0)[:8])
        y = cells[places][:, self.columns].toarray()
        rows = CountRows.of(y, self._depths(y), pools)
        shares = uses.usage[places] * (uses.presence[places] > 0.5) / (rows.depths + 1e-100)
        profiles = pools.profiles[masks.listed]
        measured = masking.measured(self.cells, profiles, pools.noise, rows, shares)
        return mixing.limits(state, shares, measured)

    def profiles(self, state: GammaState, data: Matrix) -> np.ndarray:
        """The factors over all the data's columns. A learned factor is 0 in those that have no
        counts."""
        profiles = np.zeros((state.size, data.width))
        known = state.sources != LEARNED
        profiles[:, self.columns] = state.profiles
        profiles *= np.bincount(data.places, data.entries > 0, data.width) > 0
        profiles[np.ix_(known, self.columns)] = self.known[state.sources[known]]
        return profiles / profiles.sum(1, keepdims=True)

    def sizes(
        self, state: GammaState, usage: np.ndarray, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return usage.sum(0), np.round(rows * present(usage).mean(0)).astype(int)

    def predictor(self, state: GammaState, y: np.ndarray) -> Any:
        return GammaProblem.means

    def learned(self, state: GammaState) -> dict[str, Any]:
        return self.cells._learned(state.noise)
