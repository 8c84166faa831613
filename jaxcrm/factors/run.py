"""A whole fit: searches from separate starts on a sample of the rows, and then the other rows."""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy.optimize import linear_sum_assignment

from ..backend.devices import each_in_turn_or_at_once
from ..fitting.rounds import Stopped
from . import proposals
from .ascent import Gammas
from .problem import Model, Problem
from .search import Search
from .state import LEARNED, State

# The search sees about so many cells, and at least so many rows. Other rows refine its factors.
SAMPLE_CELLS, SAMPLE_ROWS = 2**18, 1024
# A search stops at this much work, by `Problem.work`. It is sized to take a tenth of that.
MOST_WORK = 8e11
# Between two looks at the clock, each search does about this much work, in at most so many rounds.
STRETCH, STRETCH_ROUNDS = 1e9, 30
# So many searches start, or half as many if rounds are costly, and the best two go on.
STARTS, FINALISTS, PASSES = 4, 2, 50
# Rows that were chosen for their misfit make a false factor look better, so it must gain more nats.
CHOSEN_MARGIN = 50.0
# Two starts have found the same factor from this cosine on.
FOUND_AGAIN = 0.9


def block_rows(columns: int) -> int:
    return max(SAMPLE_CELLS // columns // 256 * 256, SAMPLE_ROWS)


class Found(NamedTuple):
    """`shares` is by row and factor, and is None if some rows were not reached."""

    state: State
    shares: np.ndarray | None
    steadiness: np.ndarray
    sample: int


def _merged(before: Gammas, after: Sequence[Gammas]) -> Gammas:
    """The factors given several blocks, each of which was fitted with `before` as its prior
    (Broderick and others 2013)."""
    shape = before.shape + sum(np.maximum(x.shape - before.shape, 0) for x in after)
    moves = sum(x.shape * (x.log_mean - before.log_mean) for x in after) / shape
    return before._replace(log_mean=before.log_mean + moves, shape=shape)


class Run:
    """`rows(places)` gives some of the n rows, none of which is empty."""

    def __init__(
        self,
        rng: np.random.Generator,
        model: Model,
        rows: Callable[[np.ndarray], np.ndarray],
        n: int,
        level: int,
        mesh: Mesh | None,
    ) -> None:
        self._model, self._rows, self._mesh = model, rows, mesh
        size = min(block_rows(len(model.base)), n)
        self._order = rng.permutation(n) if n > size else np.arange(n)
        problem = Problem(model, rows(self._order[:size]), mesh)
        # A pass tries about four kinds of change, for about four rounds each, in several searches.
        patience = max(MOST_WORK / 10 / problem.work(level) / 200, 2)
        starts = STARTS if patience > proposals.BIRTHS else FINALISTS
        self._starts = [
            Search(problem, proposals.first_state(rng, problem, level), patience)
            for _ in range(starts)
        ]
        self._best, self._firsts = self._starts[0], [search.state for search in self._starts]
        self._refined: tuple[State, np.ndarray] | None = None
        self._verdict: Stopped | None = None
        self._steps = self._all()
        self._done, self._planned = 0.0, 3 + 3 * math.log(n / size, 100)

    def _together(self, jobs: dict[Search, Iterator[None]]) -> Generator[None, None, bool]:
        """Whether all of them ended within the limit on their work."""
        first = self._done
        for stretch in itertools.count(1):
            rounds = int(
                np.clip(STRETCH / self._best.problem.work(self._best.state.size), 2, STRETCH_ROUNDS)
            )
            going = [functools.partial(_advanced, job, rounds) for job in jobs.values()]
            alive = each_in_turn_or_at_once(going, self._mesh)
            self._best = max(jobs, key=lambda search: search.state.objective)
            self._done = first + stretch / (stretch + 8)
            if not any(alive) or any(search.work > MOST_WORK for search in jobs):
                break
            yield
        self._done = first + 1
        return not any(alive)

    def _stream(self) -> Generator[None, None, np.ndarray]:
        """Refine the factors by the other rows, two blocks at a time. Gives each row's misfit."""
        state, size, n = self._best.state, len(self._best.problem.y), len(self._order)
        shares, misfits, first = np.zeros((n, state.size)), np.zeros(n), self._done

        def fitted(places: np.ndarray, moving: bool = True) -> Gammas:
            problem = Problem(self._model, self._rows(places), self._mesh, size)
            factors = state.factors
            prior = Gammas(
                *factors[:2], 0 * factors.velocity, factors.shape, factors.mean / factors.shape
            )
            result = problem.settled(state._replace(factors=prior), moving)
            shares[places] = result.shares.mean
            misfits[places] = -result.by_row / np.count_nonzero(problem.y, axis=1)
            return result.factors

        for start in range(size, n, 2 * size):
            blocks = (self._order[first : first + size] for first in (start, start + size))
            jobs = [functools.partial(fitted, places) for places in blocks if len(places)]
            state = state._replace(
                factors=_merged(state.factors, each_in_turn_or_at_once(jobs, self._mesh))
            )
            self._done = first + (self._planned - 3) * start / n
            yield
        fitted(self._order[:size], moving=False)
        self._refined = state, shares
        return misfits

    def _all(self) -> Generator[None, None, bool]:
        nothing = np.zeros((0, len(self._model.base)))
        jobs: Any = {x: itertools.chain(x.soften(), x.passes(1, nothing)) for x in self._starts}
        ended = yield from self._together(jobs)
        self._firsts = [search.state for search in self._starts]
        others = np.vstack([x.profiles[x.sources == LEARNED] for x in self._firsts])
        ranked = sorted(self._starts, key=lambda search: -search.state.objective)
        ended &= yield from self._together(
            {x: x.passes(PASSES, others) for x in ranked[:FINALISTS]}
        )
        yield from self._together({self._best: self._best.converge(searching=False)})
        if (size := len(self._best.problem.y)) == len(self._order):
            return ended
        misfits = yield from self._stream()
        # A rare factor may be in no row of the sample, so the worst-fitted rows join it.
        rest = self._order[size:]
        worst = rest[np.argsort(-misfits[rest])[: size // 8]]
        self._order = np.concatenate([worst, self._order[~np.isin(self._order, worst)]])
        problem, before = (
            Problem(self._model, self._rows(self._order[:size]), self._mesh),
            self._best,
        )
        search = Search(problem, problem.settled(before.state), before.patience, CHOSEN_MARGIN)
        yield from self._together(
            {search: itertools.chain(search.converge(), search.attempt(proposals.births))}
        )
        if search.state.size <= before.state.size:
            self._best = before
            return ended
        self._refined = None
        ended &= yield from self._together({search: search.passes(PASSES, nothing)})
        yield from self._together({search: search.converge(searching=False)})
        yield from self._stream()
        return ended

    def advance(self) -> None:
        try:
            next(self._steps)
        except StopIteration as end:
            self._verdict = "converged" if end.value else "work"

    def verdict(self) -> Stopped | None:
        return self._verdict

    def status(self) -> tuple[int, int, str]:
        done = 1.0 if self._verdict else min(self._done / self._planned, 0.99)
        return round(100 * done), 100, f"factors={self._best.state.size}"

    def result(self) -> Found:
        state, size = self._best.state, len(self._best.problem.y)
        shares = state.shares.mean if size == len(self._order) else None
        state, shares = self._refined or (state, shares)
        steadiness = np.zeros(state.size)
        for first in self._firsts:
            alike = proposals.cosines(state.profiles, first.profiles) >= FOUND_AGAIN
            alike &= (state.sources[:, None] == LEARNED) | (state.sources[:, None] == first.sources)
            places, matches = linear_sum_assignment(alike, maximize=True)
            steadiness[places] += alike[places, matches] / len(self._firsts)
        return Found(state, shares, steadiness, size)


def _advanced(job: Iterator[None], rounds: int) -> bool:
    """Whether there may be more to do."""
    return len(list(itertools.islice(job, rounds))) == rounds
