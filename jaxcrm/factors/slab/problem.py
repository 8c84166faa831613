"""Rows of real cells that are fitted together, and the rounds of updates on them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from scipy.special import betaln, ndtri

from ...backend.buckets import level_bucket
from ...numerics.precision import in_precision
from ..law import FactorProblem, Uses
from ..moves import LEARNED, Kind, log_chance_of_entries
from . import proposals
from .ascent import FREEDOM, UPDATES, Beliefs, RealBlock, SlabSetting, ascend, ascend_on_host
from .priors import best_priors, gain_over_normal, log_prior, posterior
from .state import Factors, RealSample, SlabState

# Up to this many cells, the host fits them.
FEW_CELLS = 2**15
# Rows have settled once a round moves their uses by this share of a standard deviation.
STILL, MOST_ROUNDS = 1e-3, 10
# The rounds before any change is tried, and the least share of a full step that is worth taking.
FIRST_ROUNDS, LEAST_PACE = 3, 0.25
# Some rotation of normal uses gains up to about this many times log(rows) by chance.
CHANCE_GAIN = 2.0


def _beliefs(state: SlabState) -> Beliefs:
    return Beliefs(state.factors, state.offset, state.noise)


class SlabProblem(FactorProblem):
    """Rows of real cells that are fitted together. `y` has NaN in its gaps."""

    def __init__(self, model: Any, y: np.ndarray, mesh: Mesh | None, room: int) -> None:
        super().__init__(len(y), mesh, room)
        self.model, gaps = model, np.isnan(y)
        self.y = np.nan_to_num((y - model.centres[model.columns]) / model.spreads)
        self.seen = 1.0 * ~(gaps if gaps.any() else gaps[:1])
        known = model.known / model.spreads
        self.sample = RealSample(self.y, self.seen, model.weights, known, model.discover)
        self.block = RealBlock(self.y, self.seen, np.ones((len(y), 1)))
        self.on_host = mesh is None and y.size <= FEW_CELLS
        if not self.on_host:
            seen = self.placed(self.seen) if gaps.any() else in_precision(self.seen)
            parts = self.placed(self.y), seen, self.placed(self.block.is_row)
            self.block = RealBlock(*map(jnp.asarray, parts))
        self.tolerance = 0.5 + 1e-3 * y.size
        self.worthwhile = 0.02 * y.size

    def work(self, factors: int) -> float:
        slots, columns = level_bucket(factors), self.y.shape[1]
        return (
            UPDATES
            * self.room
            * slots
            * (slots * (100 + columns * (len(self.seen) > 1) / 4) + columns)
        )

    def _ascended(self, state: SlabState, learning: bool) -> tuple[SlabState, np.ndarray]:
        """The state after one round of updates, and each row's log evidence."""
        model, size = self.model, state.size
        slots = np.arange(size if self.on_host else level_bucket(size))
        free = np.isin(slots, np.flatnonzero(state.sources == LEARNED))
        setting = SlabSetting(slots < size, free, learning, state.pace, model.least, model.most)
        if self.on_host:
            beliefs, by_row = ascend_on_host(_beliefs(state), self.block, model.weights, setting)
        else:
            beliefs, by_row = self._ascended_in_slots(_beliefs(state), setting)
        if not np.isfinite(by_row := by_row[: self.rows]).all():
            raise ArithmeticError("The fit overflowed. Check for cells that are far too large.")
        return state._replace(**beliefs._asdict()).only(np.arange(size)), by_row

    def _ascended_in_slots(self, beliefs: Beliefs, setting: SlabSetting) -> tuple[Beliefs, Any]:
        """The compiled round, with blank factors in spare slots and copies in spare rows."""
        blank = Factors.blank(self.rows, self.y.shape[1], np.sum(~setting.active))
        factors = beliefs.factors.beside(blank).with_rows(lambda x: self.placed(x, "edge"))
        padded = beliefs._replace(factors=factors)
        result = self.computed(ascend, padded, self.block, self.model.weights, setting)
        beliefs, by_row = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(float), result)
        return beliefs._replace(factors=beliefs.factors.with_rows(lambda x: x[: self.rows])), by_row

    def _objective(self, state: SlabState, by_row: np.ndarray) -> float:
        model, learned = self.model, state.sources == LEARNED
        factors = state.only(learned).factors
        entries, variances, scale = factors.entries, factors.variances, factors.scale
        spread = FREEDOM * scale**2  # `scipy.stats` would add half a second to every import
        student = -(FREEDOM + 1) / 2 * np.log1p((entries**2 + variances) / spread)
        student -= np.log(spread) / 2 + betaln(FREEDOM / 2, 0.5)
        own = np.sum(student + np.log(2 * np.pi * np.e * variances) / 2)
        atoms = log_prior(state.factors.priors, self.rows, model.weights).sum()
        return by_row.sum() + own + atoms + log_chance_of_entries(model.known, state)

    def round(self, state: SlabState, *, searching: bool = True) -> SlabState:
        """A round of updates. One that loses ground is done again with shorter steps, and then
        given up."""
        for _ in range(2):
            new, by_row = self._ascended(state, learning=True)
            if (objective := self._objective(new, by_row)) > state.objective - self.tolerance:
                # A factor whose cells, all told, would not measure one row's use is gone.
                kept = self.rows / new.noise @ new.factors.entries**2 > 1
                factors = new.factors._replace(
                    gain=gain_over_normal(
                        new.factors.priors, new.factors.centre, new.factors.precision
                    )
                )
                new = new._replace(factors=factors, objective=objective)
                return self.model.oriented(new.only(kept))
            state = state._replace(pace=max(state.pace / 2, LEAST_PACE))
        return state

    def started(self, rng: np.random.Generator, level: int) -> SlabState:
        noise = np.clip(1.0, self.model.least, self.model.most)
        return proposals.first_state(rng, self.sample, noise, level)

    def warmed(self, state: SlabState) -> Iterator[SlabState]:
        for _ in range(FIRST_ROUNDS):
            yield (state := self.round(state))
        yield from self.reopened(state, True)

    def reopened(self, state: SlabState, thorough: bool) -> Iterator[SlabState]:
        """Give each factor the best form of prior, and keep that if it gains."""
        factors = state.factors
        priors = best_priors(factors.centre, factors.precision, self.model.weights, factors.priors)
        trial = state._replace(factors=factors._replace(priors=priors), objective=-np.inf)
        for _ in range(2):
            trial = self.round(trial)
            yield max(state, trial, key=lambda x: x.objective)

    def changes(self, rng: np.random.Generator, others: np.ndarray) -> dict[str, Kind]:
        return {
            "borrowings": functools.partial(proposals.borrowings, self.sample),
            "births": functools.partial(proposals.births, rng, self.sample),
            "rotations": functools.partial(proposals.rotations, rng, self.sample),
            "deaths": proposals.deaths,
        }

    def _settled(self, state: SlabState) -> tuple[SlabState, np.ndarray]:
        state = state.for_rows(self.rows)._replace(objective=-np.inf)
        for pace in np.linspace(1, LEAST_PACE, MOST_ROUNDS):
            before = state.factors.uses()
            state, by_row = self._ascended(state._replace(pace=pace), learning=False)
            if np.quantile(np.abs(state.factors.uses() - before).max(1, initial=0), 0.99) < STILL:
                break
        return state._replace(pace=1.0), by_row

    def settled(self, state: SlabState) -> SlabState:
        return self._settled(state)[0]

    def refined(self, state: SlabState) -> tuple[np.ndarray, np.ndarray, SlabState]:
        state, by_row = self._settled(state)
        misfits = -by_row / np.maximum(self.seen.sum(1), 1)
        return self.usage(state), misfits, self._ascended(state, learning=True)[0]

    def merged(self, state: SlabState, parts: Sequence[SlabState], seen: int) -> SlabState:
        """Merge the parts into the state, as a running mean of what the blocks favour."""
        rows = [seen, *(len(part.factors.centre) for part in parts)]
        states = [_beliefs(x.for_rows(0)) for x in (state, *parts)]
        mean = jax.tree.map(lambda *x: np.average(x, 0, rows).astype(x[0].dtype), *states)
        variances = state.factors.variances * seen / sum(rows)
        forms = state.factors.priors
        priors = mean.factors.priors._replace(has_mean=forms.has_mean, has_spread=forms.has_spread)
        factors = mean.factors._replace(variances=variances, priors=priors)
        return state._replace(factors=factors, offset=mean.offset, noise=mean.noise)

    def usage(self, state: SlabState) -> np.ndarray:
        return (state.factors.uses() - state.factors.priors.spike) / self.model.units(state)

    def uses(self, state: SlabState, ends: Any) -> Uses:
        factors = state.factors
        presence = posterior(factors.priors, factors.centre, factors.precision).chance
        return Uses(self.usage(state), presence, ends and self._quantiles(state, ends))

    def _quantiles(self, state: SlabState, chances: Any) -> np.ndarray:
        """The ends of each use's interval: quantiles of the slab if that is plausible, stretched to
        0 if 0 is.

        So the interval covers the uses that are not 0 as well as it does the rest. Errors in the
        entries widen the measurement, and factors whose uses are all but normal could be any
        rotation.
        """
        factors = state.factors
        units = self.model.units(state)
        rows = self.model.rows
        squares = factors.uses() ** 2
        learned = state.sources == LEARNED
        precision = factors.precision / (1 + 2 * (1 + squares.sum(1, keepdims=True)) / rows)
        law = posterior(factors.priors, factors.centre, precision)
        gains = np.maximum(factors.gain - CHANCE_GAIN * np.log(rows), 0)
        mixing = (learned * learned[:, None] & ~np.eye(state.size, dtype=bool)) / (
            2 + 8 * (gains + gains.T)
        )
        variance = law.slab_variance + squares @ mixing * factors.priors.has_spread
        mean = (law.slab_mean - factors.priors.spike) / units
        low, high = (mean + np.sqrt(variance) / np.abs(units) * ndtri(x) for x in chances)
        used = law.chance > chances[0] / 5
        unused = 1 - law.chance > chances[0]
        low = np.where(unused, np.minimum(low, 0), low)
        high = np.where(unused, np.maximum(high, 0), high)
        return np.stack([low, high], axis=-1) * used[..., None]

    def means(self, state: SlabState) -> np.ndarray:
        return self.model.centres[self.model.columns] + self.model.spreads * state.means()
