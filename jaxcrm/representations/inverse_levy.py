"""The inverse-Lévy series."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arguments.conditions import Condition, require
from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.dense_table import Inverse, draw_ranked
from ..numerics.elementary import log
from ..numerics.inversion import Prepare
from ..numerics.quadrature import Axis, Integral
from ..processes.base import Process
from ..processes.coordinate import BEYOND
from ..processes.pitman_yor import PitmanYor, as_prior
from .base import Order
from .counts import Marked
from .dropped import LOG_START, Mixture, Slice, laplace_probes
from .series import Series, Walk, arrivals_of, ranked_slice
from .sites import Latents, Site

_TAIL = Inverse(
    lambda process, arrivals: process._invert(log(arrivals)),
    lambda process: process._curve(),
    lambda process, x: process._log_weight(x),
)


class Arrivals(NamedTuple):
    """All the arrivals that a draw has fixed, slots first, and a factor on the rate measure."""

    log_times: Array
    log_height: Array


class InverseLevy(Series):
    """The `level` largest weights in order: θ_k is the weight whose tail is Γ_k.

    From Ferguson and Klass (1972). It applies to every process, and no series has a smaller error
    at the same level. For a mixture or a feature model under NUTS or SVI, use `Exchangeable`.
    """

    _draws_per_slot = 2
    _order: ClassVar[Order | None] = Order.FALLING

    def __init__(self, process: Process | PitmanYor) -> None:
        # With a PitmanYor it only stands for a class of `shares.py`; see `as_representation`.
        prior: Any = as_prior(process)
        self.process = prior

    def _conditions(self) -> Iterator[Condition]:
        if isinstance(self.process, PitmanYor):
            a = self.process.concentration
            wanted = "at least 0 to truncate it (posterior and mixtures.fit take any)"
            yield require("concentration", a, a >= 0, wanted)

    def _refuse(self, reason: str) -> Exception:
        return ValueError(f"{self.process!r}: {reason}")

    def _weights_at(self, log_arrivals: Array) -> Array:
        return self.process._log_weight(self.process._invert(log_arrivals))

    def _mark(self, key: Array, arrivals: Array) -> Marked:
        return Marked(self._weights_at(log(arrivals)))

    def _draw_weights(self, key: Array, level: int, shape: variates.Shape) -> Array:
        if self._of_shares:
            return super()._draw_weights(key, level, shape)
        return draw_ranked(key, _TAIL, self.process, level, shape)

    def _arrival_sites(self, level: int) -> list[Site]:
        return super()._sites(level, 0)

    def _log_arrivals(self, latents: Latents, level: int) -> Array:
        return log(arrivals_of(latents))

    def _arrivals(self, latents: Latents, level: int) -> Arrivals:
        return Arrivals(self._log_arrivals(latents, level), jnp.zeros(()))

    def _ranked_process(self) -> Process:
        """The process whose tail, times the height, maps the arrivals to weights."""
        return self.process

    def _sites(self, level: int, capacity: int) -> list[Site]:
        return self._arrival_sites(level)

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        return self._weights_at(self._log_arrivals(latents, level))

    def _beyond(self, log_arrival: Array) -> Slice:
        return Slice(self.process, cut=self.process._invert(log_arrival))

    def _walk(self, prepare: Prepare) -> Walk:
        process = self.process
        invert = process._prepared_inverse(prepare)
        return Walk(
            lambda _, arrivals: Marked(process._log_weight(invert(log(arrivals)))),
            lambda log_arrival: Slice(process, cut=invert(log_arrival)),
        )

    def _dropped(self, level: Array) -> Slice:
        return ranked_slice(self.process, level, self.process._curve())

    def _dropped_pathwise(self, level: Array) -> Mixture:
        # Mixing over the last kept weight, and not its arrival, needs no inverse.
        process = self.process
        log_tail = self.process._log_tail()
        hint = self._dropped(level)
        arrival = Delay.gamma(jnp.where(level > 0, level, 1.0))

        def log_density(x: Array) -> Array:
            log_arrival = log_tail(x)
            value = arrival.log_density(log_arrival) + process._log_rate(x) - log_arrival
            return jnp.where(log_arrival > 4 * LOG_START, value, -jnp.inf)

        def given(x: Array) -> Slice:
            return Slice(process, cut=jnp.where(level > 0, x, BEYOND))

        return Mixture(log_density, Axis(hint.anchor(), hint.width), given, shared=True)

    def _dropped_share(self, level: Array) -> Callable[[Array], Integral]:
        process, probes = self.process, laplace_probes(None, True)

        def share(log_t: Array) -> Integral:
            return ranked_slice(process, level, process._tilted_curve(log_t)).integrate(
                probes(log_t)
            )

        return share
