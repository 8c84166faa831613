"""The (generalized) gamma process."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from ..likelihoods import Likelihood, Poisson
from ..numerics.cumulative import OFFSETS, Function
from ..numerics.elementary import log, log_sigmoid, softplus
from ..numerics.gammas import log_gamma
from ..numerics.incomplete_gamma import log_upper_gamma
from ..numerics.inversion import Curve, tail_curve
from ..numerics.precision import real
from ..numerics.special import exprel, log_box_cox, log_sum, safe_exp
from ..numerics.variates import Shape
from .base import Process, no_discount
from .envelope import Envelope
from .recipes import Conjugate, Decay, Dominated, Marks, Sticks
from .scaled import ScaledProcess


class GammaProcess(ScaledProcess):
    """ν(θ) = γ λ^(1-d) / Γ(1-d) · θ^(-1-d) exp(-λθ), the paper's ΓP(γ, λ, d).

    Args:
        mass: γ > 0, the expected total weight.
        rate: λ > 0. Normalized and without a discount, this is the Dirichlet process of
            concentration γλ.
        discount: d in [0, 1), the exponent of the power law in the number of traits.
    """

    __init__ = ScaledProcess.__init__  # stated for type checkers

    def _log_rate(self, x: Array) -> Array:
        log_z = x - self._knee()
        return self._log_height() - self.discount * log_z - safe_exp(log_z)

    def _log_intensity_sum(self, log_shares: Array) -> Function:
        count, log_total = len(log_shares), log_sum(log_shares)
        constant = count * self._log_height() - self.discount * jnp.sum(log_shares)

        def total(s: Array) -> Array:
            log_z = s - self._knee()
            return constant - count * self.discount * log_z - safe_exp(log_z + log_total)

        return total

    def _closed_tail(self) -> Function:
        return lambda x: self._log_height() + log_upper_gamma(self.discount, x - self._knee())

    def _tilted_curve(self, log_t: Array) -> Curve:
        # Tilting by t is a change of the rate to λ + t.
        shift = softplus(log_t + self._knee())
        lift = self.discount * shift
        knee = lax.stop_gradient(self._knee() - shift)
        return tail_curve(
            lambda x: self._log_rate(x + shift) + lift,
            knee + real(OFFSETS),
            knee,
            lambda x: self._log_tail()(x + shift) + lift,
        )

    def _log_laplace(self, log_t: Array, slope: bool = False) -> Array:
        y, d = log_t + self._knee(), self.discount
        shape = d * softplus(y) + log_sigmoid(y) if slope else log_box_cox(y, d)
        return jnp.log(self.mass) + jnp.log(self.rate) + shape

    def _laplace_table(self, slope: bool = False) -> Function:
        return lambda log_t: self._log_laplace(log_t, slope)


@Decay.offered_by(GammaProcess)
def _decay(process: GammaProcess) -> Decay:
    return Decay(
        lambda: process.mass * process.rate,
        lambda exponential: log(exponential) + process._knee(),
        conditions=[no_discount(process.discount)],
    )


@Marks.offered_by(GammaProcess)
def _marks(process: GammaProcess) -> Marks:
    def mirror(x: Array) -> Array:  # w = γ / θ under Gamma(1 - d, λ)
        return jnp.log(process.mass) - x

    return Marks(mirror, mirror)


@Dominated.offered_by(GammaProcess)
def _dominated(process: GammaProcess) -> Dominated:
    d = process.discount
    return Dominated(lambda: Envelope(process._log_height(), process._knee(), d, d > 0, math.inf))


@Sticks.offered_by(GammaProcess)
def _sticks(process: GammaProcess) -> Sticks:
    return Sticks(process.mass, process.rate, process.discount, lambda _: process)


@Conjugate.offered_by(GammaProcess)
def _conjugate(process: GammaProcess, likelihood: Likelihood) -> Conjugate | None:
    if type(likelihood) is not Poisson:
        return None
    rate, d = process.rate, process.discount
    log_scale = jnp.log(process.mass) + (1 - d) * jnp.log(rate)

    def log_mass(total: Array, n: Array) -> Array:
        return log_scale - gammaln(1 - d) + gammaln(total - d) - (total - d) * jnp.log(rate + n)

    def sample(key: Array, total: Array, n: Array, shape: Shape) -> Array:
        return log_gamma(key, total - d, shape) - jnp.log(rate + n)

    def unseen(n: Array) -> Process:
        return GammaProcess(jnp.exp(log_scale + (d - 1) * jnp.log(rate + n)), rate + n, d)

    def new_traits(n: Array, m: Array) -> Array:
        growth = jnp.log1p(m / (rate + n))
        return jnp.exp(log_scale + d * jnp.log(rate + n + m)) * growth * exprel(-d * growth)

    return Conjugate(log_mass, sample, unseen, new_traits)


def unit_gamma(discount: Array) -> GammaProcess:
    return GammaProcess(1.0, 1.0, discount)
