"""A local search over sets of factors, a round at a time."""

from collections.abc import Generator, Iterator

import numpy as np

from .law import FactorProblem
from .moves import BIRTHS, AnyState, Kind

# The rounds for a change to prove itself, and to converge.
TRIAL_ROUNDS, MOST_ROUNDS = 24, 30
# A change is given up if it would not catch up in so many more rounds like its last.
HOPE = 8
# A change must gain so many nats. From the second figure on it is news, which calls for a new pass.
MARGIN, NEWS = 3.0, 10.0


class Search:
    """One search. `state` is always the best so far, and the methods yield after each round.

    In a pass, a kind of change is tried until it has failed `patience` times in a row.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        problem: FactorProblem,
        state: AnyState,
        patience: float,
        margin: float = MARGIN,
    ) -> None:
        self.rng, self.problem, self.state = rng, problem, state
        self.patience = patience
        self.margin = margin
        self.work = 0.0
        self._drift = 0.0

    def _round(self, state: AnyState, searching: bool = True) -> AnyState:
        self.work += self.problem.work(state.size)
        return self.problem.round(state, searching=searching)

    def follow(self, states: Iterator[AnyState]) -> Iterator[None]:
        for state in states:
            self.state = state
            self.work += self.problem.work(state.size)
            yield

    def converge(self, rounds: int = MOST_ROUNDS, searching: bool = True) -> Iterator[None]:
        for _ in range(rounds):
            before = self.state
            self.state = self._round(self.state, searching=searching)
            gain = self.state.objective - before.objective
            self._drift = max(gain, 0.0) if gain < np.inf else 0.0
            yield
            if abs(gain) < self.problem.tolerance:
                return

    def _try(self, trial: AnyState) -> Generator[None, None, bool]:
        """Try a changed state. Returns True if it was accepted, and altered the number of factors
        or gained much.

        To be accepted it must beat what the best state would have reached by the same work.
        """
        best, trial = self.state, trial._replace(objective=-np.inf, pace=1.0)
        for rounds in range(1, TRIAL_ROUNDS + 1):
            before, trial = trial.objective, self._round(trial)
            lead = trial.objective - best.objective - rounds * self._drift - self.margin
            yield
            if lead > 0:
                self.state = trial
                yield from self.converge(MOST_ROUNDS // 3)
                if self.state.objective < best.objective:  # it was a round's error
                    self.state = best
                    return False
                return self.state.size != best.size or lead > NEWS
            if lead + HOPE * (trial.objective - before - self._drift) < 0:
                break
        return False

    def attempt(self, kind: Kind) -> Generator[None, None, bool]:
        """Try the changes of one kind. Returns True if any altered the number of factors or gained
        much."""
        failures, news = 0, False
        for change in kind(self.state):
            if failures < self.patience and (trial := change(self.state)) is not None:
                found = yield from self._try(trial)
                news, failures = news or found, 0 if found else failures + 1
        return news

    def passes(self, most: int, others: np.ndarray) -> Iterator[None]:
        """Make passes over every kind of change, until one finds nothing or gains little. `others`
        has factors that other starts found."""
        for _ in range(most):
            start = self.state.objective  # a factor may be born and die again in every pass
            yield from self.converge()
            before = self.state
            yield from self.follow(self.problem.reopened(before, self.patience > BIRTHS))
            if self.state is not before:
                yield from self.converge()
            news = False
            for kind in self.problem.changes(self.rng, others).values():
                news |= yield from self.attempt(kind)
            if (
                not news
                or self.state.objective < max(start, before.objective) + self.problem.worthwhile
            ):
                return
