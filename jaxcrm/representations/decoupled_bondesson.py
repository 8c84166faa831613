"""The decoupled Bondesson superposition."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..arguments.conditions import Condition, positive, positive_numbers
from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.variates import Shape
from ..processes.base import Process, as_process
from ..processes.recipes import Decay
from .bondesson import BondessonForm
from .dropped import Mixture, shrunk
from .sites import Site, log_exponential_site
from .superposition import ShrinkingRounds


class DecoupledBondesson(ShrinkingRounds, BondessonForm):
    """Round k has Poisson(c / ξ) atoms V exp(-T), with T ~ Gamma(k, ξ).

    It applies wherever `Bondesson` does, with the same c and V.

    Args:
        process: The process.
        xi: ξ > 0. A smaller one gives fewer, larger rounds; see `tune`. The default is c.
    """

    xi: Array | None

    def __init__(self, process: Process, xi: ArrayLike | None = None) -> None:
        self.process = as_process("process", process)
        self.xi = None if xi is None else positive_numbers("xi", xi)

    def _label(self) -> str:
        return super()._label() + ("" if self.xi is None else f"(xi={self.xi:.4g})")

    def _conditions(self) -> Iterator[Condition]:
        yield from Decay.requirements(self.process)
        if self.xi is not None:
            yield positive("xi", self.xi)

    def _free_parameter(self) -> Array:
        return Decay.of(self.process).limit() if self.xi is None else self.xi

    def _with_free_parameter(self, value: Array) -> "DecoupledBondesson":
        return DecoupledBondesson(self.process, value)

    def _round_mean(self) -> Array:
        return Decay.of(self.process).limit() / self._free_parameter()

    def _delay(self, count: Array) -> Delay:
        return Delay.gamma(count, self._free_parameter())

    def _log_marks(self, key: Array, shape: Shape) -> Array:
        return Decay.of(self.process).log_mark(variates.exponential(key, shape))

    def _mark_site(self, capacity: int) -> Site:
        return log_exponential_site("marks", capacity)

    def _log_marks_from(self, latent: Array) -> Array:
        return Decay.of(self.process).log_mark(jnp.exp(latent))

    def _dropped(self, level: Array) -> Mixture:
        return shrunk(self.process, self._delay(level))
