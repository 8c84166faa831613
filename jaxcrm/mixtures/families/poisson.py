"""Components for columns of counts."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, LogNormal

from ...arguments.checks import numbers, per_column
from ...arguments.conditions import Condition, positive
from ...arguments.containers.table import Table
from ...numerics.gammas import log_gamma_for_chains
from ...numerics.incomplete_gamma import log_poisson
from ...numerics.special import log_multisets, log_rising
from .abilities import Completion
from .base import Components, Family
from .features import Feature, by_column
from .gaps import from_neighbours, poisson_counts


class Poisson(Family):
    """Independent Poisson counts, each column's mean having the prior Gamma(shape, rate).

    What is given is fixed, and what is left out is learned.

    Args:
        shape: A number, or one for each column. A small one lets the clusters' means differ by
            large factors. A learned one is the same for all the columns.
        rate: Likewise. A learned one is in proportion to the shape over the column's own mean.
    """

    shape: Any
    rate: Any

    def __init__(self, shape: ArrayLike | None = None, rate: ArrayLike | None = None) -> None:
        self.shape = None if shape is None else numbers("shape", shape)
        self.rate = None if rate is None else numbers("rate", rate)

    def _conditions(self) -> Iterator[Condition]:
        for name in ("shape", "rate"):
            if (value := getattr(self, name)) is not None:
                yield positive(name, value)

    def for_table(self, table: Table) -> Components:
        table.require_counts(gaps=True)
        n = np.sum(~np.isnan(table.rows), axis=0)
        columns = table.rows.shape[1]
        shape = np.float64(1) if self.shape is None else per_column("shape", self.shape, columns)
        learned: tuple[str, ...] = ("shape",) * (self.shape is None)
        if self.rate is not None:
            return GammaPoisson(shape, per_column("rate", self.rate, columns), None, learned)
        return GammaPoisson(
            shape, n / (np.nansum(table.rows, 0) + 1), np.float64(1), (*learned, "size")
        )


class GammaPoisson(Components):
    """Poisson clusters under a gamma prior. Their parameters are the logs of the means.

    With a `size`, the prior's mean is `size` / `rate`, whatever its shape.
    """

    shape: Any
    rate: Any
    size: Any
    learned: tuple[str, ...] = eqx.field(static=True)
    vectorized = is_discrete = True

    def _prior(self) -> tuple[Array, Array]:
        return self.shape, self.rate * (1 if self.size is None else self.shape / self.size)

    def shared_priors(self) -> dict[str, Distribution]:
        return {name: LogNormal(0.0, {"shape": 1.5, "size": 1.0}[name]) for name in self.learned}

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        table.require_counts(gaps=True)
        return np.nan_to_num(table.rows), np.zeros(len(table.values))

    def training_points(self, table: Table) -> np.ndarray:
        return from_neighbours(table.rows)

    def encode_gaps(self, table: Table) -> np.ndarray:
        return np.isnan(table.rows)

    def given_cells(
        self, key: Array, parameters: Array, slots: Array, y: Array, gaps: Array
    ) -> Completion:
        means = jnp.exp(log_means := parameters[slots])
        logs = jnp.sum(jnp.where(gaps, 0.0, log_poisson(y, log_means)), axis=-1)
        draws = poisson_counts(key, jnp.where(gaps, means, 0.0))
        return Completion(logs, jnp.where(gaps, means, y), jnp.where(gaps, draws, y))

    def log_prior_of_cells(self, y: Array, gaps: Array) -> Array:
        return jnp.sum(jnp.where(gaps, 0.0, self._log_chances(1.0, y)), axis=-1)

    def statistics(self, y: Array) -> Array:
        return y

    def log_marginal(self, count: Array, total: Array) -> Array:
        (a, b), n = self._prior(), count[:, None]
        return jnp.sum(log_rising(a, total) - a * jnp.log1p(n / b) - total * jnp.log(b + n), -1)

    def _log_chances(self, n: Array | float, totals: Array) -> Array:
        """The log chances of the totals of n points: negative binomial, in a form that suits large
        counts."""
        a, b = self._prior()
        return log_multisets(a, totals) - a * jnp.log1p(n / b) - totals * jnp.log1p(b / n)

    def shared_log_likelihood(self, counts: Array, totals: Array) -> Array:
        logs = self._log_chances(jnp.maximum(counts, 1)[:, None], totals)
        return jnp.sum(jnp.where(counts > 0, jnp.sum(logs, axis=-1), 0.0))

    def log_prior_predictive(self, y: Array) -> Array:
        return jnp.sum(self._log_chances(1.0, y), axis=-1)

    def sample(self, key: Array, count: Array, total: Array) -> Array:
        a, b = self._prior()
        return log_gamma_for_chains(key, a + total) - jnp.log(b + count[:, None])

    def log_proposal(self, key: Array, counts: Array, totals: Array, y: Array) -> Array:
        a, b = self._prior()
        return self.log_prob(jnp.log((a + totals) / (b + counts[:, None])), y)

    def log_prob(self, parameters: Array, y: Array) -> Array:
        return jnp.sum(log_poisson(y.T, parameters[..., None]), axis=1)

    def in_data_units(self, parameters: Array) -> dict[str, Array]:
        return {"mean": jnp.exp(parameters)}

    def features(self, parameters: Array) -> list[Feature]:
        return by_column(np.exp(parameters))

    def shared_in_data_units(self, shared: dict[str, Any]) -> dict[str, Any]:
        shown = {name: x for name, x in shared.items() if name == "shape"}
        if "size" in shared:
            shape = shared["shape"][..., None] if shown else self.shape
            shown["rate"] = self.rate * shape / shared["size"][..., None]
        return shown
