"""The largest weights, each raised so that together they carry the mass that was dropped."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..likelihoods import (
    Bernoulli,
    Categorical,
    Likelihood,
    NegativeBinomial,
    OddsBernoulli,
    Poisson,
)
from ..numerics import variates
from ..numerics.cumulative import SlowTails
from ..numerics.elementary import log
from ..numerics.lift import log_lift, raised
from ..numerics.precision import real
from ..numerics.special import log_add, log_exprel, log_hit, log_shares, log_softplus, safe_exp
from ..numerics.variates import Shape
from ..processes.base import Process
from .counts import Draw, Room
from .exchangeable import Exchangeable, shuffled
from .inverse_levy import Arrivals, InverseLevy
from .series import Series
from .shares import RankedShares
from .sites import Latents, Site


class Sizes(NamedTuple):
    """The scale on which atoms are raised: θ itself, or -U log(1 - θ / U) for weights below U."""

    process: Process

    def at(self, x: Array) -> Array:
        """The log size of the atom at a coordinate."""
        upper = self.process._upper
        return x if upper == math.inf else math.log(upper) + log_softplus(x)

    def coordinate(self, log_size: Array) -> tuple[Array, Array]:
        """The inverse of `at`, and the log of its slope."""
        if (upper := self.process._upper) == math.inf:
            return log_size, jnp.zeros_like(log_size)
        relative = log_size - math.log(upper)
        return relative + log_exprel(safe_exp(relative)), -log_exprel(-safe_exp(relative))

    def log_weight(self, log_size: Array) -> Array:
        if (upper := self.process._upper) == math.inf:
            return log_size
        return math.log(upper) + log_hit(log_size - math.log(upper))


def lifted(process: Process, log_sizes: Array, log_mass: Array) -> Array:
    """The log-weights of atoms that are raised until they have gained this mass."""
    log_c = log_lift(log_sizes, real(1.0), log_mass)
    return Sizes(process).log_weight(raised(log_sizes, log_c))


def compensated(process: Process, log_arrivals: Array, log_height: Array | float) -> Array:
    """The raised log-weights, for a rate measure of exp(log_height) times the process's."""
    return _compensated_at(process, process._invert(log_arrivals - log_height), log_height)


def _compensated_at(process: Process, x: Array, log_height: Array | float) -> Array:
    sizes = Sizes(process)
    masses = SlowTails(lambda x: process._log_rate(x) + sizes.at(x), process._edges())
    log_mass = masses.below(jnp.min(x, axis=-1, keepdims=True)) + log_height
    return lifted(process, sizes.at(x), log_mass[..., 0])


class Likeness(NamedTuple):
    """How close a likelihood is to Poisson. An atom of size λ gives about `rate` · λ events, and of
    those that a little more size adds, a share of at most `bend` · λ differ."""

    rate: Array | float
    bend: float


def likeness(likelihood: Any, upper: float) -> Likeness | None:
    """The `Likeness` of a built-in likelihood, and None for any other."""
    weight = 1 / upper
    chance = 0.0 if upper == 1 else 1 / upper
    bends = {Poisson: weight, Categorical: weight, OddsBernoulli: weight + 1, Bernoulli: chance}
    if type(likelihood) is NegativeBinomial:
        return Likeness(likelihood.failures, chance + 1)
    return Likeness(1.0, bends[type(likelihood)]) if type(likelihood) in bends else None


class Compensated(Exchangeable):
    """The `level` largest weights in random order, raised to carry the mean mass of all the others.

    Use it for inference under a discount d. Its error falls like level^(1 - 2/d), where that of a
    plain cut falls like level^(1 - 1/d). Each weight θ becomes √(θ² + c²), with one c for the draw.
    Weights that are chances are raised as -log(1 - θ). In NumPyro, list its site in `CRMReparam`.

    Its slots are no subset of the true atoms, so `bound` is not the paper's B: it bounds the
    total-variation error itself. Any built-in likelihood has that bound.

    Example:
        >>> process = crm.Compensated(crm.PitmanYor(1.0, 0.5))
        >>> crm.choose_level(process, crm.Categorical(), n=82, tolerance=0.01)
        279
    """

    __init__ = InverseLevy.__init__  # stated for type checkers
    _order = None
    _draw_weights = Series._draw_weights  # each weight depends on all the others
    _as_an_argument = (
        "Pass its .process for the measure itself. For the error of compensated weights, use "
        "truncation_error or choose_level."
    )

    def _sample(self, key: Array, level: int, shape: Shape, room: Room) -> Draw:
        weight_key, order_key = jax.random.split(key)
        return shuffled(order_key, InverseLevy._sample(self, weight_key, level, shape, room), level)

    def _weights_at(self, log_arrivals: Array) -> Array:
        return compensated(self.process, log_arrivals, 0.0)

    # The slots are uniform before the next arrival, which has none. So no slot must hold the
    # smallest weight, and a large group can grow in any.

    def _arrival_sites(self, level: int) -> list[Site]:
        return super()._arrival_sites(level + 1)

    def _log_arrivals(self, latents: Latents, level: int) -> Array:
        return super()._log_arrivals(latents, level + 1)[:-1]

    def _arrivals(self, latents: Latents, level: int) -> Arrivals:
        return Arrivals(super()._log_arrivals(latents, level + 1), jnp.zeros(()))

    def _latents_at(self, key: Array, log_arrivals: Array) -> Latents:
        following = log_add(jnp.max(log_arrivals), log(variates.exponential(key, ())))
        return super()._latents_at(key, jnp.append(log_arrivals, following))

    def _weights_of(self, log_masses: Array, log_height: Array) -> Array:
        process = self._ranked_process()
        return _compensated_at(process, process._coordinate(log_masses), log_height)

    def _nested_integrals(self, normalized: bool) -> int:
        return 3  # over the smallest atom, the lift and the other atoms

    def _why_not(self, likelihood: Likelihood) -> str | None:
        if likeness(likelihood, self._upper) is None:
            return (
                f"likelihood must be a built-in one for Compensated, got {likelihood!r}: its bound "
                "needs to know how small atoms are used. Use Exchangeable(process)."
            )
        return super()._why_not(likelihood)


class CompensatedShares(RankedShares, Compensated):
    """`Compensated(PitmanYor(...))`."""

    __init__ = InverseLevy.__init__  # stated for type checkers

    def _name(self) -> str:
        return "Compensated"

    def _why_not(self, likelihood: Likelihood) -> str | None:
        return super()._why_not(likelihood) or Compensated._why_not(self, likelihood)

    def _shares_at(self, log_arrivals: Array, log_height: Array) -> Array:
        return log_shares(compensated(self._ranked_process(), log_arrivals, log_height))
