"""The power-law superposition."""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array

from ..arguments.conditions import Condition
from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.inversion import Prepare
from ..numerics.precision import real
from ..numerics.variates import Shape
from ..processes.base import Process, as_process
from ..processes.recipes import Sticks
from .dropped import Mixture, shrunk
from .proposals import mark_at, prepared_marks
from .sites import Site, logistic_site
from .superposition import ShrinkingRounds


class PowerLaw(ShrinkingRounds):
    """Each atom of round k is the k-th piece of its own Pitman-Yor stick, times a mark.

    For the gamma, beta and beta prime processes. The paper breaks k pieces for each atom; this
    draws the same law at a constant cost. `expected_cost` still reports the paper's count.
    """

    def __init__(self, process: Process) -> None:
        self.process = as_process("process", process)

    def _conditions(self) -> Iterator[Condition]:
        yield from Sticks.requirements(self.process)

    @property
    def _lag(self) -> int:
        return Sticks.of(self.process).lag

    def _round_mean(self) -> Array:
        return Sticks.of(self.process).mean

    def _delay(self, count: Array) -> Delay:
        sticks = Sticks.of(self.process)
        return Delay(count, real(sticks.rate), sticks.discount)

    def _log_marks(self, key: Array, shape: Shape) -> Array:
        return self._log_marks_from(variates.logistic(key, shape))

    def _prepared_marks(self, prepare: Prepare) -> Callable[[Array, Shape], Array]:
        quantile = prepared_marks(self.process, None, prepare)
        return lambda key, shape: self.process._log_weight(quantile(variates.logistic(key, shape)))

    def _mark_site(self, capacity: int) -> Site:
        return logistic_site("marks", capacity)

    def _log_marks_from(self, latent: Array) -> Array:
        return self.process._log_weight(mark_at(self.process, None, latent))

    def _shrunken_process(self, level: Array) -> Process:
        return Sticks.of(self.process).rest(level)

    def _dropped(self, level: Array) -> Mixture:
        sticks = Sticks.of(self.process)
        count = jnp.where(level > self._lag, level - self._lag, 0.0)
        delay = Delay(count, sticks.rate + sticks.discount, sticks.discount)
        return shrunk(self._shrunken_process(level), delay)

    def _cost(self, level: Array) -> Array:
        # A count for each round; a mark, a location and k beta variates for an atom of round k.
        return level + self._round_mean() * level * (5 + level) / 2
