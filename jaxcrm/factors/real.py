"""The law of a cell that holds a real number."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy.special import expit, log_expit

from .. import BetaProcess
from ..arguments.checks import numbers, show
from ..arguments.conditions import Condition, positive
from ..for_fits import Process
from ..tables.matrices import Matrix
from .law import Cells, Findings, Steps, Uses, settled_blocks
from .moves import LEARNED
from .slab.filling import predictor
from .slab.priors import ChanceDensity
from .slab.problem import CHANCE_GAIN, SlabProblem
from .slab.state import SlabState

# A learned noise has at least this share of its column's variance.
LEAST_NOISE = 1e-3
# The grid of a factor's chance reaches one row in a million, in steps of a quarter.
LOGITS = np.linspace(-14, 14, 113)


class Real(Cells):
    """Normal cells, about an offset plus the factors that their row uses (Paisley and Carin 2009).

    A row uses a factor with a chance that is the factor's weight, and then with a normal strength.
    The strengths may have no spread, as in the Indian buffet, or the mean 0, as in factor analysis.

    Args:
        noise: The cells' standard deviation, or one for each column. If it is left out, each column
            learns its own, which is at least 3% of the column's.
    """

    noise: Any

    def __init__(self, noise: Any = None) -> None:
        self.noise = None if noise is None else numbers("noise", noise)

    def _conditions(self) -> Iterator[Condition]:
        if self.noise is not None:
            yield positive("noise", self.noise)

    def _check(self, argument: str, matrix: Matrix) -> None:
        matrix.require(argument, ~(np.abs(matrix.entries) > 1e150), "under 1e150 in size")

    def _process(self) -> Process:
        return BetaProcess(2, 1)

    def _model(
        self, data: Matrix, process: Process, known: Matrix | None, discover: bool
    ) -> tuple["RealModel", np.ndarray]:
        (rows, width), filled = data.cells.shape, data.filled
        if self.noise is not None and np.shape(self.noise) not in ((), (width,)):
            raise ValueError(
                f"noise must be one number, or {width} for y's columns, got {show(self.noise)}."
            )
        seen = rows - data.gaps.sum(0)
        centres = filled.sum(0) / np.maximum(seen, 1)
        zeros = rows - np.bincount(data.places, None, width)
        squares = np.nan_to_num(data.entries - centres[data.places]) ** 2
        variances = (np.bincount(data.places, squares, width) + zeros * centres**2) / np.maximum(
            seen, 1
        )
        if len(columns := np.flatnonzero(variances > (1e-13 * centres) ** 2)) < 2:
            raise ValueError("The data must have two columns that vary. Check how they were read.")
        # Whole numbers are as good as rounded.
        rounded = np.bincount(data.places, data.entries % 1 > 0, width)[columns] == 0
        least = np.maximum(LEAST_NOISE, np.minimum(rounded / 12 / variances[columns], 0.5))
        most = np.full(len(columns), 2.0)
        if self.noise is not None:
            least = most = np.broadcast_to(self.noise, width)[columns] ** 2 / variances[columns]
        # A weight is a chance if the process stops at 1, and else odds.
        odds = bool(process._upper > 1)
        logs, slopes = (LOGITS, 0.0) if odds else (log_expit(LOGITS), log_expit(-LOGITS))
        heights = np.maximum(np.asarray(process.log_density(logs), float) + logs + slopes, -1e6)
        weights = ChanceDensity(LOGITS, heights, np.gradient(heights, LOGITS))
        profiles = (
            np.zeros((0, len(columns))) if known is None else known.cells[:, columns].toarray()
        )
        if not (varies := profiles.any(1)).all():
            raise ValueError(
                f"Row {varies.argmin()} of known is 0 wherever the data vary. Drop it."
            )
        scales = centres, np.sqrt(variances[columns]), least, most
        model = RealModel(self, weights, rows, columns, *scales, profiles, discover)
        return model, np.arange(rows)


class RealModel(NamedTuple):
    """What is fixed in a fit of real cells. `centres` has every column's mean. The fitted columns
    have these `spreads`, and their noise has from the `least` to the `most` of their variance."""

    cells: Real
    weights: ChanceDensity
    rows: int
    columns: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray
    least: np.ndarray
    most: np.ndarray
    known: np.ndarray
    discover: bool

    def problem(self, y: np.ndarray, mesh: Mesh | None = None, room: int = 0) -> SlabProblem:
        return SlabProblem(self, y, mesh, room)

    def reviewed(self, found: Findings, cells: Any, sample: int, relist: bool) -> Steps[Findings]:
        """Say which factors the data pin down. Two or more whose uses are all but normal could be
        any rotation of each other."""
        loose = found.state.factors.gain[0] < CHANCE_GAIN * np.log(sample)
        loose &= found.state.sources == LEARNED
        yield 1.0
        return found._replace(pinned=~loose | (loose.sum() < 2))

    def uses(self, found: Findings, cells: Any, ends: Any = None) -> Uses:
        blocks = settled_blocks(self, found.state, cells)
        return Uses.joined([problem.uses(state, ends) for problem, state in blocks])

    def units(self, state: SlabState) -> np.ndarray:
        """The use that counts as 1: that which gives a known factor, or else the strengths' root
        mean square. Its sign makes their mean positive, or else the largest entry."""
        priors = state.factors.priors
        profiles = state.profiles
        known = state.sources != LEARNED
        step = (priors.mean - priors.spike)[0]
        places = np.arange(state.size)
        signs = np.where(priors.has_mean[0], step, profiles[places, np.abs(profiles).argmax(1)])
        units = np.copysign(np.sqrt(step**2 + priors.variance[0]) + 1e-30, signs)
        given = self.known[state.sources[known]] / self.spreads
        units[known] = np.sum(given**2, axis=1) / np.sum(given * profiles[known], axis=1)
        return units

    def _offset(self, state: SlabState) -> np.ndarray:
        """The columns' offsets, in their standard deviations."""
        spikes = state.factors.priors.spike[0] @ state.profiles
        return self.centres[self.columns] / self.spreads + state.offset + spikes

    def oriented(self, state: SlabState) -> SlabState:
        """The state with each factor's sign chosen.

        The cells cannot tell a factor that some rows have from its negative, which the others have.
        So that is left to the process, and to a prior that has the offset near 0.
        """
        priors, offset = state.factors.priors, self._offset(state)
        steps = (priors.mean - priors.spike)[0]
        flips = np.zeros(state.size, bool)
        for k in np.flatnonzero(~priors.has_spread[0]):
            other = offset + steps[k] * state.profiles[k]
            sizes = np.log(np.mean([offset**2, other**2], axis=1) + 1 / self.rows)
            logs = np.interp(
                priors.logit[0, k] * np.array([1, -1]), self.weights.logits, self.weights.heights
            )
            flips[k] = np.argmax(logs - len(offset) * sizes / 2)
            if state.sources[k] != LEARNED:
                flips[k] = steps[k] * self.units(state)[k] < 0
            offset = other if flips[k] else offset
        priors = priors._replace(
            logit=np.where(flips, -priors.logit, priors.logit),
            spike=np.where(flips, priors.mean, priors.spike),
            mean=np.where(flips, priors.spike, priors.mean),
        )
        return state._replace(factors=state.factors._replace(priors=priors))

    def profiles(self, state: SlabState, data: Matrix) -> np.ndarray:
        profiles = np.zeros((state.size, data.width))
        profiles[:, self.columns] = self.units(state)[:, None] * state.profiles * self.spreads
        return profiles

    def sizes(
        self, state: SlabState, usage: np.ndarray, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        users = np.round(rows * expit(state.factors.priors.logit[0])).astype(int)
        return np.sum(state.profiles**2, axis=1), users

    def predictor(self, state: SlabState, y: np.ndarray) -> Any:
        return predictor(self, state, y)

    def learned(self, state: SlabState) -> dict[str, Any]:
        offset = self.centres.copy()
        noise = np.zeros(len(self.centres))
        offset[self.columns] = self.spreads * self._offset(state)
        noise[self.columns] = self.spreads * np.sqrt(state.noise)
        return {"offset": offset, "noise": noise}
