"""A normalized CRM given the sizes of clusters (James, Lijoi and Prünster 2009).

Given a latent U, it is the CRM given Poisson counts over a time U. z is log U.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..backend.members import each, together
from ..likelihoods import Poisson
from ..numerics import variates
from ..numerics.cumulative import Tails
from ..numerics.elementary import log
from ..numerics.gammas import UNIFORMS, log_gamma_with_moments
from ..numerics.peaks import sample_peak
from ..numerics.precision import pick, real
from ..numerics.quadrature import Axis, Integral, integrate
from ..numerics.special import log_shares, log_sum, safe_exp
from ..numerics.variates import Shape
from ..processes.base import Process
from ..processes.tilted import Tilted
from .grouped_counts import GroupedCounts, Use
from .model import Model
from .traits import miss_given
from .used import FOR_TAILS, Used

# At least this many unseen atoms are drawn, so that the rest is a sum of many small ones.
FEWEST_UNSEEN = 32


def at_least_one(counts: GroupedCounts) -> GroupedCounts:
    """The counts, with one observation added if there is none. Its cluster is an atom like the
    others, so the law stays the same."""
    none = counts.traits == 0
    return eqx.tree_at(
        lambda c: (c.repeats, c.n), counts, (real(counts.repeats).at[-1].add(none), counts.n + none)
    )


def unseen_and_rest(key: Array, process: Process, log_height: Array, level: int) -> Array:
    """The `level` largest log-weights of height · ν, and then the log of the sum of the others.

    Given the last weight, that sum is drawn from the gamma law that has its mean and variance.
    """
    time_key, rest_key = jax.random.split(key)
    log_arrivals = log(variates.arrivals(time_key, (*log_height.shape, level)))
    x = process._invert(log_arrivals - log_height[..., None])

    def log_moment(power: int) -> Array:
        tails = Tails(
            lambda x: process._log_rate(x) + power * process._log_weight(x), process._edges()
        )
        return log_height + tails.below(x[..., -1])

    uniforms = variates.uniform(rest_key, (UNIFORMS, *x.shape[:-1]))
    rest = log_gamma_with_moments(uniforms, log_moment(1), log_moment(2))
    return jnp.concatenate([process._log_weight(x), rest[..., None]], axis=-1)


class Clusters(Model):
    """The posterior of a normalized process. The methods that a subclass gives always see at least
    one cluster."""

    @abc.abstractmethod
    def _log_evidence(self, counts: GroupedCounts) -> Array: ...

    @abc.abstractmethod
    def _weights(
        self, key: Array, counts: GroupedCounts, sizes: Array, level: int, shape: Shape
    ) -> tuple[Array, Array]:
        """On one scale, the log-weights of clusters of these sizes, and `unseen_and_rest`."""

    def log_evidence(self, counts: GroupedCounts) -> Array:
        return jnp.where(counts.n > 1, self._log_evidence(at_least_one(counts)), 0.0)

    def sample(self, key: Array, counts: GroupedCounts, level: int, shape: Shape) -> Array:
        sizes = jnp.append(counts.uses.total[counts.group], 1.0)
        present = jnp.append(counts.repeats[counts.group] > 0, counts.traits == 0)
        used, unseen = self._weights(
            key, at_least_one(counts), sizes, max(level, FEWEST_UNSEEN), shape
        )
        shares = log_shares(jnp.concatenate([jnp.where(present, used, -jnp.inf), unseen], -1))
        given, added, unseen = jnp.split(shares, [len(sizes) - 1, len(sizes)], axis=-1)
        heavier = jnp.concatenate([added, jnp.minimum(unseen, added)], axis=-1)
        ranked = jnp.maximum(unseen[..., :level], heavier[..., :level])  # `added` takes its rank
        return jnp.concatenate([given, ranked], axis=-1)


class Normalized(Clusters):
    """The posterior of any normalized process, by quadrature."""

    process: Process

    def _given(self, z: Array) -> tuple[Used, Process]:
        z = jnp.clip(z, -pick(1e6, 1e3), pick(1e6, 1e3))  # further out, weights near 1 / U merge
        turn = jax.lax.stop_gradient(-z if self.process._upper == math.inf else jnp.minimum(-z, 0))
        return Used(self.process, Poisson(), turn, z), Tilted(self.process, Poisson(), z, turn)

    def _log_joint(self, counts: GroupedCounts, z: Array) -> Integral:
        used, _ = self._given(z)
        z = real(used.log_scale)
        values, errors = jax.vmap(lambda size: used.peak(Use(size, 1.0)).integral())(
            counts.uses.total
        )
        value = counts.n * z - safe_exp(self.process._log_laplace(z)) + counts.total(values)
        return Integral(value, value + log_sum(errors - values, counts.repeats))

    def _knee(self, counts: GroupedCounts) -> Array:
        return jnp.log(counts.n) - self.process._knee()

    def _over_z(self, counts: GroupedCounts) -> Integral:
        def log_f(z: Array) -> Integral:
            return each(lambda z: self._log_joint(counts, z), z)

        return integrate(log_f, Axis(self._knee(counts), 4.0))

    def _log_evidence(self, counts: GroupedCounts) -> Array:
        return self._over_z(counts).resolved() - gammaln(counts.n)

    def room_for(self, m: Array) -> int:
        raise ValueError(
            f"The number of clusters is known for gamma, stable and Pitman-Yor processes, and not "
            f"for {self.process!r}. Simulate it: take w = posterior(process, Categorical(), sizes)"
            ".sample(key, level, 1000).weights, with sizes=[] for the prior and a high level, and "
            "average (1 - (1 - w[:, -level:]) ** m).sum(-1)."
        )

    def expected_new(self, counts: GroupedCounts, m: Array, room: int) -> Array:
        return real(self.room_for(m))

    def _miss(self, counts: GroupedCounts, level: Array) -> Integral:
        counts = at_least_one(counts)
        timed = eqx.tree_at(lambda c: c.uses.zeros, counts, jnp.ones_like(counts.uses.total))

        def at(z: Array) -> Integral:
            return miss_given(*self._given(z), timed, level).times(self._log_joint(counts, z)[0])

        joint = integrate(lambda z: each(at, z), Axis(self._knee(counts), 4.0))
        return joint.times(-self._over_z(counts).resolved())

    def _weights(
        self, key: Array, counts: GroupedCounts, sizes: Array, level: int, shape: Shape
    ) -> tuple[Array, Array]:
        def log_joint(z: Array) -> Array:
            return each(lambda z: self._log_joint(counts, z).log_value, z)

        def one(given: tuple[Array, Array]) -> tuple[Array, Array]:
            (used_key, unseen_key) = jax.random.split(given[0])
            (used, unseen) = self._given(given[1])
            weights = used.sample(used_key, Use(sizes, jnp.ones_like(sizes)), ())
            return weights, unseen_and_rest(unseen_key, unseen, real(0.0), level)

        (z_key, key) = jax.random.split(key)
        size = math.prod(shape)
        z = sample_peak(z_key, log_joint, self._knee(counts), (size,))
        parts = together(one, (jax.random.split(key, size), z), FOR_TAILS * len(sizes))
        return jax.tree.map(lambda x: x.reshape(*shape, x.shape[-1]), parts)
