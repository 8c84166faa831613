"""What a prior expects of n observations, and the prior that expects a given number of traits."""

import dataclasses
import functools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import brentq

from ..arguments import checks
from ..arguments.batching import batch_shape, over_batch
from ..arguments.conditions import is_valid, positive_numbers
from ..backend.compiling import compiled
from ..backend.unstable import eagerly
from ..likelihoods import Categorical, Likelihood
from ..numerics.autodiff import forward_differentiated
from ..numerics.precision import nan_unless, real
from ..processes.base import Process
from ..processes.pitman_yor import PitmanYor, as_prior
from ..processes.stable import StableProcess
from .gibbs_type import GibbsType, clusters_of, recursion_room
from .posterior import posterior

Prior = TypeVar("Prior", bound=Process | PitmanYor)


def expected_traits(process: Process | PitmanYor, likelihood: Likelihood, n: ArrayLike) -> Array:
    """The prior mean number of traits, or of clusters, that n observations use. n broadcasts.

    It concerns the data, and involves no truncation; `expected_atoms` counts a truncation's slots.
    The limits for clusters are those of `Posterior.expected_new`.

    Example:
        >>> print(f"{crm.expected_traits(crm.PitmanYor(1, 0.5), crm.Categorical(), 100):.2f}")
        20.65
    """
    return posterior(process, likelihood, []).expected_new(checks.at_least_zero("n", n))


@functools.partial(compiled, static=(2,))
def _law(model: GibbsType, n: Array, room: int) -> Array:
    @forward_differentiated
    def one(model: GibbsType, n: Array) -> Array:
        after_the_first = model.new_cluster_law(real(1.0), real(1.0), jnp.maximum(n - 1, 0), room)
        return nan_unless(is_valid(model), jnp.roll(after_the_first, jnp.where(n > 0, 1, 0)))

    return over_batch(one, model, n)


def cluster_count_law(process: Process | PitmanYor, n: int) -> Array:
    """Entry k, from 0 to n, is the prior chance that n observations form k clusters.

    For gamma, stable and Pitman-Yor processes, and n up to 100,000. Every entry that does not
    underflow is accurate, however small.
    """
    model = clusters_of(as_prior(process))
    size = checks.numbers("n", checks.whole("n", n))
    if not isinstance(model, GibbsType):
        model.room_for(size)  # it refuses, and says how to simulate
    return _law(model, size, recursion_room("n", size))[..., : int(size) + 1]


def calibrate(process: Prior, likelihood: Likelihood, n: float, traits: float) -> Prior:
    """The process with the mass at which `expected_traits` is `traits`.

    For `PitmanYor`, the concentration moves. The other parameters stay.

    Example:
        >>> prior = crm.calibrate(crm.PitmanYor(1), crm.Categorical(), n=82, traits=5)
        >>> print(f"{prior.concentration:.3f}")
        1.003
    """
    prior: Any = as_prior(process)
    n = positive_numbers("n", n)
    traits = positive_numbers("traits", traits)
    name = "concentration" if isinstance(prior, PitmanYor) else "mass"
    if not hasattr(prior, name):
        raise TypeError(
            f"process must have a mass, got {prior!r}. Solve expected_traits for one of its "
            "params: unless the likelihood is Categorical(), it is proportional to the density."
        )
    if not isinstance(likelihood, Categorical):
        ratio = traits / expected_traits(prior, likelihood, n)
        return dataclasses.replace(prior, mass=prior.mass * ratio)

    checks.concrete("With Categorical(), every argument", (prior, n, traits), "a search runs here")
    if isinstance(prior, StableProcess) or batch_shape(prior, n, traits):
        raise ValueError(
            f"process must be one gamma or Pitman-Yor process, and n and traits numbers, got "
            f"{prior!r}. The clusters of a StableProcess do not depend on its mass."
        )
    least = -prior.discount if name == "concentration" else 0.0

    def at(log_excess: float) -> Any:
        return dataclasses.replace(prior, **{name: least + math.exp(log_excess)})

    @functools.cache
    def gap(log_excess: float) -> float:
        return float(expected_traits(at(log_excess), likelihood, n)) - traits

    # Where nearly every observation is a cluster, float32 cannot tell the counts apart.
    with eagerly(), jax.enable_x64():
        centre = -math.log(getattr(prior, "rate", 1.0))
        low, high = centre - 25, centre + math.log(n) + 20
        if not gap(low) < 0 < gap(high):
            raise ValueError(
                f"traits must lie between {gap(low) + traits:.6g} and {gap(high) + traits:.6g} for "
                f"{prior!r} and n={n:g}, got {traits:g}. A smaller discount allows fewer."
            )
        return at(brentq(gap, low, high, xtol=1e-10))
