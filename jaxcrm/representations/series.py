"""Series: one slot for each arrival Γ_k of a unit Poisson process, of weight τ(V_k, Γ_k)."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.blocks import draw_rows
from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.incomplete_gamma import log_gamma_cdf
from ..numerics.inversion import Curve, Prepare
from ..numerics.sums import cumsum
from ..numerics.variates import Shape
from ..processes.base import Process
from .base import Representation
from .counts import Draw, Marked, Room
from .dropped import KNEE_WIDTH, Mixture, Slice
from .sites import Latents, Site, log_exponential_site


class Walk(NamedTuple):
    """What an estimate needs of a series, with its inverses prepared: `_mark` and `_beyond`.

    `between(key, low, high)`, if given, is `mark` for arrivals that are uniform between two times.
    `lead(log_count)`, if given, is the log-weight of the atom that has this mean number of atoms
    before it, and the mean number of arrivals that are refused by then.
    """

    mark: Callable[[Array, Array], Marked]
    beyond: Callable[[Array], Slice]
    between: Callable[[Array, Array, Array], Marked] | None = None
    lead: Callable[[Array], tuple[Array, Array]] | None = None


class Series(Representation):
    process: Process

    # Random variables for each slot, the location included.
    _draws_per_slot: ClassVar[int] = 3
    # Whether a small normalized bound comes from draws whose first arrival is late.
    _first_arrival_matters: ClassVar[bool] = True

    @abc.abstractmethod
    def _mark(self, key: Array, arrivals: Array) -> Marked:
        """τ(V, Γ) for each arrival."""

    @abc.abstractmethod
    def _beyond(self, log_arrival: Array) -> Slice:
        """The mean measure of the atoms that arrive later than this."""

    def _walk(self, prepare: Prepare) -> Walk:
        return Walk(self._mark, self._beyond)

    def _draw_weights(self, key: Array, level: int, shape: Shape) -> Array:
        def draw(key: Array, rows: int) -> Array:
            time_key, mark_key = jax.random.split(key)
            return self._mark(mark_key, variates.arrivals(time_key, (rows, level))).log_weights

        return draw_rows(draw, key, shape, level)

    def _sample(self, key: Array, level: int, shape: Shape, room: Room) -> Draw:
        log_weights = self._draw_weights(key, level, shape)
        levels = jnp.broadcast_to(jnp.arange(1, level + 1, dtype=jnp.int32), (*shape, level))
        return Draw(log_weights, levels, jnp.zeros(shape, bool))

    def _sites(self, level: int, capacity: int) -> list[Site]:
        return [log_exponential_site("log_gaps", level)]

    def _slots(self, level: int, capacity: int) -> int:
        return level

    def _cost(self, level: Array) -> Array:
        return self._draws_per_slot * level

    def _atoms(self, level: Array) -> Array:
        return level

    def _dropped_pathwise(self, level: Array) -> Mixture:
        return Mixture.over(Delay.gamma(level), self._beyond, shared=True)


def arrivals_of(latents: Latents) -> Array:
    return cumsum(jnp.exp(latents["log_gaps"]))


def ranked_slice(process: Process, level: Array, curve: Curve) -> Slice:
    """What is dropped when an atom at x has a Poisson(exp(curve(x))) number of atoms before it."""
    # The bound comes from arrivals earlier than the typical one, by a factor that the density sets.
    log_level, guess = jnp.log(level + 0.5), jax.jit(curve.guess)  # traced once
    log_density = process._log_rate(guess(log_level))
    early = jax.nn.log_sigmoid(lax.stop_gradient(log_density))
    centre = guess(log_level + early)
    width = KNEE_WIDTH + 3 * jnp.sqrt(level) * jax.nn.sigmoid(-log_density)
    # Far out, where float32 cannot tell the grid's points apart, the hints fail.
    centre = jnp.nan_to_num(centre, nan=curve.knee)
    width = jnp.nan_to_num(width, nan=KNEE_WIDTH)

    def log_fraction(x: Array) -> Array:
        return log_gamma_cdf(level, curve.function(x)[0])

    return Slice(process, log_fraction, centre, width)
