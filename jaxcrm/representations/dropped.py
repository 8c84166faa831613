"""The mean measure of the atoms that a truncation drops.

Every representation drops either a `Slice` of a rate measure, or a `Mixture` of slices over one
random time. Every bound is the integral of some `Probe` against that measure.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..backend.members import each
from ..likelihoods import Likelihood
from ..numerics import cumulative
from ..numerics.cumulative import Function
from ..numerics.delay import Delay
from ..numerics.elementary import bend, softplus
from ..numerics.precision import pick, real
from ..numerics.quadrature import Axis, Integral, Quick, Rule, integrate
from ..numerics.special import log_hit
from ..numerics.trapezoid import sampled_below
from ..processes.base import Process, log_laplace_factor

# The width, in x, of a peak that is set by a knee and not by the level.
KNEE_WIDTH = 4.0
# Stands for the log of time 0.
LOG_START = -70.0


class Probe(NamedTuple):
    """A function h of the weight that rises from 0 and levels off near the log-weight `turn`.

    `whole`, if given, maps s to log ∫ h(θ e^-s) ν(dθ), and saves that integral.
    """

    log_h: Function
    turn: Array
    whole: Function | None = None


def find_turn(log_h: Function, upper: float) -> Array:
    """Roughly where h reaches half of its largest value."""
    grid = real(np.arange(-60.0, 21.0))
    values = log_h(jnp.minimum(grid, np.log(upper)))
    return lax.stop_gradient(grid[jnp.argmax(values >= jnp.max(values) - np.log(2))])


def usage_probe(likelihood: Likelihood, n: Array, upper: float) -> Probe:
    """h = 1 - π^n, the chance that n observations use an atom."""

    def log_h(log_weight: Array) -> Array:
        return log_hit(jnp.log(n) + likelihood._log_hazard(log_weight))

    return Probe(log_h, find_turn(log_h, upper))


def laplace_probes(process: Process | None, slope: bool) -> Callable[[Array], Probe]:
    """log t ↦ the probe 1 - exp(-tθ), or with `slope` tθ exp(-tθ).

    `process` is the one whose whole measure the probes will meet, if any.
    """
    table = None if process is None else process._laplace_table(slope)

    def probe(log_t: Array) -> Probe:
        whole = None if table is None else lambda shift: table(log_t - shift)
        return Probe(
            lambda log_weight: log_laplace_factor(log_t + log_weight, slope), -log_t, whole
        )

    return probe


class Slice(NamedTuple):
    """Part of a rate measure: a `fraction` of it below the coordinate `cut`, shrunk by e^-`shift`.

    `centre` and `width` say where the fraction falls off, as a hint to quadrature.
    """

    process: Process
    log_fraction: Function | None = None
    centre: Array | None = None
    width: ArrayLike = KNEE_WIDTH
    cut: Array | None = None
    shift: ArrayLike = 0.0
    log_scale: ArrayLike = 0.0

    def axis(self) -> Axis:
        return Axis(0.0, self.width)

    def anchor(self) -> Array:
        """About where the slice ends on its heavy side."""
        anchor = knee = self.process._knee()
        if self.centre is not None:
            # From a hint that is too far off, rounding would hide a peak near the knee.
            anchor = jnp.clip(self.centre, knee - pick(1e5, 30.0) * self.width, knee)
        return anchor if self.cut is None else jnp.minimum(anchor, self.cut)

    def _span(self, probe: Probe) -> tuple[Array, Array]:
        """The origin of the integrand's coordinate, and how far below it the probe turns."""
        # Above its turn a probe is flat or falls, while ν falls.
        anchor, turn = lax.stop_gradient((self.anchor(), probe.turn + self.shift))
        far = turn < anchor - (self.width + 20)  # a closer turn is found cheaply from the anchor
        return jnp.where(far, turn, anchor), jnp.where(far, 0.0, jnp.maximum(anchor - turn, 0.0))

    def integrand(self, probe: Probe) -> Function:
        """The log integrand, in a coordinate that is 0 near its peak."""
        anchor = self._span(probe)[0]

        def log_f(y: Array) -> Array:
            x, total = anchor + y, real(0.0)
            if self.cut is not None:  # a soft minimum maps the line onto x < cut
                # A node can lie exactly on the cut, where `minimum` and `abs` have wrong slopes.
                over, past = x - self.cut, x > self.cut
                x = jnp.where(past, self.cut, x) - bend(over)
                total -= softplus(over)
            return total + self._log_at(probe, x)

        return log_f

    def _log_at(self, probe: Probe, x: Array) -> Array:
        process, total = self.process, real(self.log_scale)
        if self.log_fraction is not None:
            total += self.log_fraction(x)
        return total + process._log_rate(x) + probe.log_h(process._log_weight(x) - self.shift)

    def sampled(self, probe: Probe, shift: Array) -> Array:
        """The log integral of a slice that has a cut, from atoms that a uniform `shift` picks."""
        assert self.cut is not None
        log_f = functools.partial(self._log_at, probe)
        return sampled_below(log_f, self.cut, probe.turn + self.shift, shift)

    def integrate(self, probe: Probe, rule: Rule = integrate) -> Integral:
        if probe.whole is not None and self.log_fraction is None and self.cut is None:
            return Integral.exact(probe.whole(real(self.shift)) + self.log_scale)
        axis = self.axis()
        if isinstance(rule, Quick):  # its fixed nodes must resolve both ends of a plateau
            length = self._span(probe)[1]
            width = self.width + 0.4 * jnp.maximum(length - 8, 0.0)
            axis = Axis(-jnp.clip(length - 7, 0.0, 0.37 * length), width)
        return rule(self.integrand(probe), axis)

    def by_panels(self, probe: Probe) -> Array:
        """The log integral, with no loop, of a slice that has no cut and whose fraction bends
        gently."""
        edges = self.process._edges_with(probe.turn + self.shift)
        if self.centre is not None:
            edges = cumulative.with_knee(edges, self.centre)
        return cumulative.log_total(functools.partial(self._log_at, probe), edges)

    def mass_of(self, log_fraction: Function) -> Array:
        """The mass of another fraction of the same measure, which changes where this one does."""
        every_atom = Probe(jnp.zeros_like, real(jnp.inf))
        return jnp.exp(self._replace(log_fraction=log_fraction).integrate(every_atom).resolved())


class Mixture(NamedTuple):
    """The mean of the slice `given(y)` over a real variable y, which stands for a random time.

    If `shared`, one y serves all the dropped atoms, which are Poisson only given it.
    """

    log_density: Function
    axis: Axis
    given: Callable[[Array], Slice]
    shared: bool = False

    @staticmethod
    def over(delay: Delay, given: Callable[[Array], Slice], shared: bool = False) -> "Mixture":
        """The mixture over log T. A count of 0 means T = 0, and then any law will do."""
        started = delay.terms > 0
        law = delay._replace(terms=jnp.where(started, delay.terms, 1.0))

        def at(log_time: Array) -> Slice:
            return given(jnp.where(started, jnp.clip(log_time, LOG_START, 60.0), LOG_START))

        return Mixture(law.log_density, law.axis(), at, shared)

    def integrand(self, probe: Probe, rule: Rule = integrate) -> Callable[[Array], Integral]:
        def given(log_time: Array) -> Integral:
            return self.given(log_time).integrate(probe, rule)

        def log_f(log_time: Array) -> Integral:
            adaptive = probe.whole is None and not isinstance(rule, Quick)
            inner = each(given, log_time) if adaptive else jax.vmap(given)(log_time)
            return inner.times(self.log_density(log_time))

        return log_f

    def integrate(self, probe: Probe, rule: Rule = integrate) -> Integral:
        return rule(self.integrand(probe, rule), self.axis)

    def by_panels(self, probe: Probe) -> Array:
        """The log integral, with no loop, of whole copies that are shrunk by e^-T."""
        integrand = self.integrand(probe)
        centre, width = self.axis
        # The panels follow the law of T, and the times that shrink the knee to the probe's turn.
        turning = self.given(real(centre)).process._knee() - probe.turn + real(cumulative.OFFSETS)
        edges = [centre + width / 3 * real(cumulative.OFFSETS), jnp.log(jnp.maximum(turning, 0.1))]
        return cumulative.log_total(
            lambda y: integrand(y.ravel()).log_value.reshape(y.shape),
            lax.stop_gradient(jnp.sort(jnp.concatenate(edges))),
        )


Dropped = Slice | Mixture


def shrunk(process: Process, delay: Delay) -> Mixture:
    """The mean of e^(dT) times ν shrunk by e^-T, where d is the delay's step."""

    def given(log_time: Array) -> Slice:
        time = jnp.exp(log_time)
        return Slice(process, shift=time, log_scale=delay.step * time)

    return Mixture.over(delay, given)
