"""The largest shares of a Pitman-Yor process: those of a gamma process of a random height."""

import jax
import jax.numpy as jnp
from jax import Array

from ..likelihoods import Likelihood
from ..numerics import variates
from ..numerics.elementary import log
from ..numerics.precision import eps, pick, real, tiny
from ..numerics.quadrature import Axis
from ..numerics.special import log_shares
from ..processes.base import Process
from ..processes.gamma import GammaProcess, unit_gamma
from ..processes.pitman_yor import PitmanYor, only_categorical
from .base import Maker
from .counts import Marked
from .dropped import Mixture, Probe, Slice
from .exchangeable import Exchangeable
from .inverse_levy import Arrivals, InverseLevy
from .series import ranked_slice
from .sites import Latents, Site, log_exponential_site


class RankedShares(InverseLevy):
    """`InverseLevy(PitmanYor(...))`."""

    process: PitmanYor  # type: ignore[assignment]
    __init__ = InverseLevy.__init__  # stated for type checkers

    @classmethod
    def _makers(cls, process: Process, likelihood: Likelihood | None) -> dict[str, Maker]:
        return {}

    def _name(self) -> str:
        return "InverseLevy"

    def __repr__(self) -> str:
        return f"{self._name()}(process={self.process!r})"

    @property
    def _upper(self) -> float:
        return 1.0

    def _why_not(self, likelihood: Likelihood) -> str | None:
        return only_categorical(likelihood)

    def _log_height(self, z: Array, exponential: Array, floor: float) -> Array:
        """The height with no clusters, from that with one, as Gamma(a) = Gamma(a + 1) U^(1/a).

        A height of `floor` times the discount gives the stable process to a relative `floor`, so
        lower ones would only lose digits. At α = 0 all are lower.
        """
        a, d = self.process.concentration, self.process.discount
        log_height = self.process._log_height(z, 1) - exponential * d / (a + tiny() ** 0.25)
        return jnp.maximum(log_height, jax.lax.stop_gradient(jnp.log(d * floor)))

    def _draw_log_height(self, key: Array, shape: variates.Shape, floor: float) -> Array:
        z_key, shrink_key = jax.random.split(key)
        z = self.process._height_law(1).sample(z_key, shape)
        return self._log_height(z, variates.exponential(shrink_key, shape), floor)

    def _shares_at(self, log_arrivals: Array, log_height: Array) -> Array:
        return log_shares(self._ranked_process()._invert(log_arrivals - log_height))

    def _mark(self, key: Array, arrivals: Array) -> Marked:
        log_height = self._draw_log_height(key, (*arrivals.shape[:-1], 1), eps())
        return Marked(self._shares_at(log(arrivals), log_height))

    def _sites(self, level: int, capacity: int) -> list[Site]:
        height = Site(
            "height",
            (),
            lambda key, representation, _: representation.process._height_law(1).sample(key, ()),
            lambda z, representation, _: representation.process._height_law(1).log_density(z),
        )
        return [*self._arrival_sites(level), height, log_exponential_site("shrink", 1)]

    def _latent_log_height(self, latents: Latents) -> Array:
        return self._log_height(latents["height"], jnp.exp(latents["shrink"]), eps())

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        return self._shares_at(self._log_arrivals(latents, level), self._latent_log_height(latents))

    def _arrivals(self, latents: Latents, level: int) -> Arrivals:
        log_times = super()._arrivals(latents, level).log_times
        return Arrivals(log_times, self._latent_log_height(latents)[0])

    def _ranked_process(self) -> Process:
        return unit_gamma(self.process.discount)

    def _draw_series(self, key: Array) -> InverseLevy:
        """A series that has this one's law when it is normalized."""
        height = jnp.exp(self._draw_log_height(key, (), pick(1e-7, 1e-3)))
        return InverseLevy(GammaProcess(height, 1.0, self.process.discount))

    def _probe(self, likelihood: Likelihood, n: Array) -> Probe:
        return Probe(lambda log_weight: log_weight, real(0.0))

    def _dropped(self, level: Array) -> Mixture:  # type: ignore[override]
        # B_K is the chance that one observation picks a dropped atom. Given the height M that goes
        # with one cluster, its weight has the density θ ν(θ) / M, and the other atoms follow ν.
        def given(z: Array) -> Slice:
            log_height = jnp.clip(self.process._log_height(z, 1), -pick(200, 30), pick(200, 30))
            process = GammaProcess(jnp.exp(log_height), 1.0, self.process.discount)
            return ranked_slice(process, level, process._curve())._replace(log_scale=-log_height)

        return Mixture(self.process._height_law(1).log_density, Axis(0.0, 3.0), given)

    def _dropped_pathwise(self, level: Array) -> Mixture:
        return self._dropped(level)


class ExchangeableShares(RankedShares, Exchangeable):
    """`Exchangeable(PitmanYor(...))`."""

    __init__ = InverseLevy.__init__  # stated for type checkers

    def _name(self) -> str:
        return "Exchangeable"
