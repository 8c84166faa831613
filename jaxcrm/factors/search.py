"""A local search over sets of factors, a round at a time."""

import functools
from collections.abc import Callable, Generator, Iterator

import numpy as np

from . import proposals
from .ascent import Gammas
from .problem import SOFTENINGS, Problem
from .proposals import Change
from .state import State

# The rounds for each softening, for a change to prove itself, and to converge.
SOFT_ROUNDS, TRIAL_ROUNDS, MOST_ROUNDS = 6, 24, 30
# A change is given up if it would not catch up in so many more rounds like its last.
HOPE = 8
# A change must gain so many nats. From the second figure on it is news, which calls for a new pass.
MARGIN, NEWS = 3.0, 10.0


class Search:
    """`state` is always the best so far. Its methods yield after each round.

    In a pass, a kind of change is tried until it has failed `patience` times in a row.
    """

    def __init__(
        self, problem: Problem, state: State, patience: float, margin: float = MARGIN
    ) -> None:
        self.problem, self.state, self.patience, self.margin = problem, state, patience, margin
        self.work, self._drift = 0.0, 0.0

    def _round(self, state: State, softening: float = 0.0, **options: bool) -> State:
        self.work += self.problem.work(state.size)
        return self.problem.round(state, softening, **options)

    def soften(self) -> Iterator[None]:
        for softening in SOFTENINGS:
            for _ in range(SOFT_ROUNDS):
                self.state = self._round(self.state, softening)
                yield

    def converge(self, rounds: int = MOST_ROUNDS, searching: bool = True) -> Iterator[None]:
        for _ in range(rounds):
            before, self.state = self.state, self._round(self.state, searching=searching)
            gain = self.state.objective - before.objective
            self._drift = max(gain, 0.0) if gain < np.inf else 0.0
            yield
            if abs(gain) < self.problem.tolerance:
                return

    def _try(self, trial: State) -> Generator[None, None, bool]:
        """Whether it was news. It must beat what the best would have reached by the same work."""
        best, trial = self.state, trial._replace(objective=-np.inf, pace=1.0)
        for rounds in range(1, TRIAL_ROUNDS + 1):
            before, trial = trial.objective, self._round(trial)
            lead = trial.objective - best.objective - rounds * self._drift - self.margin
            yield
            if lead > 0:
                self.state = trial
                yield from self.converge(MOST_ROUNDS // 3)
                return self.state.size != best.size or lead > NEWS
            if lead + HOPE * (trial.objective - before - self._drift) < 0:
                break
        return False

    def _reopen(self) -> Iterator[None]:
        """Each row takes the better of its shares and those from a softer prior."""
        best = trial = self.state
        for softening in np.repeat([*SOFTENINGS, 0.0], [3, 3, SOFT_ROUNDS]):
            trial = self._round(trial, softening, moving=False, learning=False)
            yield
        better = (trial.by_row > best.by_row)[:, None]
        mixed = (
            np.where(better, *pair) for pair in zip(trial.shares[:3], best.shares, strict=False)
        )
        self.state = best._replace(shares=Gammas._make([*mixed, *best.shares[3:]]))

    def attempt(
        self, kind: Callable[[Problem, State], Iterator[Change]]
    ) -> Generator[None, None, bool]:
        """Whether changes of this kind brought any news."""
        failures, news = 0, False
        for change in kind(self.problem, self.state):
            if failures < self.patience and (trial := change(self.state)) is not None:
                found = yield from self._try(trial)
                news, failures = news or found, 0 if found else failures + 1
        return news

    def passes(self, most: int, others: np.ndarray) -> Iterator[None]:
        """Until one brings no news. `others` has factors that other starts found."""
        borrowings = functools.partial(proposals.borrowings, others=others)
        for _ in range(most):
            yield from self.converge()
            if self.patience > proposals.BIRTHS:
                yield from self._reopen()
                yield from self.converge()
            news = False
            for kind in (borrowings, proposals.births, proposals.splits, proposals.deaths):
                news |= yield from self.attempt(kind)
            if not news:
                return
