"""Superpositions: independent rounds, each with a Poisson number of atoms.

A draw takes one Poisson total for all its rounds, and then each atom's round, so that the atoms
fill the first slots in no particular order.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.inversion import Prepare
from ..numerics.precision import real
from ..numerics.special import log_sum, safe_log
from ..numerics.variates import Shape
from ..processes.base import Process
from .base import Representation, Shrinking
from .counts import Draw, Marked, Room, Source, accept
from .sites import Latents, Site, count_site, first_counted, flip_site


class Superposition(Representation):
    process: Process

    @property
    def _has_capacity(self) -> bool:
        return True

    def _slots(self, level: int, capacity: int) -> int:
        return capacity

    def _sample(self, key: Array, level: int, shape: Shape, room: Room) -> Draw:
        return self._sample_counted(key, level, shape, room)

    def _sites(self, level: int, capacity: int) -> list[Site]:
        return [count_site(capacity, lambda representation: representation._log_count(real(level)))]

    def _atoms(self, level: Array) -> Array:
        return jnp.exp(self._log_count(level))

    def _cost(self, level: Array) -> Array:
        # A count for each round, and three variables for each atom.
        return level + 3 * self._atoms(level)


class ShrinkingRounds(Superposition, Shrinking):
    """Rounds of equal mean whose atoms are a mark times exp(-T), with T later in each round."""

    @abc.abstractmethod
    def _round_mean(self) -> Array: ...

    @abc.abstractmethod
    def _delay(self, count: Array) -> Delay:
        """The law of T, `count` rounds after the lag."""

    @abc.abstractmethod
    def _log_marks(self, key: Array, shape: Shape) -> Array: ...

    @abc.abstractmethod
    def _mark_site(self, capacity: int) -> Site: ...

    @abc.abstractmethod
    def _log_marks_from(self, latent: Array) -> Array: ...

    @property
    def _lag(self) -> int:
        """The number of first rounds, 0 or 1, whose atoms are not shrunk."""
        return 0

    def _log_count(self, level: Array) -> Array:
        return jnp.log(self._round_mean()) + safe_log(level)

    def _counted(self, key: Array, level: Array, largest: int, shape: Shape) -> tuple[Array, Array]:
        round_key, time_key, mark_key = jax.random.split(key, 3)
        rounds = variates.index(round_key, jax.lax.stop_gradient(level).astype(jnp.int32), shape)
        times = self._delay(rounds - self._lag).sample(time_key, level, largest)
        return self._log_marks(mark_key, shape) - times, rounds

    def _prepared_marks(self, prepare: Prepare) -> Callable[[Array, Shape], Array]:
        return self._log_marks

    def _source(self, level: Array, prepare: Prepare) -> Source:
        rounds = jnp.where(level >= self._lag, level - self._lag, 0.0)
        log_marks = self._prepared_marks(prepare)
        times = self._delay(rounds).pooled(prepare)

        def atoms(key: Array, shape: Shape) -> Marked:
            mark_key, time_key, lag_key = jax.random.split(key, 3)
            marks = log_marks(mark_key, shape)
            shrunken = marks - times(time_key, shape)
            if not self._lag:
                return Marked(shrunken)
            return accept(lag_key, marks, -jnp.log1p(rounds), refused=shrunken)

        return atoms

    def _sites(self, level: int, capacity: int) -> list[Site]:
        # The rounds are summed out: a Gibbs sweep over them would cost level × capacity.
        rounds = max(level - self._lag, 1)

        def sample(key: Array, representation: ShrinkingRounds, _: Latents) -> Array:
            round_key, time_key = jax.random.split(key)
            delay = representation._delay(variates.index(round_key, rounds, (capacity,)))
            return jnp.log(delay.sample(time_key, real(rounds), rounds))

        def log_prob(value: Array, representation: ShrinkingRounds, _: Latents) -> Array:
            delay = representation._delay(real(np.arange(1, rounds + 1)))
            return log_sum(delay.log_density(value[:, None]), 1 / rounds)

        sites = [self._mark_site(capacity), Site("log_times", (capacity,), sample, log_prob)]
        if self._lag:
            sites.append(flip_site("first", capacity, lambda *_: real(-np.log(max(level, 1)))))
        return [*super()._sites(level, capacity), *sites]

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        times = jnp.exp(latents["log_times"])
        if self._lag:
            times = jnp.where(latents["first"] == 1, 0.0, times)
        return first_counted(latents, self._log_marks_from(latents["marks"]) - times)
