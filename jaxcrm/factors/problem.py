"""Rows that are fitted together, and the rounds of ascent on them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..backend.buckets import level_bucket, row_bucket
from ..backend.compiling import shared_program
from ..backend.devices import fetch, share_rows
from ..backend.precision import in_precision
from ..processes.base import Process
from . import counts
from .ascent import NOISE_FACTORS, STEPS, UPDATES, Block, Gammas, Setting, Tilt, ascend
from .state import LEARNED, State

# Weights are points within this range. Above it, a share is as good as the same in every row.
LOG_WEIGHTS = (-12.0, 7.0)
# A factor that has fewer tables than this is used by no row.
FEWEST_TABLES = 0.3
# Weights are raised by these in turn at first, as a sparse prior would settle too soon which
# factors a row uses.
SOFTENINGS = (0.3, 0.1)
# Rows have settled once a step moves no more than this share of their counts.
STILL, MOST_ROUNDS = 1e-3, 20
# With this few cells, spare slots cost less than compiling a narrower program would.
FEW_CELLS, FEW_SLOTS = 2**14, 32


def tilt_of(process: Process) -> Tilt:
    logs = np.linspace(LOG_WEIGHTS[0], min(LOG_WEIGHTS[1], math.log(process._upper) - 0.01), 256)
    heights = np.maximum(np.asarray(process.log_density(logs), float) + logs, -1e12)
    return Tilt(logs, heights, -np.gradient(heights, logs) / np.exp(logs))


class Model(NamedTuple):
    """What is fixed. `base` is the prior mean of a factor, and `known` has a row for each factor of
    the catalogue."""

    cells: counts.Counts
    tilt: Tilt
    base: np.ndarray
    known: np.ndarray
    discover: bool


def depths_of(y: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Each row's total, with an allowance for its gaps. It is NaN for a row of nothing else."""
    seen = ~np.isnan(y) @ base
    return np.nansum(y, axis=1) / np.where(seen > 0, seen, np.nan)


class Problem:
    """`y` has NaN in its gaps. It is padded to at least `room` rows, to share a program."""

    def __init__(
        self, model: Model, y: np.ndarray, mesh: Mesh | None = None, room: int = 0
    ) -> None:
        self.model, self.mesh, devices = model, mesh, 1 if mesh is None else mesh.size
        self.room = -(-row_bucket(max(len(y), room)) // devices) * devices
        gaps, depths = np.isnan(y), np.nan_to_num(depths_of(y, model.base))[:, None]
        self.y, self.depth = np.nan_to_num(y), depths * ~gaps if gaps.any() else depths
        parts = map(self.placed, (self.y, self.depth, np.ones((len(y), 1))))
        self.block = Block(*map(jnp.asarray, parts))
        # A gain of fewer nats than this in a round is no progress.
        self.tolerance = 1 + 1e-5 * np.count_nonzero(self.y)

    def placed(self, x: np.ndarray, mode: Any = "constant") -> Any:
        padded = np.pad(in_precision(x), [(0, self.room - len(x)), (0, 0)], mode)
        return share_rows(self.mesh, padded) if self.mesh else padded

    def slots(self, factors: int) -> int:
        return level_bucket(max(factors, FEW_SLOTS * (self.room * self.y.shape[1] <= FEW_CELLS)))

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y[self.y > 0], return_counts=True)

    def work(self, factors: int) -> float:
        """That of a round, in cells times slots times steps."""
        return self.room * self.y.shape[1] * self.slots(factors) * UPDATES * STEPS

    def _ascended(self, state: State, setting: Setting) -> Any:
        slots, size, rows = len(setting.active), state.size, len(self.y)

        def wide(side: Gammas) -> list[np.ndarray]:
            return [in_precision(x[:, np.minimum(np.arange(slots), size - 1)]) for x in side]

        shares = wide(state.shares)
        given = (
            Gammas(*(self.placed(x, "edge") for x in shares[:3]), *shares[3:]),
            Gammas(*wide(state.factors)),
            self.block,
            *jax.tree.map(lambda x: in_precision(np.asarray(x)), (self.model.tilt, setting)),
        )
        run = ascend if self.mesh else shared_program(ascend, *given)
        shares, factors, scores = fetch(run(*given))
        return (
            Gammas(*(x[:rows, :size] for x in shares)),
            Gammas(*(x[:, :size] for x in factors)),
            scores._make(
                [*(x[:rows].astype(float) for x in scores[:2]), *(x[:size] for x in scores[2:])]
            ),
        )

    def round(
        self,
        state: State,
        softening: float = 0.0,
        *,
        moving: bool = True,
        learning: bool = True,
        searching: bool = True,
    ) -> State:
        """The factors stay as they are unless they are `moving`, and so do the priors and the noise
        unless it is `learning`."""
        model, slots = self.model, np.arange(self.slots(state.size))
        learned = state.sources == LEARNED
        free = np.isin(slots, np.flatnonzero(learned & moving))
        setting = Setting(slots < state.size, free, learning, softening, state.pace, state.noise)
        shares, factors, scores = self._ascended(state, setting)
        by_row = scores.cells[:, 1] + scores.shares
        if not np.isfinite(by_row).all():
            raise ArithmeticError("The fit overflowed. Check y for counts that are far too large.")
        if not learning:
            return state._replace(shares=shares, factors=factors, by_row=by_row)
        noises = state.noise * NOISE_FACTORS
        heights = scores.cells.sum(0) + [counts.log_saturated(*self._distinct, x) for x in noises]
        step, curvature = np.log(NOISE_FACTORS[2]), max(-np.diff(heights, 2)[0], 1e-9)
        noise = state.noise * np.exp(
            np.clip(step * (heights[2] - heights[0]) / 2 / curvature, -1, 1)
        )
        # An atom has the process's density, and its weight and scale are known to 1/√tables.
        atoms = np.interp(np.log(shares.prior_shape[0]), *model.tilt[:2]) - np.log1p(scores.tables)
        places = np.where(learned, scores.factors, -math.log(max(len(model.known), 1)))
        objective = heights[1] + scores.shares.sum() + np.sum(atoms + places, dtype=float)
        fell = objective < state.objective - 3 * self.tolerance
        state = State(
            shares,
            factors,
            state.sources,
            float(np.clip(noise, *model.cells._noise_range(searching))),
            max(state.pace * (0.8 if fell else 1), 0.3),
            -np.inf if softening else objective,
            by_row,
            scores.tables,
            scores.rows,
        )
        return state.only(scores.tables >= min(FEWEST_TABLES, scores.tables.max()))

    def settled(self, state: State, moving: bool = False) -> State:
        """The rows' shares from a fresh start, under fixed priors."""
        state = state.for_rows(len(self.y))
        for softening in (*SOFTENINGS, 0.0):
            for _ in range(MOST_ROUNDS):
                state = self.round(state, softening, moving=moving, learning=False)
                moves = np.sum(state.shares.mean * np.abs(state.shares.velocity), axis=1)
                if np.quantile(moves, 0.9) < STILL * (1 + 100 * softening):
                    break
        return state

    def residuals(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's mean, its standard deviation, and its Pearson residual."""
        mean = self.depth * (state.shares.mean @ state.factors.mean.T)
        deviation = np.sqrt(counts.variance(mean, state.noise)) + 1e-12
        return mean, deviation, (self.y - mean) / deviation
