"""The weights of a mixture given its clusters' sizes, in finitely many slots and with no cut.

An atom of weight θ is called active with chance 1 - exp(-τθ), as if more observations had met it.
Active atoms are finitely many, so the unseen ones fit in the spare slots. The other unseen atoms
are known by their total alone. τ does not depend on the labels, and any value gives the same
posterior; a larger one takes more slots and mixes faster.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ..arguments.conditions import Checked
from ..backend.platforms import repeated
from ..numerics import variates
from ..numerics.elementary import expm1, log
from ..numerics.gammas import QUICK_UNIFORMS, log_gamma_from, log_gamma_with_moments
from ..numerics.peaks import find_mode
from ..numerics.points import choose
from ..numerics.precision import real
from ..numerics.special import log1prel, log_hit, log_sum, safe_exp
from ..numerics.sums import cumsum
from .clusters import Normalized
from .gibbs_type import GammaClusters, GibbsType, PitmanYorClusters
from .model import Model

# τ is such that about this share of the slots holds an unseen atom.
UNSEEN_SHARE = 0.2
# Beyond this log τ, hardly any used atom is left inactive.
MOST_LOG_TIME = 7.0


class Weights(NamedTuple):
    """A draw of a mixture's weights, all on one scale.

    `logs` has a log-weight for each slot, which is -inf if it is empty. Of the inactive unseen
    atoms, `log_inactive` is the log of their mean total, and `log_rest` that of a draw of it.
    """

    logs: Array
    active: Array
    log_inactive: Array
    log_rest: Array
    overflowed: Array


def _arrivals(uniforms: Array, sizes: Array) -> tuple[Array, Array]:
    """A unit Poisson process's first arrivals, in the spare slots, and the one after them."""
    times = cumsum(-log(uniforms) * jnp.append(sizes == 0, True))
    return times[:-1], times[-1]


def _finish(
    uniforms: Array,
    sizes: Array,
    logs: Array,
    present: Array,
    log_time: Array,
    log_moments: tuple[Array, Array],
    overflowed: Array,
) -> Weights:
    met = log(-log(uniforms[QUICK_UNIFORMS:])) < log_time + logs
    with repeated(False):  # one number
        log_rest = log_gamma_with_moments(uniforms[:QUICK_UNIFORMS], *log_moments)
    logs = jnp.where((sizes > 0) | present, logs, -jnp.inf)
    return Weights(logs, jnp.where(sizes > 0, met, present), log_moments[0], log_rest, overflowed)


class Sampler(Checked):
    """Draws a mixture's weights given its clusters. In its methods, `sizes` has a size for each
    slot, and z is a latent variable of the prior, if `has_latent`."""

    model: Model
    has_latent = True
    # How many values of a latent variable to compare at a time.
    window = 16

    @abc.abstractmethod
    def log_joint(self, z: Array, sizes: Array, n: int) -> Array:
        """The log density of z and a partition of at most n points, up to a term that is free of
        the parameters."""

    @abc.abstractmethod
    def log_split(self, z: Array, clusters: Array, parts: Array) -> Array:
        """What `log_joint` gains when one of so many clusters splits into the sizes `parts`."""

    @abc.abstractmethod
    def draw(self, key: Array, z: Array, sizes: Array) -> Weights: ...


class ByHeight(Sampler):
    """The sampler for processes whose weights, given a height, are gamma variates."""

    model: GibbsType

    @abc.abstractmethod
    def _log_weight(self, z: Array, n: Array, k: Array) -> Array:
        """log V_{n,k}, jointly with z."""

    @abc.abstractmethod
    def _log_height(self, z: Array, k: Array) -> tuple[Array, Array | None]:
        """The log of the height's mean, and the shape of its gamma law if it is random."""

    def log_joint(self, z: Array, sizes: Array, n: int) -> Array:
        d = self.model.process.discount
        blocks = jnp.sum(gammaln(jnp.maximum(sizes, 1) - d) - gammaln(1 - d))
        return self._log_weight(z, jnp.sum(sizes), real(jnp.sum(sizes > 0))) + blocks

    def log_split(self, z: Array, clusters: Array, parts: Array) -> Array:
        d = self.model.process.discount
        logs = gammaln(jnp.append(parts, jnp.stack([jnp.sum(parts), 1])) - d)
        return self._log_height(z, clusters)[0] + logs[0] + logs[1] - logs[2] - logs[3]

    def draw(self, key: Array, z: Array, sizes: Array) -> Weights:
        return self.draw_with_rate(key, z, sizes)[0]

    def draw_with_rate(
        self, key: Array, z: Array, sizes: Array
    ) -> tuple[Weights, Callable[[Array], Array]]:
        """Draw the weights, and give with them the log rate of active atoms at any log-weight, up
        to a constant."""
        slots, d = len(sizes), self.model.process.discount
        uniforms = variates.uniform(key, (QUICK_UNIFORMS + 3, slots + 1))
        log_height, shape = self._log_height(z, real(jnp.sum(sizes > 0)))
        shapes = jnp.append(jnp.maximum(sizes, 1) - d, 1.0 if shape is None else shape)
        log_gammas = log_gamma_from(uniforms[:QUICK_UNIFORMS], shapes)
        if shape is not None:
            log_height += log_gammas[-1] - log(shape)

        # By a time t, M ((1 + t)^d - 1) / d unseen atoms are met, and one that is met then has the
        # weight Gamma(1 - d) / (1 + t).
        def log_rate(met: Array) -> Array:
            u = met * safe_exp(-log_height)
            return u * log1prel(d * u)

        arrivals, next_arrival = _arrivals(uniforms[-1], sizes)
        end = jnp.minimum(log_rate(real(UNSEEN_SHARE * slots)), MOST_LOG_TIME)
        rates = jnp.where(sizes > 0, 0.0, log_rate(arrivals))
        logs = log_gammas[:-1] - rates
        log_mean = log_height + (d - 1) * end
        moments = log_mean, log_mean + jnp.log1p(-d) - end
        spare = uniforms[-3:-1].ravel()[: QUICK_UNIFORMS + slots]
        log_time = log(expm1(end))
        overflowed = log_rate(next_arrival) < end
        weights = _finish(spare, sizes, logs, rates < end, log_time, moments, overflowed)
        return weights, lambda x: log_hit(log_time + x) - d * x - jnp.exp(x)


class _Gamma(ByHeight):
    def _log_weight(self, z: Array, n: Array, k: Array) -> Array:
        return self.model._log_density(z, n, k)

    def _log_height(self, z: Array, k: Array) -> tuple[Array, None]:
        return self.model._log_height(z, k), None


class _PitmanYor(ByHeight):
    """The sampler for a Pitman-Yor process. Its height is integrated out between sweeps."""

    has_latent = False

    def _log_weight(self, z: Array, n: Array, k: Array) -> Array:
        return self.model._log_weight(n, k)

    def _log_height(self, z: Array, k: Array) -> tuple[Array, Array]:
        log_mean = self.model._log_mean_height(k, k)
        return log_mean, 1 / (self.model.process.discount * jnp.exp(-log_mean) + 1e-12)


class _ByQuadrature(Sampler):
    """The sampler for any process, with z = log U. Each weight's density is laid on a grid about
    its mode.

    The trapezoid rule's sum hardly depends on where its grid starts. So a node of a grid with a
    uniform start, chosen in proportion to its term, has the right law to the rule's own accuracy.
    """

    model: Normalized
    window = 5
    # The grid is even in asinh of the distance, and reaches 550 widths.
    NODES, REACH = 96, 7.0

    def _grid(self, z: Array, sizes: Array, start: Array | float = 0.5) -> tuple[Array, Array]:
        """log θ at the nodes, on the last axis, and each node's part of the integral of
        (Uθ)^size exp(-Uθ) ν, over the peak of that factor."""
        process = self.model.process

        def log_f(x: Array, sizes: Array = sizes) -> Array:
            y = process._log_weight(x) + z - jnp.log(sizes)
            return process._log_rate(x) + sizes * (y - expm1(jnp.minimum(y, 40.0)))

        bends = jnp.stack([process._knee(), -z])
        low, high = (
            jnp.full_like(sizes, end) for end in (jnp.min(bends) - 30, jnp.max(bends) + 30)
        )
        mode, width = (x[:, None] for x in find_mode(log_f, low, high, 26))
        step = 2 * self.REACH / self.NODES
        t = step * (np.arange(self.NODES) + jnp.asarray(start)[..., None]) - self.REACH
        x = mode + width * jnp.sinh(t)
        return process._log_weight(x), log_f(x, sizes[:, None]) + log(step * width * jnp.cosh(t))

    def log_joint(self, z: Array, sizes: Array, n: int) -> Array:
        # Equal sizes share an integral, and k different ones hold at least k (k + 1) / 2 points.
        kinds = min(len(sizes), (math.isqrt(8 * n + 1) - 1) // 2)
        negated, counts = jnp.unique(-sizes, return_counts=True, size=kinds, fill_value=0)
        masses = log_sum(self._grid(z, jnp.maximum(-negated, 1))[1])
        used = jnp.where(negated < 0, counts * masses, 0)
        return jnp.sum(used) - safe_exp(self.model.process._log_laplace(z))

    def log_split(self, z: Array, clusters: Array, parts: Array) -> Array:
        masses = log_sum(self._grid(z, jnp.append(parts, jnp.sum(parts)))[1])
        return masses[0] + masses[1] - masses[2] + jnp.sum(parts * jnp.log(parts / jnp.sum(parts)))

    def draw(self, key: Array, z: Array, sizes: Array) -> Weights:
        slots = len(sizes)
        uniforms = variates.uniform(key, (5, slots + 1))
        # One more row, of size 1, gives the integrals over the unseen atoms. Weights are times U.
        logs, terms = self._grid(z, jnp.append(jnp.maximum(sizes, 1), 1.0), uniforms[0])
        logs += z
        unseen = terms[-1] - 1 - logs[-1]  # exp(-Uθ) ν
        log_times = real(np.linspace(-5, 3.5, 18))
        # 1 - exp(-τθ) is at most min(τθ, 1), which is good enough to choose τ by.
        most = jnp.sum(safe_exp(unseen + jnp.minimum(log_times[:, None] + logs[-1], 0)), axis=-1)
        log_time = log_times[jnp.maximum(jnp.sum(most <= UNSEEN_SHARE * slots) - 1, 0)]
        count = jnp.exp(log_sum(unseen + log_hit(log_time + logs[-1])))

        terms = terms[:-1] + jnp.where(
            sizes[:, None] > 0, 0.0, log_hit(log_time + logs[:-1]) - logs[:-1]
        )
        drawn = jnp.take_along_axis(logs[:-1], choose(terms.T, uniforms[1, :-1])[:, None], 1)[:, 0]
        inactive = unseen - safe_exp(log_time + logs[-1])
        moments = log_sum(inactive + logs[-1]), log_sum(inactive + 2 * logs[-1])
        arrivals, next_arrival = _arrivals(uniforms[2], sizes)
        spare = uniforms[3:].ravel()[: QUICK_UNIFORMS + slots]
        return _finish(
            spare, sizes, drawn, arrivals < count, log_time, moments, next_arrival < count
        )


_SAMPLERS = {GammaClusters: _Gamma, PitmanYorClusters: _PitmanYor, Normalized: _ByQuadrature}


def sampler_for(model: Model) -> Sampler:
    return _SAMPLERS[type(model)](model)
