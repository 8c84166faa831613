"""The Bondesson series."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments.checks import instance
from ..arguments.conditions import Condition
from ..likelihoods import Likelihood
from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.precision import pick, real
from ..numerics.quadrature import Integral
from ..numerics.roots import solve
from ..numerics.variates import Shape
from ..processes.base import Process, as_process
from ..processes.recipes import Decay, Split
from .base import Maker, Shrinking
from .counts import Draw, Marked, Room
from .dropped import Mixture, Probe, Slice, shrunk
from .series import Series, arrivals_of
from .sites import Latents, Site, count_site, first_counted, log_exponential_site


class BondessonForm(Shrinking):
    """What both Bondesson forms share: a process with no closed form must pass an audit."""

    def _needs_audit(self) -> bool:
        decay = Decay.find(self.process)
        return decay is not None and decay.audits is not None

    def _audits(self) -> list[Condition]:
        return (Decay.of(self.process).audits or list)()


class Bondesson(Series, BondessonForm):
    """θ_k = V_k exp(-Γ_k / c), from Bondesson (1982).

    It needs θ ν(θ) to fall from a finite limit c to 0: no discount, and for the beta process a
    concentration of at least 1.

    Args:
        process: The process.
        split: Use the construction of Paisley, Blei and Jordan (2012), for a beta process of any
            concentration. It adds a Poisson(mass) number of atoms that are always kept. They take
            `capacity` further slots after the series, at level 0.
    """

    split: bool = eqx.field(static=True)

    def __init__(self, process: Process, split: bool = False) -> None:
        self.process = as_process("process", process)
        self.split = instance("split", split, bool, "True or False")

    @classmethod
    def _makers(cls, process: Process, likelihood: Likelihood | None) -> dict[str, Maker]:
        makers = super()._makers(process, likelihood)
        decays = all(np.all(condition.holds) for condition in Decay.requirements(process))
        if Split.find(process) and not decays:
            makers["Bondesson(split=True)"] = lambda: cls(process, split=True)
        return makers

    def _label(self) -> str:
        return "Bondesson(split=True)" if self.split else "Bondesson"

    def _conditions(self) -> Iterator[Condition]:
        yield from (Split if self.split else Decay).requirements(self.process)

    def _series_process(self) -> Process:
        return Split.of(self.process).rest() if self.split else self.process

    def _shrunken_process(self, level: Array) -> Process:
        return self._series_process()

    def _weights_at(self, arrivals: Array, exponentials: Array) -> Array:
        decay = Decay.of(self._series_process())
        return decay.log_mark(exponentials) - arrivals / decay.limit()

    def _mark(self, key: Array, arrivals: Array) -> Marked:
        return Marked(self._weights_at(arrivals, variates.exponential(key, arrivals.shape)))

    @property
    def _has_capacity(self) -> bool:
        return self.split

    def _log_count(self, level: Array) -> Array:
        return jnp.log(Split.of(self.process).mean) if self.split else super()._log_count(level)

    def _counted(self, key: Array, level: Array, largest: int, shape: Shape) -> tuple[Array, Array]:
        marks = Split.of(self.process).log_mark(variates.exponential(key, shape))
        return marks, jnp.zeros(shape, jnp.int32)

    def _slots(self, level: int, capacity: int) -> int:
        return level + capacity

    def _sample(self, key: Array, level: int, shape: Shape, room: Room) -> Draw:
        if not self.split:
            return super()._sample(key, level, shape, room)
        series_key, extra_key = jax.random.split(key)
        series = super()._sample(series_key, level, shape, room)
        extra = self._sample_counted(extra_key, level, shape, room)
        return Draw(
            jnp.concatenate([series.log_weights, extra.log_weights], axis=-1),
            jnp.concatenate([series.levels, extra.levels], axis=-1),
            extra.overflowed,
        )

    def _sites(self, level: int, capacity: int) -> list[Site]:
        sites = [*super()._sites(level, capacity), log_exponential_site("marks", level + capacity)]
        if self.split:
            sites.append(
                count_site(capacity, lambda representation: representation._log_count(real(level)))
            )
        return sites

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        marks = jnp.exp(latents["marks"])
        series = self._weights_at(arrivals_of(latents), marks[:level])
        if not self.split:
            return series
        extra = Split.of(self.process).log_mark(marks[level:])
        return jnp.append(series, first_counted(latents, extra))

    def _cost(self, level: Array) -> Array:
        # The extra atoms take a count, and a weight and a location each.
        return super()._cost(level) + self.split + 2 * jnp.exp(self._log_count(level))

    def _atoms(self, level: Array) -> Array:
        return level + jnp.exp(self._log_count(level))

    def _beyond(self, log_arrival: Array) -> Slice:
        process = self._series_process()
        return Slice(process, shift=jnp.exp(log_arrival) / Decay.of(process).limit())

    def _dropped(self, level: Array) -> Mixture:
        process = self._series_process()
        return shrunk(process, Delay.gamma(level, Decay.of(process).limit()))

    def _dropped_share(self, level: Array) -> Callable[[Array], Integral]:
        process = self._series_process()
        dropped = self._dropped(level)
        constant = Decay.of(process).limit()
        log_exponent = process._laplace_table()
        log_slope = process._laplace_table(slope=True)

        def share(log_t: Array) -> Integral:
            # Tilting by t removes arrivals, so the K-th of the rest comes later: at c · s, where
            # s - (ψ(t) - ψ(t e^-s)) / c is the untilted time.
            lost = jnp.exp(log_exponent(log_t)) / constant

            def shortfall(y: Array) -> tuple[Array, Array]:  # y = s - log t stays of order one
                regained = jnp.exp(log_exponent(-y)) / constant
                return -regained - y, jnp.exp(log_slope(-y)) / constant - 1

            def whole(time: Array) -> Array:
                late = time + (lost - log_t)
                return log_slope(-solve(shortfall, -late, time - log_t, late, late))

            result = dropped.integrate(Probe(jnp.zeros_like, -log_t, whole))
            # For a tiny c, log t is huge and nearly cancels `lost`.
            return result.no_better_than(pick(1e-13, 1e-7) * (1 + jnp.abs(log_t)))

        return share
