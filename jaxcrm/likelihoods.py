"""Likelihoods: how one observation uses an atom of a given weight."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .arguments.checks import instance, numbers
from .arguments.conditions import Checked, Condition, positive
from .backend.compiling import broadcasting, compiled
from .numerics import variates
from .numerics.elementary import log, log1mexp, log_sigmoid, softplus
from .numerics.extension import extended
from .numerics.precision import pick, real, tiny
from .numerics.special import linear_below, log_rising, log_softplus, safe_exp


class Likelihood(Checked):
    """The law h(x | θ) of the count x that one observation gives to an atom of weight θ.

    Subclass it with `log_prob` and `sample`. Parameters are dataclass fields, and are traced.
    `log_prob(0, log_weight)` must be smooth, and accurate when it is tiny: use `log1p`.

    Attributes:
        upper: The largest weight that the likelihood accepts.
        largest_count: The largest count, if there is one. It lets NumPyro enumerate the counts.
    """

    upper: ClassVar[float] = math.inf
    largest_count: ClassVar[int | None] = None
    # Whether h(x | θ) is θ^x π(θ), times a factor `_log_ways(x)` that is free of θ.
    _is_power: ClassVar[bool] = False

    @abc.abstractmethod
    def log_prob(self, count: ArrayLike, log_weight: ArrayLike) -> Array:
        """log h(count | θ), given log θ."""

    @abc.abstractmethod
    def sample(self, key: Array, log_weight: ArrayLike) -> Array:
        """One count for each entry of `log_weight`."""

    def _log_hazard(self, log_weight: Array) -> Array:
        """log(-log π(θ)), where π is the chance of a zero count. It stays finite as θ → 0."""

        def direct(log_weight: Array) -> Array:
            log_zero = self.log_prob(0, jnp.minimum(log_weight, math.log(self.upper) - tiny()))
            return jnp.log(jnp.clip(-log_zero, tiny(), 1e30))

        return extended(direct, real(pick(-60.0, -20.0)), real(pick(600.0, 80.0)))(log_weight)

    def _log_hazard_at_logit(self, logit: Array) -> Array:
        return self._log_hazard(log_sigmoid(logit))

    def _log_ways(self, count: Array) -> Array:
        return jnp.zeros_like(count)

    def _moments(self, log_weight: Array) -> tuple[Array, Array]:
        """The mean and the variance of a count."""
        if self.largest_count is None:
            raise NotImplementedError(f"The moments of {self!r} have no closed form.")
        counts = jnp.arange(self.largest_count + 1)
        return _moments_of(counts, jnp.exp(self.log_prob(counts, log_weight[..., None])))


def _moments_of(counts: Array, chances: Array) -> tuple[Array, Array]:
    mean = jnp.sum(chances * counts, axis=-1)
    return mean, jnp.sum(chances * (counts - mean[..., None]) ** 2, axis=-1)


def _compiled_once(sample: Callable[..., Array]) -> Callable[..., Array]:
    run = compiled(sample)
    return functools.wraps(sample)(lambda self, key, log_weight: run(self, key, real(log_weight)))


def _times(count: ArrayLike, log_weight: ArrayLike) -> Array:
    """count · log_weight, which is 0 for a zero count at an empty slot."""
    return real(count) * jnp.where(jnp.equal(count, 0), 0.0, real(log_weight))


def _log_complement(log_weight: ArrayLike) -> Array:
    """log(1 - θ). A weight that rounds to 1 counts as the nearest one below; above 1 is NaN."""
    log_weight = real(log_weight)
    return log1mexp(jnp.where(jnp.abs(log_weight) < tiny(), -tiny(), log_weight))


def _log_bernoulli_hazard(log_weight: Array) -> Array:
    small = log_weight < linear_below()
    direct = log(-_log_complement(jnp.where(small, -1.0, log_weight)))
    return jnp.where(small, log_weight, direct)


class Poisson(Likelihood):
    """x ~ Poisson(θ). The usual partner of the gamma process."""

    _is_power = True

    def _log_ways(self, count: Array) -> Array:
        return -gammaln(count + 1)

    @broadcasting()
    def log_prob(self, count: ArrayLike, log_weight: ArrayLike) -> Array:
        return _times(count, log_weight) - jnp.exp(real(log_weight)) + self._log_ways(real(count))

    @_compiled_once
    def sample(self, key: Array, log_weight: ArrayLike) -> Array:
        return variates.poisson(key, jnp.exp(real(log_weight)))

    def _log_hazard(self, log_weight: Array) -> Array:
        return log_weight

    def _moments(self, log_weight: Array) -> tuple[Array, Array]:
        return jnp.exp(log_weight), jnp.exp(log_weight)


class Bernoulli(Likelihood):
    """x ~ Bernoulli(θ), for θ <= 1. With the beta process this is the Indian buffet."""

    upper = 1.0
    largest_count = 1

    @broadcasting()
    def log_prob(self, count: ArrayLike, log_weight: ArrayLike) -> Array:
        return jnp.where(jnp.equal(count, 0), _log_complement(log_weight), real(log_weight))

    @_compiled_once
    def sample(self, key: Array, log_weight: ArrayLike) -> Array:
        return (jnp.log(variates.uniform(key, np.shape(log_weight))) < log_weight).astype(int)

    def _log_hazard(self, log_weight: Array) -> Array:
        return _log_bernoulli_hazard(log_weight)

    def _log_hazard_at_logit(self, logit: Array) -> Array:
        return log_softplus(logit)


class NegativeBinomial(Likelihood):
    """The successes, each of chance θ < 1, before `failures` (the paper's s) failures."""

    failures: Array
    upper = 1.0
    _is_power = True

    def __init__(self, failures: ArrayLike) -> None:
        self.failures = numbers("failures", failures)

    def _conditions(self) -> Iterator[Condition]:
        yield positive("failures", self.failures)

    @broadcasting()
    def log_prob(self, count: ArrayLike, log_weight: ArrayLike) -> Array:
        ways = self._log_ways(real(count))
        failures = real(self.failures)
        return ways + _times(count, log_weight) + failures * _log_complement(log_weight)

    def _log_ways(self, count: Array) -> Array:
        return log_rising(real(self.failures), count) - gammaln(count + 1)

    @_compiled_once
    def sample(self, key: Array, log_weight: ArrayLike) -> Array:
        rate_key, count_key = jax.random.split(key)
        failures = real(self.failures)
        log_rate = variates.log_gamma_over_shape(rate_key, 1 / failures, np.shape(log_weight))
        log_rate += jnp.log(failures) + log_weight - _log_complement(log_weight)
        return variates.poisson(count_key, safe_exp(log_rate))

    def _log_hazard(self, log_weight: Array) -> Array:
        return jnp.log(self.failures) + _log_bernoulli_hazard(log_weight)

    def _moments(self, log_weight: Array) -> tuple[Array, Array]:
        mean = self.failures * jnp.exp(log_weight - _log_complement(log_weight))
        return mean, mean * (1 + mean / self.failures)


class OddsBernoulli(Likelihood):
    """x ~ Bernoulli(θ / (1 + θ)). The usual partner of the beta prime process."""

    largest_count = 1

    @broadcasting()
    def log_prob(self, count: ArrayLike, log_weight: ArrayLike) -> Array:
        return -softplus(jnp.where(jnp.equal(count, 0), real(log_weight), -real(log_weight)))

    @_compiled_once
    def sample(self, key: Array, log_weight: ArrayLike) -> Array:
        return (variates.logistic(key, np.shape(log_weight)) < log_weight).astype(int)

    def _log_hazard(self, log_weight: Array) -> Array:
        return log_softplus(log_weight)


class Categorical(Likelihood):
    """The measure is normalized, and each observation picks one atom, as in a mixture model.

    The atoms are the last axis of `log_weight`, and a "count" is an atom's index. A truncation with
    no atoms gives the index -1.
    """

    @broadcasting()
    def log_prob(self, count: ArrayLike, log_weight: ArrayLike) -> Array:
        log_weight = real(log_weight)
        empty = jnp.all(log_weight == -jnp.inf, axis=-1, keepdims=True)
        shares = jnp.where(empty, -jnp.inf, jax.nn.log_softmax(jnp.where(empty, 0.0, log_weight)))
        chosen = jnp.asarray(count)[..., None] == jnp.arange(log_weight.shape[-1])
        return jnp.max(jnp.where(chosen, shares, -jnp.inf), axis=-1)

    @_compiled_once
    def sample(self, key: Array, log_weight: ArrayLike) -> Array:
        race = log_weight - jnp.log(variates.exponential(key, np.shape(log_weight)))
        race = jnp.pad(race, [(0, 0)] * (race.ndim - 1) + [(1, 0)], constant_values=-jnp.inf)
        return jnp.argmax(race, axis=-1) - 1

    def _moments(self, log_weight: Array) -> tuple[Array, Array]:
        return _moments_of(jnp.arange(log_weight.shape[-1]), jax.nn.softmax(log_weight))


def as_likelihood(value: object) -> Likelihood:
    return instance("likelihood", value, Likelihood, "a likelihood such as Poisson()")


def mismatch(likelihood: Likelihood, upper: float) -> str | None:
    """Why a likelihood cannot serve weights up to `upper`, if it cannot."""
    if upper <= likelihood.upper:
        return None
    return (
        f"likelihood {likelihood!r} needs weights of at most {likelihood.upper:g}, and these reach "
        f"{upper:g}. Use a BetaProcess, or Poisson() or OddsBernoulli()."
    )
