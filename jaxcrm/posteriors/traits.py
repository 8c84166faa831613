"""A CRM given counts of traits (James 2017; Broderick, Wilson and Jordan 2018).

The used atoms have independent weights, and the unseen ones are the same process, tilted.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..likelihoods import Likelihood
from ..numerics.precision import real, tiny
from ..numerics.quadrature import Integral, integrate
from ..numerics.variates import Shape
from ..processes.base import Process
from ..processes.recipes import Conjugate
from ..processes.tilted import Tilted
from ..representations.counts import Room
from ..representations.dropped import Slice, usage_probe
from ..representations.inverse_levy import InverseLevy
from .grouped_counts import GroupedCounts
from .model import Model
from .used import Used, log_outranked


def miss_given(used: Used, unseen: Process, counts: GroupedCounts, level: Array) -> Integral:
    """The chance that the level misses a used atom: that the lightest of them is outranked too
    often, by the other used atoms and by the unseen ones above it."""
    lightest = used.lightest(counts.uses, counts.repeats)
    log_tail = unseen._log_tail()

    def log_f(x: Array) -> Array:
        return lightest.log_density(x) + log_outranked(level, counts.traits, log_tail(x))

    return integrate(log_f, lightest.axis)


def largest(key: Array, process: Process, level: int, shape: Shape) -> Array:
    if level == 0:
        return jnp.zeros((*shape, 0))
    return InverseLevy(process)._sample(key, level, shape, Room(0, real(0.0))).log_weights


class Traits(Model):
    process: Process
    likelihood: Likelihood

    def _conjugate(self) -> Conjugate | None:
        return Conjugate.find(self.process, self.likelihood)

    def _used(self, n: Array) -> Used:
        probe = usage_probe(self.likelihood, jnp.where(n > 0, n, 1.0), self.process._upper)
        return Used(self.process, self.likelihood, probe.turn)

    def _unseen(self, n: Array) -> Process:
        if conjugate := self._conjugate():
            return conjugate.unseen(n)
        log_n = jnp.where(n > 0, jnp.log(jnp.maximum(n, tiny())), -1e30)
        return Tilted(self.process, self.likelihood, log_n, self._used(n).turn)

    def _new_traits(self, n: Array, m: Array) -> Array:
        if conjugate := self._conjugate():
            return conjugate.new_traits(n, m)
        probe = usage_probe(self.likelihood, jnp.where(m > 0, m, 1.0), self.process._upper)
        return jnp.where(m > 0, jnp.exp(Slice(self._unseen(n)).integrate(probe).resolved()), 0.0)

    def log_evidence(self, counts: GroupedCounts) -> Array:
        if conjugate := self._conjugate():
            log_masses = conjugate.log_mass(counts.uses.total, counts.uses.zeros)
        else:
            log_masses = self._used(counts.n).log_masses(counts.uses)
        values, times = counts.cells
        log_ways = jnp.sum(times * self.likelihood._log_ways(values))
        return counts.total(log_masses) + log_ways - self._new_traits(real(0.0), counts.n)

    def expected_new(self, counts: GroupedCounts, m: Array, room: int) -> Array:
        return self._new_traits(counts.n, m)

    def _miss(self, counts: GroupedCounts, level: Array) -> Integral:
        return miss_given(self._used(counts.n), self._unseen(counts.n), counts, level)

    def sample(self, key: Array, counts: GroupedCounts, level: int, shape: Shape) -> Array:
        used_key, unseen_key = jax.random.split(key)
        uses = jax.tree.map(lambda x: x[counts.group], counts.uses)
        if conjugate := self._conjugate():
            used = conjugate.sample(used_key, uses.total, uses.zeros, shape)
        else:
            used = self._used(counts.n).sample(used_key, uses, shape)
        used = jnp.where(counts.repeats[counts.group] > 0, used, -jnp.inf)
        return jnp.concatenate(
            [used, largest(unseen_key, self._unseen(counts.n), level, shape)], -1
        )
