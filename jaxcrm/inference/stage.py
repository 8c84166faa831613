"""The programs and the chains of a model at one level."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..backend.compiling import (
    compiled_briefly,
    compiled_loop,
)
from ..backend.threads import side_by_side
from ..distributions import SlotGibbs
from ..distributions.mixture_gibbs.kernel import MixtureGibbs
from . import rounds
from .chains import KernelChain, Reader, kernel_for, nuts_state, stacked
from .checking import MOST_DRAWS, PART, Check, Distance, models_at, needed_sites, weighing_of
from .outline import BoundModel, Growth, Summed, outline_of
from .weighing import Weigher

# A first look at the level takes so many draws, so that one which is far too low costs little.
PILOT = 200


def _models(
    model: Callable[..., Any], args: Any, level: int | None
) -> tuple[BoundModel, BoundModel, Growth]:
    if level is not None:
        return models_at(model, args, level)
    only = functools.partial(model, *args)
    outline = outline_of(only)
    growth = Growth(outline, outline)
    growth.refuse_if_unsuitable()
    return only, only, growth


class Stage:
    """A model at one level, with its compiled kernel and its chains. `level` is None if the model
    truncates nothing."""

    def __init__(
        self,
        key: Array,
        model: Callable[..., Any],
        args: Any,
        level: int | None,
        chains: int,
        warmup: int,
    ) -> None:
        short, long, self.growth = _models(model, args, level)
        self.level = level if self.growth.truncates() else None
        self._key, *keys = jax.random.split(key, 1 + chains)
        kernel, left_out = kernel_for(short, self.growth)
        self.kernel = "SlotGibbs" if isinstance(kernel, MixtureGibbs) else type(kernel).__name__
        if isinstance(kernel, SlotGibbs):  # only outside a program can it say what is wrong
            kernel.init(keys[0], warmup, None, (), {})

        start: Any = compiled_briefly(lambda key: kernel.init(key, warmup, None, (), {}))
        step: Any = compiled_loop(lambda state: kernel.sample(state, (), {}))
        reader = Reader(short, self.growth, Summed.of(self.growth, left_out))
        read: Any = compiled_briefly(reader.draw)
        first = start.lower(key)
        lowered = [first, step.lower(first.out_info), read.lower(first.out_info)]
        if self.level is not None:
            summed = self.growth.to_sum_out(self.growth.short.keys() - left_out)
            weigher = Weigher(short, long, self.growth, summed)
            self._needed = {name: self.growth.short[name] for name in needed_sites(weigher)}
            part = {name: np.zeros((PART, *x.shape), x.dtype()) for name, x in self._needed.items()}
            lowered.append(weighing_of(weigher).lower(key, np.int32(0), part))
        start, step, read, *self._weighing = side_by_side([x.compile for x in lowered])

        states = list(map(start, keys))
        if not all(np.isfinite(nuts_state(state).potential_energy) for state in states):
            raise ValueError(
                "The model's density is 0 or NaN at every start that was tried. Check that the "
                "data have no NaN, and that each value is one which its law can give."
            )
        self.chains = [KernelChain(state, step, read, warmup) for state in states]

    def done(self) -> int:
        return min(chain.done for chain in self.chains)

    def check(self, enough: Callable[[Distance], bool], most: int = MOST_DRAWS) -> Check | None:
        """The work of checking the draws so far, if anything is truncated."""
        if self.level is None:
            return None
        sites = stacked(self.chains).sites
        draws = {
            name: sites[name].reshape(-1, *entry.shape).astype(entry.dtype())
            for name, entry in self._needed.items()
        }
        return Check(self._weighing[0], self._key, draws, enough, most)

    def first_look(self) -> Distance:
        if (check := self.check(lambda _: True, PILOT)) is None:
            return Distance(0.0, 0.0, 0.0)
        rounds.run(check, rounds.Watch(), "part")
        return check.distance()
