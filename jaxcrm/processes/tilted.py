"""The atoms that n observations have not used."""

import jax.numpy as jnp
from jax import Array

from ..likelihoods import Likelihood
from ..numerics.special import safe_exp
from .base import Process


class Tilted(Process):
    """π(θ)^n ν(θ), where π^n falls off near the log-weight `turn`."""

    process: Process
    likelihood: Likelihood
    log_n: Array
    turn: Array

    @property
    def _upper(self) -> float:
        return self.process._upper

    def _log_rate(self, x: Array) -> Array:
        log_hazard = self.process._log_hazard(self.likelihood, x)
        return self.process._log_rate(x) - safe_exp(self.log_n + log_hazard)

    def _knee(self) -> Array:
        return jnp.minimum(self.process._knee(), self.turn)

    def _edges(self) -> Array:
        return self.process._edges_with(self.turn)
