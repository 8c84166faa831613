"""Rows that are fitted together, and the rounds of ascent on them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ...backend.buckets import level_bucket
from ..law import FactorProblem
from ..moves import LEARNED, Kind, log_chance_of_entries
from . import proposals
from .ascent import STEPS, UPDATES, CountBlock, Gammas, GammaSetting, Tilt, ascent_for
from .dispersion import next_dispersions
from .state import CountSample, GammaState

# A factor that has fewer tables than this is used by no row.
FEWEST_TABLES = 0.3
# Weights are raised by these in turn at first, as a sparse prior would settle too soon which
# factors a row uses.
SOFTENINGS, SOFT_ROUNDS = (0.3, 0.1), 6
# Rows have settled once a step moves no more than this share of their counts.
STILL, MOST_ROUNDS = 1e-3, 20
# With this few cells, spare slots cost less than compiling a narrower program would.
FEW_CELLS, FEW_SLOTS = 2**14, 32


class GammaProblem(FactorProblem):
    """Rows of counts that are fitted together. `depths` is a column, with each row's depth."""

    def __init__(
        self, sample: CountSample, depths: np.ndarray, tilt: Tilt, mesh: Mesh | None, room: int
    ) -> None:
        super().__init__(len(sample.y), mesh, room)
        self.sample, self.depths, self.tilt = sample, depths, tilt
        parts = map(self.placed, (sample.y, sample.depth, np.ones((self.rows, 1))))
        self.block = CountBlock(*map(jnp.asarray, parts))
        self.tolerance = 1 + 1e-5 * np.count_nonzero(sample.y)

    def slots(self, factors: int) -> int:
        few = self.room * len(self.sample.base) <= FEW_CELLS
        return level_bucket(max(factors, FEW_SLOTS * few))

    def work(self, factors: int) -> float:
        return self.room * len(self.sample.base) * self.slots(factors) * UPDATES * STEPS

    def _ascended(self, state: GammaState, setting: GammaSetting) -> Any:
        """One compiled round of ascent. Spare slots hold copies of the last factor, and spare rows
        copies of the last row."""
        size, rows = state.size, self.rows
        padded = state.only(np.minimum(np.arange(len(setting.active)), size - 1))
        shares = padded.shares.with_laws(lambda x: self.placed(x, "edge"))
        factors = padded.factors
        ascend = ascent_for(type(self.sample.cells))
        shares, factors, scores = self.computed(
            ascend, shares, factors, self.block, self.tilt, setting
        )
        return (
            Gammas(*(x[:rows, :size] for x in shares)),
            Gammas(*(x[:, :size] for x in factors)),
            scores._replace(
                cells=scores.cells[:rows].astype(float),
                shares=scores.shares[:rows].astype(float),
                columns=scores.columns.astype(float),
                factors=scores.factors[:size].astype(float),
                tables=scores.tables[:size].astype(float),
            ),
        )

    def round(
        self,
        state: GammaState,
        softening: float = 0.0,
        *,
        moving: bool = True,
        learning: bool = True,
        searching: bool = True,
    ) -> GammaState:
        """A round of ascent. The factors stay as they are unless they are `moving`, and so do the
        priors and the noise unless it is `learning`."""
        sample, slots = self.sample, np.arange(self.slots(state.size))
        learned = state.sources == LEARNED
        free = np.isin(slots, np.flatnonzero(learned & moving))
        setting = GammaSetting(
            slots < state.size, free, learning, softening, state.pace, state.noise
        )
        shares, factors, scores = self._ascended(state, setting)
        by_row = scores.cells + scores.shares
        if not np.isfinite(by_row).all():
            raise ArithmeticError("The fit overflowed. Look for counts that are far too large.")
        if not learning:
            return state._replace(shares=shares, factors=factors, by_row=by_row)
        # Columns that could each have their own noise from the start would hide the factors in it.
        limits = sample.cells._noise_range(searching)
        shared = softening > 0 or limits[0] == limits[1]
        noise, of_noise = next_dispersions(state.noise, scores.columns, limits, shared)
        # An atom has the process's density, and its weight and scale are known to 1/√tables.
        log_weights = np.log(shares.prior_shape[0])
        atoms = np.interp(log_weights, self.tilt.log_weights, self.tilt.log_intensity)
        atoms -= np.log1p(scores.tables)
        of_factors = scores.factors[learned].sum() + log_chance_of_entries(sample.known, state)
        of_cells = scores.columns[1].sum()
        objective = of_cells + of_noise + scores.shares.sum() + atoms.sum() + of_factors
        fell = objective < state.objective - 3 * self.tolerance
        state = GammaState(
            shares,
            factors,
            state.sources,
            noise,
            max(state.pace * (0.8 if fell else 1), 0.3),
            -np.inf if softening else objective,
            by_row,
        )
        return state.only(scores.tables >= min(FEWEST_TABLES, scores.tables.max()))

    def settled(self, state: GammaState, moving: bool = False) -> GammaState:
        """The rows' shares from a fresh start, under fixed priors."""
        state = state.for_rows(self.rows)
        for softening in (*SOFTENINGS, 0.0):
            for _ in range(MOST_ROUNDS):
                state = self.round(state, softening, moving=moving, learning=False)
                moves = np.sum(state.shares.mean * np.abs(state.shares.velocity), axis=1)
                if np.quantile(moves, 0.9) < STILL * (1 + 100 * softening):
                    break
        return state

    def started(self, rng: np.random.Generator, level: int) -> GammaState:
        return proposals.first_state(rng, self.sample, level)

    def warmed(self, state: GammaState) -> Iterator[GammaState]:
        for softening in np.repeat(SOFTENINGS, SOFT_ROUNDS):
            yield (state := self.round(state, softening))

    def reopened(self, state: GammaState, thorough: bool) -> Iterator[GammaState]:
        """Refit the rows under a softer prior, and let each keep the better of its two sets of
        shares."""
        if not thorough:
            return
        trial = state
        for softening in np.repeat([*SOFTENINGS, 0.0], [3, 3, SOFT_ROUNDS]):
            trial = self.round(trial, softening, moving=False, learning=False)
            better = (trial.by_row > state.by_row)[:, None] & (softening == 0)
            mixed = state.shares.with_laws(functools.partial(np.where, ~better), trial.shares)
            yield state._replace(shares=mixed)

    def changes(self, rng: np.random.Generator, others: np.ndarray) -> dict[str, Kind]:
        return {
            "borrowings": functools.partial(proposals.borrowings, self.sample, others=others),
            "births": functools.partial(proposals.births, self.sample),
            "splits": functools.partial(proposals.splits, self.sample),
            "deaths": functools.partial(proposals.deaths, self.sample),
        }

    def refined(self, state: GammaState) -> tuple[np.ndarray, np.ndarray, GammaState]:
        """Fit rows beyond the sample, with the factors' fitted laws as their prior."""
        old = state.factors
        prior = old._replace(
            velocity=0 * old.velocity, prior_shape=old.shape, prior_scale=old.mean / old.shape
        )
        state = self.settled(state._replace(factors=prior), moving=True)
        misfits = -state.by_row / np.maximum(np.count_nonzero(self.sample.y, axis=1), 1)
        return self.usage(state), misfits, state

    def merged(self, state: GammaState, parts: Sequence[GammaState], seen: int) -> GammaState:
        """Add what the parts learned to the factors, as in streaming variational Bayes (Broderick
        and others 2013)."""
        old, new = state.factors, [part.factors for part in parts]
        shape = old.shape + sum(np.maximum(x.shape - old.shape, 0) for x in new)
        moves = sum(x.shape * (x.log_mean - old.log_mean) for x in new) / shape
        return state._replace(factors=old._replace(log_mean=old.log_mean + moves, shape=shape))

    def usage(self, state: GammaState) -> np.ndarray:
        return self.depths * state.shares.mean

    def means(self, state: GammaState) -> np.ndarray:
        shares = state.shares.mean.astype(float)
        factors = state.factors.mean.astype(float)
        mean = shares @ factors.T
        spread = (shares**2 / state.shares.shape) @ factors.T**2 / mean**2
        return self.sample.cells._moments(self.depths * mean, spread, state.noise)[0]
