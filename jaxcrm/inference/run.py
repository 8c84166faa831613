"""`infer`: chains at one level after another, until the level is enough and the chains agree."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..backend.compiling import compiled, tracing
from ..backend.effort import BRIEF
from ..backend.threads import side_by_side
from ..distributions import SlotGibbs
from ..inputs import arguments
from ..inputs.caller import warn
from . import chains as sampling
from . import rounds
from .checking import PART, Check, Distance, models_at, needed_sites, weighing_of
from .diagnostics import SETTLED, Unconverged, default_warmup, worst_r_hat
from .guess import first_level
from .outline import Growth, Summed, outline_of, takes_a_level
from .result import MOST_DIVERGENT, Result, label_free
from .standard import standardized
from .weighing import Weigher

# The limits on the work: the level that it rises to by itself, how often a run doubles its length,
# and how often it halves the step of NUTS.
MOST_LEVEL, DOUBLINGS, HALVINGS = 1000, 3, 2
# A level is first checked on about so many draws, so that one which is far too low costs little.
PILOT = 200
EXACT = Distance(0.0, 0.0, 0.0)


class Stage:
    """The chains of a model at one level, or of one that truncates nothing."""

    def __init__(
        self,
        key: Array,
        model: Callable[..., Any],
        args: Any,
        level: int | None,
        chains: int,
        warmup: int,
    ) -> None:
        self.weigher, self.level = None, None
        if level is None:
            short = long = functools.partial(model, *args)
            self.growth = Growth(outline := outline_of(short), outline)
            self.growth.refuse_if_unsuitable()
        else:
            short, long, self.growth = models_at(model, args, level)
        kernel, left_out = sampling.kernel_for(short, self.growth)
        if self.growth.truncates():
            summed = self.growth.to_sum_out(self.growth.short.keys() - left_out)
            self.weigher, self.level = Weigher(short, long, self.growth, summed), level
        self._key, *keys = jax.random.split(key, 1 + chains)
        if isinstance(kernel, SlotGibbs):  # outside a program, it can say what is wrong
            kernel.init(keys[0], warmup, None, (), {})
        reader = sampling.Reader(short, self.growth, Summed.of(self.growth, left_out))
        lowered = [sampling.start_of(kernel, warmup).lower(keys[0])]
        lowered.append(sampling.step_of(kernel).lower(lowered[0].out_info))
        lowered.append(compiled(reader.__call__, effort=BRIEF).lower(lowered[0].out_info))
        if self.weigher is not None:
            lowered.append(weighing_of(self.weigher).lower(key, np.int32(0), self._blank_part()))
        start, step, read, *self._weighing = side_by_side([x.compile for x in lowered])
        states = list(map(start, keys))
        if not all(np.isfinite(getattr(x, "hmc_state", x).potential_energy) for x in states):
            raise ValueError(
                "The model's density is 0 or NaN at every start that was tried. Check that the "
                "data have no NaN, and that each value is one which its law can give."
            )
        self.chains = [sampling.Chain(state, step, read, warmup) for state in states]

    def _blank_part(self) -> dict[str, np.ndarray]:
        assert self.weigher is not None
        entries = {name: self.growth.short[name] for name in needed_sites(self.weigher)}
        return {name: np.zeros((PART, *x.shape), x.dtype()) for name, x in entries.items()}

    def done(self) -> int:
        return min(chain.done for chain in self.chains)

    def check(self, enough: Callable[[Distance], bool], **limit: int) -> Check | None:
        if self.weigher is None:
            return None
        sites, blanks = sampling.stacked(self.chains).sites, self._blank_part()
        draws = {
            name: sites[name].reshape(-1, *x.shape[1:]).astype(x.dtype)
            for name, x in blanks.items()
        }
        return Check(self._weighing[0], self._key, draws, enough, **limit)

    def distance_at_a_glance(self) -> Distance:
        if (check := self.check(lambda _: True, most_draws=PILOT)) is None:
            return EXACT
        rounds.run(check, rounds.Watch(), "part")
        return check.distance()


class Run:
    """The work of `infer`. Its draws do not depend on how long its rounds take."""

    def __init__(
        self,
        stage_at: Callable[[int | None], Stage],
        level: int | None,
        tolerance: float,
        warmup: int,
        draws: int,
    ) -> None:
        self._stage_at, self.tolerance, self.warmup, self.draws = stage_at, tolerance, warmup, draws
        self._stopped: rounds.Stopped | None = None
        self._begin(level)
        self.stage.distance_at_a_glance()  # a model that cannot be judged is refused at once

    def _begin(self, level: int | None) -> None:
        self.stage = self._stage_at(level)
        self._check: Check | None = None
        self._higher: int | None = None
        self._halvings = 0
        pilot = math.ceil(PILOT / len(self.stage.chains))
        self._goal = self.warmup + min(pilot, self.draws)

    def _length(self) -> int:
        chain = self.stage.chains[0]
        return chain.warmup + self.draws * chain.stride

    def _passes(self, found: Distance) -> bool:
        return found.value + 2 * found.stderr <= self.tolerance

    def _fails(self, found: Distance) -> bool:
        return found.low - 2 * found.stderr > self.tolerance

    def advance(self) -> None:
        if self._higher is not None:
            self._begin(self._higher)
        elif self.stage.done() < self._goal:
            sampling.advance(self.stage.chains, self._goal)
        elif self._goal < self._length():
            if self._fails(found := self.stage.distance_at_a_glance()):
                self._raise_level(found)
            elif self._diverges():
                self._shorten_steps()
            self._goal = self._length()
        else:
            self._judge()

    def _raise_level(self, found: Distance) -> None:
        """Never by more than twice a level that fell short, and by less if it nearly did."""
        level = self.stage.level
        if level is not None and level < MOST_LEVEL:
            factor = 2 if found.low > 3 * self.tolerance else 1.5
            self._higher = min(math.ceil(factor * level), MOST_LEVEL)

    def _judge(self) -> None:
        self._check = self._check or self.stage.check(lambda x: self._passes(x) or self._fails(x))
        if self._check is not None:
            self._check.advance()
            if self._check.verdict() is None:
                return
        found = self.distance()
        if not self._passes(found):
            self._raise_level(found)
            self._stopped = None if self._higher else "work"
        elif self._diverges():
            self._shorten_steps()
        elif self._r_hat() <= SETTLED:
            self._stopped = "converged"
        elif self.stage.chains[0].stride == 2**DOUBLINGS:
            self._stopped = "work"
        else:
            for chain in self.stage.chains:
                chain.thin()
            self._check, self._goal = None, self._length()

    def _diverges(self) -> bool:
        """Whether it does too often, and shorter steps are still to be tried."""
        share = np.mean([draw.diverged for chain in self.stage.chains for draw in chain.kept])
        return self._halvings < HALVINGS and share > MOST_DIVERGENT

    def _shorten_steps(self) -> None:
        for chain in self.stage.chains:
            chain.shorten_steps()
        self._halvings += 1
        self._check, self._goal = None, self._length()

    def _r_hat(self) -> float:
        return worst_r_hat(label_free(sampling.stacked(self.stage.chains), self.stage.growth))

    def distance(self) -> Distance:
        return self.stage.distance_at_a_glance() if self._check is None else self._check.distance()

    def verdict(self) -> rounds.Stopped | None:
        return self._stopped

    def status(self) -> tuple[int, int, str]:
        level = self.stage.level
        return self.stage.done(), self._length(), "" if level is None else f"level {level}"

    def result(self, stopped: rounds.Stopped) -> Result:
        stage, draws = self.stage, sampling.stacked(self.stage.chains)
        return Result(
            stage.level,
            self.distance().value,
            stopped,
            self.tolerance,
            draws.sites,
            draws.diverged,
            label_free(draws, stage.growth),
        )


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
    diverge. It warns if a limit comes first.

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
    key, tolerance = arguments.random_key(key), arguments.tolerance(tolerance)
    arguments.instance("model", model, Callable, "a NumPyro model function")  # type: ignore[arg-type]
    arguments.concrete("key, with the arguments,", (key, args), "the run adapts to its draws")
    draws, chains = arguments.whole("draws", draws, least=4), arguments.whole("chains", chains, 1)
    warmup = default_warmup(draws) if warmup is None else arguments.whole("warmup", warmup)
    guess_key, chain_key = jax.random.split(key)
    if level is not None:
        level = arguments.whole("level", level, least=1)
    elif takes_a_level(model):
        level = first_level(guess_key, standardized(model), args, tolerance)

    def stage_at(level: int | None) -> Stage:
        stage_key = jax.random.fold_in(chain_key, level or 0)
        with tracing():
            return Stage(stage_key, standardized(model), args, level, chains, warmup)

    run = Run(stage_at, level, tolerance, warmup, draws)
    result = run.result(rounds.run(run, watch, "draw"))
    for doubt in result._doubts():
        warn(doubt, Unconverged)
    return result
