"""The law of a cell that is 0 or 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..for_fits import Process
from ..numerics.elementary import expm1, log1mexp, log1p
from ..tables.matrices import Matrix
from .gamma.cells import GammaCells, gap
from .gamma.model import GammaModel

# From this mean on, a Poisson count is as good as never 0.
SURE = 30.0


def _hidden(mean: Array) -> Array:
    """A Poisson count's mean given that it is not 0, less its plain mean."""
    mean = jnp.clip(mean, 1e-10, SURE)
    return mean / expm1(mean)


class Binary(GammaCells):
    """Cells that are 1 where a hidden Poisson count is not 0 (Zhou 2015). The factors and the usage
    are those of the counts, so a 1 has the chance 1 − exp(−usage @ factors)."""

    # All the rows have one depth, and the shares alone say how much a row has.
    _size_spread = 1e-3

    def _mean(self, total: np.ndarray) -> np.ndarray:
        return -np.expm1(-total)

    def _check(self, argument: str, matrix: Matrix) -> None:
        matrix.require(argument, (matrix.entries == 1) | np.isnan(matrix.entries), "0 or 1")

    def _model(
        self, data: Matrix, process: Process, known: Matrix | None, discover: bool
    ) -> tuple[GammaModel, np.ndarray]:
        ones = data.filled.sum(0)
        seen = data.cells.shape[0] - data.gaps.sum(0)
        rates = -np.log1p(-(ones + 0.5) / (seen + 1))
        model = GammaModel.of(self, data, process, known, discover, rates / rates.sum())
        return model._replace(depth=float(rates.sum())), np.arange(data.cells.shape[0])

    @staticmethod
    def _depths(y: np.ndarray, model: Any) -> np.ndarray:
        return np.full(len(y), model.depth)

    @staticmethod
    def _log_ratio(y: Array, mean: Array, noise: Array) -> Array:
        return jnp.where(y > 0, log1mexp(-mean), -mean)

    @staticmethod
    def _slope(y: Array, mean: Array, noise: Array) -> Array:
        return jnp.where(y > 0, _hidden(mean), -mean)

    @staticmethod
    def _loss(y: Array, mean: Array, spread: Array, noise: Array) -> Array:
        """What the spread adds to the expected log density. The chance of a 1 is exact, and its own
        spread is taken to follow from its slope."""
        mean, spread = jnp.maximum(mean, 1e-10), spread + 1e-10
        hazard = log1p(mean * spread) / spread
        return y * (log1mexp(-hazard) - log1mexp(-mean) + gap(spread) * _hidden(hazard) ** 2)

    @staticmethod
    def _forces(y: Array, mean: Array, spread: Array, noise: Array) -> tuple[Array, Array, Array]:
        # In float32, the slope in a smaller spread would be lost to rounding.
        spread = jnp.maximum(spread, 1e-3)
        slopes = jax.grad(lambda *x: jnp.sum(Binary._loss(y, x[0], x[1], noise)), (0, 1))
        by_mean, by_spread = slopes(mean, spread)
        cost = jnp.maximum(-2 * by_spread, 0.0)
        return mean * by_mean + spread * cost, cost, 1 / (1 + y * mean)

    @staticmethod
    def _moments(mean: np.ndarray, spread: Any, noise: Any) -> tuple[Any, Any, Any]:
        spread = spread + 1e-12
        chance = -np.expm1(-np.minimum(np.log1p(mean * spread) / spread, SURE))
        return chance, 1 - chance, chance * (1 - chance)
