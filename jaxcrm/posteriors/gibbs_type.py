"""Priors under which a partition has the chance V_{n,k} ∏ (1 - d)_{size - 1}.

Given a random height M, a cluster's weight is Gamma(size - d), and the unseen atoms are those of
GammaProcess(M, 1, d). The priors differ only in the law of M, which depends on n and k alone.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ..arguments import checks
from ..backend import control
from ..backend.buckets import bucket
from ..backend.members import together
from ..numerics.delay import Delay
from ..numerics.elementary import softplus
from ..numerics.gammas import log_gamma
from ..numerics.incomplete_gamma import log_gamma_survival, log_poisson
from ..numerics.peaks import log_mean, sample_peak
from ..numerics.precision import real
from ..numerics.quadrature import Axis, Integral, integrate
from ..numerics.special import (
    gamma_ratio_gap,
    log_beta,
    log_box_cox,
    log_rising,
    log_shares,
    safe_exp,
)
from ..numerics.sums import add_last, cumsum
from ..numerics.variates import Shape
from ..processes.gamma import GammaProcess, unit_gamma
from ..processes.pitman_yor import PitmanYor
from ..processes.stable import StableProcess
from .clusters import Clusters, Normalized, at_least_one, unseen_and_rest
from .grouped_counts import GroupedCounts
from .model import Model
from .used import Lightest, log_outranked

# The recursion over m observations takes m² steps.
MOST_OBSERVATIONS = 100_000


def recursion_room(name: str, m: Array) -> int:
    checks.concrete(name, m, "it sets the length of a recursion")
    if np.any(m != np.floor(m)) or np.any(m > MOST_OBSERVATIONS):
        raise ValueError(
            f"{name} must be whole and at most {MOST_OBSERVATIONS:,} here, as the work grows with "
            f"its square, got {checks.show(m)}. The mean for PitmanYor has no such limit."
        )
    return bucket(np.max(m, initial=0) + 1, 2, 128)


class GibbsType(Clusters):
    process: GammaProcess | PitmanYor

    @abc.abstractmethod
    def _log_density(self, z: Array, n: Array, k: Array) -> Array:
        """The log density of the variable z that sets the height, up to a constant."""

    @abc.abstractmethod
    def _log_height(self, z: Array, k: Array) -> Array: ...

    @abc.abstractmethod
    def _knee(self, n: Array) -> Array:
        """Where to look for z."""

    @abc.abstractmethod
    def _log_weight(self, n: Array, k: Array) -> Array:
        """log (V_{n,k} Γ(n)), which is small where n is large."""

    def _log_mean_height(self, n: Array, k: Array) -> Array:
        """The log of the mean height, E M = V_{n,k+1} / V_{n,k}."""
        return log_mean(
            lambda z: self._log_height(z, k), lambda z: self._log_density(z, n, k), self._knee(n)
        )

    def _log_evidence(self, counts: GroupedCounts) -> Array:
        d = self.process.discount
        sizes = counts.uses.total
        blocks = -counts.total(log_rising(sizes - d, d) + gammaln(1 - d))
        # The large terms are free of the parameters, and are added last and once.
        fixed = counts.total(gammaln(sizes)) - gammaln(counts.n)
        return add_last(self._log_weight(counts.n, counts.traits) + blocks, fixed)

    def new_cluster_law(self, n: Array, k: Array, m: Array, room: int) -> Array:
        """The chance of each number of new clusters, from 0 to `room`, in m more observations."""
        d, j = self.process.discount, real(np.arange(room + 1))

        # That chance is V_{n+m,k+j} S_j, and one more observation turns S_j into
        # S_{j-1} + (n - (k + j) d) S_j. The ratios S_j / S_{j-1} neither overflow nor cancel.
        def observe(i: Array, ratios: Array) -> Array:
            stay = n + i - (k + j) * d
            grown = 1 + stay[1:] * ratios
            return grown * jnp.append(1 / stay[0], (ratios / grown)[:-1])

        ratios = control.fori_loop(m.astype(int), observe, jnp.zeros(room))
        clusters = k + jnp.minimum(j[:-1], m)
        log_heights = together(lambda k: self._log_mean_height(n + m, k), clusters, 128)
        steps = jnp.where(
            j[1:] <= m, jnp.log(jnp.where(j[1:] <= m, ratios, 1.0)) + log_heights, 0.0
        )
        # Summed outwards from the mode, the logs are small where the chances are large.
        rising = jnp.where(steps > 0, steps, 0.0)
        falling = jnp.where(steps > 0, 0.0, steps)
        logs = jnp.pad(cumsum(falling), (1, 0)) - jnp.pad(cumsum(rising[::-1])[::-1], (0, 1))
        return jnp.exp(log_shares(jnp.where(j <= m, logs, -jnp.inf)))

    def _mean_new(self, n: Array, k: Array, m: Array, room: int) -> Array:
        return jnp.sum(self.new_cluster_law(n, k, m, room) * np.arange(room + 1))

    def room_for(self, m: Array) -> int:
        return recursion_room("m (or n)", m)

    def expected_new(self, counts: GroupedCounts, m: Array, room: int) -> Array:
        first = (counts.traits == 0) & (m > 0)
        some = at_least_one(counts)
        return jnp.where(m > 0, first + self._mean_new(some.n, some.traits, m - first, room), 0.0)

    def new_law(self, counts: GroupedCounts, m: Array, room: int) -> Array:
        """`new_cluster_law`, where a first observation of all opens a cluster for certain."""
        first = (counts.traits == 0) & (m > 0)
        some = at_least_one(counts)
        law = self.new_cluster_law(some.n, some.traits, m - first, room)
        return jnp.roll(law, first.astype(int))

    def room_for_quantiles(self, m: Array) -> int:
        return recursion_room("m", m)

    def new_quantiles(
        self, ask: Callable[[str], Array], chances: Sequence[float]
    ) -> list[np.ndarray]:
        sums = np.cumsum(np.asarray(ask("new_law"), float), axis=-1)
        return [np.sum(sums < chance * sums[..., -1:], axis=-1, dtype=float) for chance in chances]

    def _miss(self, counts: GroupedCounts, level: Array) -> Integral:
        counts = at_least_one(counts)
        n = counts.n
        k = counts.traits
        shapes = counts.uses.total - self.process.discount
        log_tail = unit_gamma(self.process.discount)._log_tail()
        axis = Axis(self._knee(n), 4.0)
        log_whole = integrate(lambda z: self._log_density(z, n, k), axis).resolved()

        @jax.vmap
        def outranked(log_tail: Array) -> Integral:
            def log_f(z: Array) -> Array:
                log_count = self._log_height(z, k) + log_tail
                return self._log_density(z, n, k) + log_outranked(level, k, log_count)

            return integrate(log_f, axis)

        def log_f(x: Array) -> Integral:
            log_densities = jnp.log(shapes) + log_poisson(shapes, x[:, None])
            log_survivals = log_gamma_survival(shapes, x[:, None])
            lightest = Lightest.among(log_densities, log_survivals, counts.repeats)
            return outranked(log_tail(x)).times(lightest - log_whole)

        widths = jnp.minimum(shapes**-0.5, 1.0)
        return integrate(log_f, Lightest.around(jnp.log(shapes), widths, counts.repeats))

    def _weights(
        self, key: Array, counts: GroupedCounts, sizes: Array, level: int, shape: Shape
    ) -> tuple[Array, Array]:
        (z_key, used_key, unseen_key) = jax.random.split(key, 3)
        n = counts.n
        k = counts.traits
        z = sample_peak(z_key, lambda z: self._log_density(z, n, k), self._knee(n), shape)
        d = self.process.discount
        unseen = unseen_and_rest(unseen_key, unit_gamma(d), self._log_height(z, k), level)
        return log_gamma(used_key, sizes - d, shape), unseen


class GammaClusters(GibbsType):
    """The posterior of a normalized gamma process. Its height is M = γλ (1 + e^z)^d, where z is
    log(U / λ)."""

    process: GammaProcess

    def _log_scale(self) -> Array:
        return jnp.log(self.process.mass) + jnp.log(self.process.rate)

    def _log_height(self, z: Array, k: Array) -> Array:
        return self._log_scale() + self.process.discount * softplus(z)

    def _log_density(self, z: Array, n: Array, k: Array) -> Array:
        exponent = safe_exp(self._log_scale() + log_box_cox(z, self.process.discount))
        return k * self._log_height(z, k) - n * softplus(-z) - exponent

    def _knee(self, n: Array) -> Array:
        return jnp.log(n) - jnp.maximum(self._log_scale(), 0.0)

    def _log_weight(self, n: Array, k: Array) -> Array:
        whole = integrate(lambda z: self._log_density(z, n, k), Axis(self._knee(n), 4.0))
        return whole.resolved()


class PitmanYorClusters(GibbsType):
    """The posterior of a Pitman-Yor process. Its height is M ~ Gamma(α / d + k, rate 1 / d), so
    most answers have a closed form."""

    process: PitmanYor

    def _log_height(self, z: Array, k: Array) -> Array:
        return self.process._log_height(z, k)

    def _log_density(self, z: Array, n: Array, k: Array) -> Array:
        return self.process._height_law(k).log_density(z)

    def _knee(self, n: Array) -> Array:
        return real(0.0)

    def _log_mean_height(self, n: Array, k: Array) -> Array:
        return jnp.log(self.process.concentration + k * self.process.discount)

    def _log_weight(self, n: Array, k: Array) -> Array:
        a, d = self.process.concentration, self.process.discount
        return Delay(k - 1, a + d, d).log_rates() + log_beta(a + 1, n) + jnp.log(a + n)

    def room_for(self, m: Array) -> int:
        return 0

    def _mean_new(self, n: Array, k: Array, m: Array, room: int) -> Array:
        a, d = self.process.concentration, self.process.discount
        return (a + k * d) * gamma_ratio_gap(a + n + d, d, m) * jnp.exp(-log_rising(a + n, d))


@functools.singledispatch
def clusters_of(process: Any) -> Model:
    """The model with the most closed forms for this process, normalized."""
    return Normalized(process)


@clusters_of.register
def _(process: PitmanYor) -> Model:
    return PitmanYorClusters(process)


@clusters_of.register
def _(process: StableProcess) -> Model:
    return PitmanYorClusters(PitmanYor(0 * process.mass, process.discount))


@clusters_of.register
def _(process: GammaProcess) -> Model:
    if checks.is_traced(process.discount) or np.any(process.discount):
        return GammaClusters(process)
    return PitmanYorClusters(PitmanYor(process.mass * process.rate, process.discount))
