"""`infer`: chains at one level after another, until the level is enough and the chains agree."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..arguments import checks
from ..reporting.caller import warn
from . import rounds
from .chains import advance, stacked
from .checking import Check, Distance
from .diagnostics import SETTLED, Unconverged, default_warmup, worst_r_hat
from .guess import first_level
from .outline import takes_a_level
from .result import MOST_DIVERGENT, Result, label_free
from .stage import PILOT, Stage
from .standard import standardized

# The limits on the work: the level that it rises to by itself, how often a run doubles its length,
# and how often it halves the step of NUTS.
MOST_LEVEL, DOUBLINGS, HALVINGS = 1000, 3, 2
# NUTS aims to accept 0.8. A chain under this has too long a step, and sticks without diverging.
LEAST_ACCEPTANCE = 0.5


class InferRun:
    """The work of `infer`. Its draws do not depend on how long its rounds take."""

    def __init__(
        self,
        stage_at: Callable[[int | None], Stage],
        level: int | None,
        tolerance: float,
        draws: int,
    ) -> None:
        self._stage_at, self.tolerance, self.draws = stage_at, tolerance, draws
        self._stopped: rounds.Stopped | None = None
        self._discarded: Result | None = None  # the answer if time runs out before new draws come
        self._begin(level)
        self.stage.first_look()  # a model that cannot be judged is refused at once

    def _begin(self, level: int | None) -> None:
        self.stage, self._halvings = self._stage_at(level), 0
        self._check: Check | None = None
        self._higher: int | None = None
        self._goal = self._end_of_pilot()

    def _end_of_pilot(self) -> int:
        chains = self.stage.chains
        return chains[0].warmup + min(math.ceil(PILOT / len(chains)), self.draws)

    def _length(self) -> int:
        chain = self.stage.chains[0]
        return chain.warmup + self.draws * chain.stride

    def _passes(self, found: Distance) -> bool:
        return found.value + found.stderr <= self.tolerance

    def _fails(self, found: Distance) -> bool:
        return found.low - 2 * found.stderr > self.tolerance

    def advance(self) -> None:
        if self._higher is not None:
            self._begin(self._higher)
        elif self.stage.done() < self._goal:
            advance(self.stage.chains, self._goal)
        elif self._goal < self._length():
            self._judge_pilot()
        else:
            self._judge()

    def _judge_pilot(self) -> None:
        if self._fails(found := self.stage.first_look()):
            self._raise_level(found)
        elif self._steps_too_long():
            self._shorten_steps()
        self._goal = self._length()

    def _judge(self) -> None:
        self._check = self._check or self.stage.check(lambda x: self._passes(x) or self._fails(x))
        if self._check is not None:
            self._check.advance()
            if self._check.verdict() is None:
                return
        if not self._passes(found := self._distance()):
            self._raise_level(found)
            self._stopped = None if self._higher else "work"
        elif self._steps_too_long():
            self._shorten_steps()
        elif worst_r_hat(label_free(stacked(self.stage.chains), self.stage.growth)) <= SETTLED:
            self._stopped = "converged"
        elif self.stage.chains[0].stride == 2**DOUBLINGS:
            self._stopped = "work"
        else:
            for chain in self.stage.chains:
                chain.thin()
            self._check, self._goal = None, self._length()

    def _raise_level(self, found: Distance) -> None:
        """Double a level that fell short, or raise it by less if it nearly sufficed."""
        level = self.stage.level
        if level is not None and level < MOST_LEVEL:
            self._discarded = self._result("time")
            factor = 2 if found.low > 3 * self.tolerance else 1.5
            self._higher = min(math.ceil(factor * level), MOST_LEVEL)

    def _steps_too_long(self) -> bool:
        """Whether NUTS diverges or refuses too often, and shorter steps are still to be tried."""
        kept = [chain.kept for chain in self.stage.chains]
        diverges = np.mean([draw.diverged for own in kept for draw in own]) > MOST_DIVERGENT
        sticks = any(np.mean([draw.acceptance for draw in own]) < LEAST_ACCEPTANCE for own in kept)
        return self._halvings < HALVINGS and bool(diverges or sticks)

    def _shorten_steps(self) -> None:
        self._discarded, self._halvings = self._result("time"), self._halvings + 1
        for chain in self.stage.chains:
            chain.shorten_steps()
        self._check, self._goal = None, self._length()

    def _distance(self) -> Distance:
        return self.stage.first_look() if self._check is None else self._check.distance()

    def verdict(self) -> rounds.Stopped | None:
        return self._stopped

    def status(self) -> tuple[int, int, str]:
        level = self.stage.level
        return self.stage.done(), self._length(), "" if level is None else f"level {level}"

    def _result(self, stopped: rounds.Stopped) -> Result:
        draws = stacked(self.stage.chains)
        error = self._distance().value
        watched = label_free(draws, self.stage.growth)
        level, kernel = self.stage.level, self.stage.kernel
        return Result(
            level, error, stopped, kernel, self.tolerance, draws.sites, draws.diverged, watched
        )

    def result(self, stopped: rounds.Stopped) -> Result:
        if self._discarded is not None and self.stage.done() < self._end_of_pilot():
            return self._discarded
        return self._result(stopped)


def infer(
    key: Array,
    model: Callable[..., Any],
    *args: Any,
    tolerance: float = 0.01,
    level: int | None = None,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    seconds: float | None = None,
    progress: bool = True,
) -> Result:
    """Fit a NumPyro model by MCMC, at a level that is high enough for its posterior.

    It compensates and reparametrizes the library's weights, picks the kernel, and runs the chains.
    It raises the level until `check_level` is within the tolerance, up to 1,000. It runs up to
    eight times as long, and thins, until the chains agree, and shortens the steps of NUTS if they
    diverge or are mostly refused. It warns if a limit comes first.

    Args:
        key: A JAX random key.
        model: It is called as `model(*args, level=K)`, or with no level if it has no such argument.
        tolerance: The most that the truncation may change any posterior probability.
        level: The level to start from. By default it is guessed from the prior.
        draws: The number of draws to keep from each chain.
        warmup: The number of draws that tune the kernel. By default, half of `draws`, or 200.
        chains: The number of chains.
        seconds: Stop after about this long, with the draws so far. Compiling is not cut short.
        progress: Whether to show progress on standard error.
    """
    watch = rounds.Watch.of(seconds, progress, None)
    key = checks.random_key(key)
    tolerance = checks.tolerance(tolerance)
    checks.instance("model", model, Callable, "a NumPyro model function")  # type: ignore[arg-type]
    checks.concrete("key, with the arguments,", (key, args), "the run adapts to its draws")
    draws = checks.whole("draws", draws, least=4)
    chains = checks.whole("chains", chains, 1)
    warmup = default_warmup(draws) if warmup is None else checks.whole("warmup", warmup)
    guess_key, chain_key = jax.random.split(key)
    standard = standardized(model)
    if level is not None:
        level = checks.whole("level", level, least=1)
    elif takes_a_level(model):
        level = first_level(guess_key, standard, args, tolerance)

    def stage_at(level: int | None) -> Stage:
        own_key = jax.random.fold_in(chain_key, level or 0)
        return Stage(own_key, standard, args, level, chains, warmup)

    run = InferRun(stage_at, level, tolerance, draws)
    result = run.result(rounds.run(run, watch, "draw"))
    for doubt in result._doubts():
        warn(doubt, Unconverged)
    return result
