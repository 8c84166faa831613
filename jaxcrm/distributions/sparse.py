"""Sparse gamma variables as logarithms, which do not underflow, and a guide that suits them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.kl import kl_divergence

from ..backend.compiling import broadcasting
from ..backend.unstable import promote_shapes
from ..numerics import variates
from ..numerics.gammas import log_gamma
from ..numerics.precision import real


class LogGamma(Distribution):
    """The log of a gamma variable. With a small `concentration`, most values are next to 0 on the
    plain scale, and a few are large.

    Args:
        concentration: Its shape, such as an atom's weight.
        log_scale: The log of its scale. The variable's mean is concentration · exp(log_scale).
    """

    arg_constraints = {"concentration": constraints.positive, "log_scale": constraints.real}
    support = constraints.real
    reparametrized_params = ["concentration", "log_scale"]

    def __init__(
        self,
        concentration: ArrayLike,
        log_scale: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration, self.log_scale = promote_shapes(concentration, log_scale)
        shape = lax.broadcast_shapes(jnp.shape(concentration), jnp.shape(log_scale))
        super().__init__(shape, validate_args=validate_args)

    @broadcasting()
    def sample(self, key: Array, sample_shape: variates.Shape = ()) -> Array:
        shapes = jnp.broadcast_to(real(self.concentration), self.batch_shape)
        return self.log_scale + log_gamma(key, shapes, sample_shape)

    @broadcasting()
    def log_prob(self, value: ArrayLike) -> Array:
        x = real(value) - self.log_scale
        return self.concentration * x - jnp.exp(x) - gammaln(real(self.concentration))


class LogWeibull(Distribution):
    """The log of a Weibull variable: a guide for `LogGamma`. It can be narrow, or put most of its
    mass next to 0. `TraceMeanField_ELBO` uses their divergence in closed form.

    Args:
        log_mean: The log of the variable's mean.
        spread: One over its Weibull shape. At 1 it is exponential.
    """

    arg_constraints = {"log_mean": constraints.real, "spread": constraints.positive}
    support = constraints.real
    reparametrized_params = ["log_mean", "spread"]

    def __init__(
        self, log_mean: ArrayLike, spread: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.log_mean, self.spread = promote_shapes(log_mean, spread)
        shape = lax.broadcast_shapes(jnp.shape(log_mean), jnp.shape(spread))
        super().__init__(shape, validate_args=validate_args)

    def _location(self) -> Array:
        return self.log_mean - gammaln(1 + real(self.spread))

    @broadcasting()
    def sample(self, key: Array, sample_shape: variates.Shape = ()) -> Array:
        waits = variates.exponential(key, (*sample_shape, *self.batch_shape))
        return self._location() + self.spread * jnp.log(waits)

    @broadcasting()
    def log_prob(self, value: ArrayLike) -> Array:
        x = (real(value) - self._location()) / self.spread
        return x - jnp.exp(x) - jnp.log(self.spread)


@kl_divergence.register(LogWeibull, LogGamma)
@broadcasting()
def _divergence(guide: LogWeibull, prior: LogGamma) -> Array:
    mean_log = guide._location() - np.euler_gamma * guide.spread - prior.log_scale
    cross = jnp.exp(guide.log_mean - prior.log_scale) - prior.concentration * mean_log
    return cross + gammaln(real(prior.concentration)) - jnp.log(guide.spread) - np.euler_gamma - 1
