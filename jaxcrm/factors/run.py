"""A whole fit: searches from separate starts on a sample of the rows, and then the other rows."""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh
from scipy.optimize import linear_sum_assignment

from ..backend.devices import each_in_turn_or_at_once
from ..inference.rounds import Stopped
from .law import FactorModel, Findings, block_rows
from .moves import BIRTHS, FOUND_AGAIN, LEARNED, AnyState, cosines
from .search import Search

# A search stops at this much work, by `Problem.work`. It is sized to take a tenth of that.
MOST_WORK = 8e11
# Between two looks at the clock, each search does about this much work, in at most so many rounds.
STRETCH, STRETCH_ROUNDS = 1e9, 30
# So many searches start, or half as many if rounds are costly, and the best two go on.
STARTS, FINALISTS, PASSES = 4, 2, 50
# Rows that were chosen for their misfit make a false factor look better, so it must gain more nats.
CHOSEN_MARGIN = 50.0


class FactorRun:
    """The work of a fit of factors. `rows(places)` gives some of the n rows, none of which is
    empty."""

    def __init__(
        self,
        rng: np.random.Generator,
        model: FactorModel,
        rows: Callable[[np.ndarray], np.ndarray],
        n: int,
        level: int,
        mesh: Mesh | None,
    ) -> None:
        self._model, self._rows, self._mesh = model, rows, mesh
        size = min(block_rows(len(model.columns)), n)
        self._order = rng.permutation(n) if n > size else np.arange(n)
        problem = model.problem(rows(self._order[:size]), mesh)
        # A pass tries about four kinds of change, for about four rounds each, in several searches.
        patience = max(MOST_WORK / 10 / problem.work(level) / 200, 2)
        starts = STARTS if patience > BIRTHS else FINALISTS
        self._starts = [
            Search(own, problem, problem.started(rng, level), patience) for own in rng.spawn(starts)
        ]
        self._best, self._firsts = self._starts[0], [search.state for search in self._starts]
        self._refined: tuple[AnyState, np.ndarray] | None = None
        self._verdict: Stopped | None = None
        self._steps = self._all()
        self._done, self._planned = 0.0, 3 + 3 * math.log(n / size, 100)

    def _together(self, jobs: dict[Search, Iterator[None]]) -> Generator[None, None, bool]:
        """Run the searches' jobs side by side. Returns whether all of them ended within the limit
        on their work."""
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
        state = self._best.state
        sample = self._best.problem
        n = len(self._order)
        size = sample.rows
        usage = np.zeros((n, state.size))
        misfits = np.zeros(n)
        first = self._done

        def refined(places: np.ndarray) -> AnyState:
            problem = self._model.problem(self._rows(places), self._mesh, size)
            usage[places], misfits[places], result = problem.refined(state)
            return result

        for start in range(size, n, 2 * size):
            blocks = (self._order[first : first + size] for first in (start, start + size))
            jobs = [functools.partial(refined, places) for places in blocks if len(places)]
            state = sample.merged(state, each_in_turn_or_at_once(jobs, self._mesh), start)
            self._done = first + (self._planned - 3) * start / n
            yield
        usage[self._order[:size]] = sample.usage(sample.settled(state))
        self._refined = state, usage
        return misfits

    def _all(self) -> Generator[None, None, bool]:
        nothing = np.zeros((0, len(self._model.columns)))
        jobs: Any = {
            x: itertools.chain(x.follow(x.problem.warmed(x.state)), x.passes(1, nothing))
            for x in self._starts
        }
        ended = yield from self._together(jobs)
        self._firsts = [search.state for search in self._starts]
        others = np.vstack([x.profiles[x.sources == LEARNED] for x in self._firsts])
        ranked = sorted(self._starts, key=lambda search: -search.state.objective)
        ended &= yield from self._together(
            {x: x.passes(PASSES, others) for x in ranked[:FINALISTS]}
        )
        yield from self._together({self._best: self._best.converge(searching=False)})
        if (size := self._best.problem.rows) == len(self._order):
            return ended
        misfits = yield from self._stream()
        # A rare factor may be in no row of the sample, so the worst-fitted rows join it.
        rest = self._order[size:]
        worst = rest[np.argsort(-misfits[rest])[: size // 8]]
        self._order = np.concatenate([worst, self._order[~np.isin(self._order, worst)]])
        problem = self._model.problem(self._rows(self._order[:size]), self._mesh)
        before = self._best
        state = problem.settled(before.state)
        births = problem.changes(before.rng, nothing)["births"]
        search = Search(before.rng, problem, state, before.patience, CHOSEN_MARGIN)
        yield from self._together(
            {search: itertools.chain(search.converge(), search.attempt(births))}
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

    def result(self) -> tuple[Findings, np.ndarray]:
        """The findings, and the usage. That is of the sample alone if some rows weren't reached."""
        state = self._best.state
        state, usage = self._refined or (state, self._best.problem.usage(state))
        steadiness = np.zeros(state.size)
        for first in self._firsts:
            alike = cosines(state.profiles, first.profiles)
            sources = state.sources[:, None]
            alike *= (alike >= FOUND_AGAIN) & ((sources == LEARNED) | (sources == first.sources))
            places, matches = linear_sum_assignment(alike, maximize=True)
            steadiness[places] += (alike[places, matches] > 0) / len(self._firsts)
        return Findings(state.for_rows(0)._replace(objective=0.0), steadiness), usage


class Review:
    """The work that follows the search. `found` is as the search left it, until that is done."""

    def __init__(self, model: FactorModel, found: Findings, cells: Any, sample: int) -> None:
        self.found, self._done = found, 0.0
        self._steps = model.reviewed(found, cells, sample, True)

    def advance(self) -> None:
        try:
            self._done = next(self._steps)
        except StopIteration as end:
            self.found = end.value

    def verdict(self) -> Stopped | None:
        return None if self.found.pinned is None else "converged"

    def status(self) -> tuple[int, int, str]:
        return round(100 * self._done), 100, "rows"


def _advanced(job: Iterator[None], rounds: int) -> bool:
    """Advance a job by this many rounds, and say whether it may have more to do."""
    return len(list(itertools.islice(job, rounds))) == rounds
