"""The size-biased superposition."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from ..arguments.conditions import Condition
from ..likelihoods import Categorical, Likelihood, as_likelihood, mismatch
from ..numerics import cumulative, variates
from ..numerics.cumulative import Function
from ..numerics.elementary import expm1, log1p
from ..numerics.inversion import Curve, Prepare, invert, odds_curve
from ..numerics.precision import real
from ..numerics.special import log_hit, safe_exp
from ..numerics.variates import Shape
from ..processes.base import Process, as_process
from .base import Maker
from .counts import Marked, Source
from .dropped import Slice, usage_probe
from .sites import Latents, Site, first_counted, logistic_site
from .superposition import Superposition


class SizeBiased(Superposition):
    """Round k holds the atoms that the k-th of a sequence of observations is the first to use.

    From Broderick, Wilson and Jordan (2018) and James (2017). It applies to every process.

    Args:
        process: The process.
        likelihood: The likelihood that defines the rounds. The default is the process's usual
            partner: Bernoulli for weights in (0, 1), odds Bernoulli for beta prime, else Poisson.
    """

    likelihood: Likelihood

    def __init__(self, process: Process, likelihood: Likelihood | None = None) -> None:
        self.process = as_process("process", process)
        self.likelihood = process._partner() if likelihood is None else as_likelihood(likelihood)

    @classmethod
    def _makers(cls, process: Process, likelihood: Likelihood | None) -> dict[str, Maker]:
        rounds = None if isinstance(likelihood, Categorical) else likelihood
        return {cls.__name__: lambda: cls(process, rounds)}

    def _conditions(self) -> Iterator[Condition]:
        problem = mismatch(self.likelihood, self._upper)
        if isinstance(self.likelihood, Categorical):
            problem = "likelihood Categorical() defines no rounds. Leave it out, or use Poisson()."
        yield Condition(problem is None, lambda: str(problem))

    def _log_hazard(self, x: Array) -> Array:
        return self.process._log_hazard(self.likelihood, x)

    def _kept(self, level: Array) -> tuple[Function, Array]:
        """The log density of (1 - π^K) ν, which the first K rounds sum to, and its panel edges."""
        process, level = self.process, jnp.where(level > 0, level, 1.0)

        def log_f(x: Array) -> Array:
            return process._log_rate(x) + log_hit(jnp.log(level) + self._log_hazard(x))

        return log_f, process._edges_with(usage_probe(self.likelihood, level, self._upper).turn)

    def _log_count(self, level: Array) -> Array:
        return jnp.where(level > 0, cumulative.log_total(*self._kept(level)), -jnp.inf)

    def _quantile(self, level: Array, log_odds: Array) -> Array:
        return invert(_kept_curve, (self, level), log_odds)

    def _counted(self, key: Array, level: Array, largest: int, shape: Shape) -> tuple[Array, Array]:
        # The weight comes first. Its round is then the first use, a geometric cut off at K.
        weight_key, round_key = jax.random.split(key)
        x = self._quantile(level, variates.logistic(weight_key, shape))
        log_hazard = self._log_hazard(jax.lax.stop_gradient(x))
        hazard = jnp.exp(jnp.clip(log_hazard, -60.0, 40.0))
        reach = expm1(-level * hazard) * variates.uniform(round_key, shape)
        rounds = jnp.minimum(jnp.floor(-log1p(reach) / hazard) + 1, level).astype(jnp.int32)
        return self.process._log_weight(x), rounds

    def _source(self, level: Array, prepare: Prepare) -> Source:
        quantile = prepare(
            lambda odds: self._quantile(level, odds), lambda: _kept_curve((self, level))
        )
        return lambda key, shape: Marked(
            self.process._log_weight(quantile(variates.logistic(key, shape)))
        )

    def _sites(self, level: int, capacity: int) -> list[Site]:
        return [*super()._sites(level, capacity), logistic_site("marks", capacity)]

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        x = self._quantile(real(level), latents["marks"])
        return first_counted(latents, self.process._log_weight(x))

    def _dropped(self, level: Array) -> Slice:
        def log_unused(x: Array) -> Array:
            return -level * safe_exp(self._log_hazard(x))

        turn = usage_probe(self.likelihood, level + 1, self._upper).turn
        return Slice(self.process, log_unused, turn)


def _kept_curve(parts: tuple[SizeBiased, Array]) -> Curve:
    representation, level = parts
    return odds_curve(*representation._kept(level), representation.process._knee())
