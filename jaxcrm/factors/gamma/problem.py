"""Rows that are fitted together, and the rounds of ascent on them."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ...backend.buckets import level_bucket
from ...backend.compiling import shared_program
from ...backend.devices import fetch
from ...backend.precision import in_precision
from ..law import LEARNED, Kind, Problem
from . import intervals, proposals
from .ascent import NOISE_FACTORS, STEPS, UPDATES, Block, Gammas, Setting, ascent_for
from .state import State

# A factor that has fewer tables than this is used by no row.
FEWEST_TABLES = 0.3
# Weights are raised by these in turn at first, as a sparse prior would settle too soon which
# factors a row uses.
SOFTENINGS, SOFT_ROUNDS = (0.3, 0.1), 6
# Rows have settled once a step moves no more than this share of their counts.
STILL, MOST_ROUNDS = 1e-3, 20
# With this few cells, spare slots cost less than compiling a narrower program would.
FEW_CELLS, FEW_SLOTS = 2**14, 32


class GammaProblem(Problem):
    """`y` has NaN in its gaps. A row that does not say how deep it is has the typical depth."""

    def __init__(self, model: Any, y: np.ndarray, mesh: Mesh | None, room: int) -> None:
        super().__init__(len(y), mesh, room)
        self.model, gaps = model, np.isnan(y)
        self.depths = np.nan_to_num(model.cells._depths(y, model), nan=model.depth)[:, None]
        self.y, self.depth = np.nan_to_num(y), self.depths * ~gaps if gaps.any() else self.depths
        parts = map(self.placed, (self.y, self.depth, np.ones((len(y), 1))))
        self.block = Block(*map(jnp.asarray, parts))
        self.tolerance = 1 + 1e-5 * np.count_nonzero(self.y)

    def slots(self, factors: int) -> int:
        return level_bucket(max(factors, FEW_SLOTS * (self.room * self.y.shape[1] <= FEW_CELLS)))

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y[self.y > 0], return_counts=True)

    def work(self, factors: int) -> float:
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
        ascend = ascent_for(self.model.cells.__class__)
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
        heights = scores.cells.sum(0) + [
            model.cells._log_saturated(*self._distinct, x) for x in noises
        ]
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
        """The mean of each cell's count, the error with which the cell measures that, and its
        Pearson residual."""
        mean = self.depth * (state.shares.mean @ state.factors.mean.T)
        own, slope, variance = self.model.cells._moments(mean, 0.0, state.noise)
        deviation = np.sqrt(variance) + 1e-12
        return mean, deviation / slope, (self.y - own) / deviation

    def started(self, rng: np.random.Generator, level: int) -> State:
        return proposals.first_state(rng, self, level)

    def warmed(self, state: State) -> Iterator[State]:
        for softening in np.repeat(SOFTENINGS, SOFT_ROUNDS):
            yield (state := self.round(state, softening))

    def reopened(self, state: State, thorough: bool) -> Iterator[State]:
        """Each row takes the better of its shares and those from a softer prior."""
        if not thorough:
            return
        trial = state
        for softening in np.repeat([*SOFTENINGS, 0.0], [3, 3, SOFT_ROUNDS]):
            trial = self.round(trial, softening, moving=False, learning=False)
            better = (trial.by_row > state.by_row)[:, None] & (softening == 0)
            pairs = zip(trial.shares[:3], state.shares, strict=False)
            mixed = [*(np.where(better, *pair) for pair in pairs), *state.shares[3:]]
            yield state._replace(shares=Gammas._make(mixed))

    def changes(self, rng: np.random.Generator, others: np.ndarray) -> dict[str, Kind]:
        return {
            "borrowings": functools.partial(proposals.borrowings, self, others=others),
            "births": functools.partial(proposals.births, self),
            "splits": functools.partial(proposals.splits, self),
            "deaths": functools.partial(proposals.deaths, self),
        }

    def refined(self, state: State) -> tuple[np.ndarray, np.ndarray, State]:
        """The factors' fitted laws are their prior."""
        old = state.factors
        prior = Gammas(*old[:2], 0 * old.velocity, old.shape, old.mean / old.shape)
        state = self.settled(state._replace(factors=prior), moving=True)
        misfits = -state.by_row / np.maximum(np.count_nonzero(self.y, axis=1), 1)
        return self.usage(state), misfits, state

    def merged(self, state: State, parts: Sequence[State], seen: int) -> State:
        """As in streaming variational Bayes (Broderick and others 2013)."""
        old, new = state.factors, [part.factors for part in parts]
        shape = old.shape + sum(np.maximum(x.shape - old.shape, 0) for x in new)
        moves = sum(x.shape * (x.log_mean - old.log_mean) for x in new) / shape
        return state._replace(factors=old._replace(log_mean=old.log_mean + moves, shape=shape))

    def usage(self, state: State) -> np.ndarray:
        return self.depths * state.shares.mean

    def quantiles(self, state: State, chances: Any) -> np.ndarray:
        return self.depths[..., None] * intervals.quantiles(jax.random.key(0), self, state, chances)

    def means(self, state: State) -> np.ndarray:
        shares, factors = state.shares.mean.astype(float), state.factors.mean.astype(float)
        mean = shares @ factors.T
        spread = (shares**2 / state.shares.shape) @ factors.T**2 / mean**2
        return self.model.cells._moments(self.depths * mean, spread, state.noise)[0]
