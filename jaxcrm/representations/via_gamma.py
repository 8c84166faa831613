"""The paper's two mappings, from the gamma process to the beta and beta prime processes."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from .. import pickled
from ..arguments.batching import batch_shape
from ..arguments.checks import is_traced, show
from ..numerics.elementary import log_sigmoid
from ..numerics.special import HALF_LOG_TWO_PI, safe_exp, stirling_error
from ..numerics.variates import Shape, log_gamma_over_shape
from ..processes.base import Process
from ..processes.beta import BetaProcess
from ..processes.beta_prime import BetaPrimeProcess
from ..processes.gamma import GammaProcess
from .base import Representation
from .inverse_levy import InverseLevy
from .mapped import Kernel, Mapped


class _LogGamma(Distribution):
    """log G for G ~ Gamma(a, a). In log space, small shapes do not round to 0."""

    support = constraints.real
    pytree_data_fields = ("a",)

    def __init__(self, a: Array) -> None:
        self.a = a
        super().__init__()

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return log_gamma_over_shape(key, 1 / jnp.asarray(self.a), sample_shape)

    def log_prob(self, value: Array) -> Array:
        a = jnp.asarray(self.a)
        return (
            a * (value + 1 - safe_exp(value)) + jnp.log(a) / 2 - HALF_LOG_TWO_PI - stirling_error(a)
        )


@pickled.named("gamma_to_odds")
def _odds(log_weight: Array, log_noise: Array, log_scale: Array) -> Array:
    return log_weight - log_noise - log_scale


@pickled.named("gamma_to_share")
def _share(log_weight: Array, log_noise: Array, log_scale: Array) -> Array:
    return log_sigmoid(_odds(log_weight, log_noise, log_scale))


def via_gamma(
    process: BetaProcess | BetaPrimeProcess,
    representation: Callable[[Process], Representation] = InverseLevy,
) -> Mapped:
    """A beta or beta prime process, as a stochastic mapping of a gamma process.

    The atoms θ of ΓP(γα, 1, d) become θ / (θ + G) or θ / G, with G ~ Gamma(α + d). This gives, for
    example, a Bondesson series for beta concentrations under 1. It needs α > 0.

    Args:
        process: The process to obtain.
        representation: The representation of the gamma process: a class, or a function of it.
    """
    if not isinstance(process, BetaProcess | BetaPrimeProcess) or batch_shape(process):
        raise TypeError(
            f"process must be one BetaProcess or BetaPrimeProcess, got {show(process)}. Use "
            "jax.vmap for a batch."
        )
    a, d = process.concentration, process.discount
    if not is_traced(a) and a <= 0:
        raise ValueError(f"concentration must be positive for this mapping, got {show(a)}.")
    log: Any = jnp.log if is_traced(a, d) else math.log
    transform = _share if isinstance(process, BetaProcess) else _odds
    kernel = Kernel(transform, _LogGamma(a + d), log(a + d), process._upper)
    return Mapped(representation(GammaProcess(process.mass * a, 1.0, d)), kernel)
