"""The law of a cell that holds a count."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments.checks import scalar
from ..arguments.conditions import Condition, require
from ..for_fits import Process
from ..numerics import polynomials
from ..numerics.elementary import log1p
from ..reporting.caller import warn
from ..tables.matrices import Matrix
from .gamma.cells import POISSON, GammaCells, gap
from .gamma.model import GammaModel

# No factor model is right to much under 3% in a cell. Below that, deep rows would ask for factors
# that only mend the last digits.
LEAST_DISPERSION, MOST_DISPERSION = 1e-3, 100.0


def _stirling_error(x: Array) -> Array:
    """log Γ(x) minus Stirling's formula, to 3e-4, by its series at x + 1."""
    step = 1 / (x + 1)
    series = step * (1 / 12 - step**2 * (1 / 360 - step**2 / 1260))
    return series + (x + 0.5) * log1p(1 / x) - 1


class Counts(GammaCells):
    """Negative binomial cells, whose variance is mean + dispersion · mean².

    Args:
        dispersion: 0 for Poisson noise. If it is left out, each column learns its own, which is at
            least 0.001. Columns that are alike share one.
    """

    dispersion: Any
    _whole = True
    # A row's total is what sets its depth, so the prior must leave the size free.
    _size_spread = 2.0

    def __init__(self, dispersion: float | None = None) -> None:
        given = dispersion is not None
        self.dispersion = scalar("dispersion", dispersion, "it is fixed") if given else None

    def _conditions(self) -> Iterator[Condition]:
        if (x := self.dispersion) is not None:
            yield require("dispersion", x, (x >= 0) & (x < np.inf), "finite and at least 0")

    def _check(self, argument: str, matrix: Matrix) -> None:
        matrix.require(argument, ~(matrix.entries < 0), "a count of at least 0")
        if np.any(matrix.entries % 1 > 0):
            warn(
                f"{argument} has fractions, which are fitted as they are. The noise of a count "
                "follows from its size, so pass raw counts, not ones that were divided by a depth "
                "or logged."
            )

    def _model(
        self, data: Matrix, process: Process, known: Matrix | None, discover: bool
    ) -> tuple[GammaModel, np.ndarray]:
        rows = np.flatnonzero(totals := (filled := data.filled).sum(1))
        base = (1 / totals[rows]) @ filled[rows] / len(rows)
        model = GammaModel.of(self, data, process, known, discover, base)
        model = model._replace(base=(model.base + 0.1 / len(model.base)) / 1.1)
        seen = 1 - data.gaps @ np.bincount(model.columns, model.base, data.width)
        return model._replace(depth=float(np.median(totals[rows] / seen[rows]))), rows

    def _noise_range(self, searching: bool) -> tuple[float, float]:
        if self.dispersion is None:
            return LEAST_DISPERSION, MOST_DISPERSION
        return (max(self.dispersion, LEAST_DISPERSION if searching else POISSON),) * 2

    def _learned(self, noise: np.ndarray) -> dict[str, Any]:
        usual = np.median(noise) if self.dispersion is None else self.dispersion
        return {"dispersion": float(usual)}

    @staticmethod
    def _depths(y: np.ndarray, model: Any) -> np.ndarray:
        """Each row's total, with an allowance for its gaps."""
        seen = ~np.isnan(y) @ model.base
        return np.nansum(y, axis=1) / np.where(seen > 0, seen, np.nan)

    @staticmethod
    def _log_ratio(y: Array, mean: Array, noise: Array) -> Array:
        """The log likelihood minus its value at mean = y. The difference keeps its digits."""
        spread, wider = 1 + noise * mean, 1 + noise * y
        failures = polynomials.log(wider / spread, noise * (y - mean) / spread)
        ratio = (y + 1e-20) / mean * spread / wider
        successes = polynomials.log(ratio, (y - mean) / (mean * wider))
        return failures / noise - y * successes

    @staticmethod
    def _log_saturated(y: Array, noise: Array) -> Array:
        """The log likelihood at mean = y, minus that of Poisson noise."""
        size = 1 / noise
        return _stirling_error(y + size) - _stirling_error(size) - log1p(noise * y) / 2

    @staticmethod
    def _slope(y: Array, mean: Array, noise: Array) -> Array:
        return (y - mean) / (1 + noise * mean)

    @staticmethod
    def _loss(y: Array, mean: Array, spread: Array, noise: Array) -> Array:
        return y * gap(spread) / (1 + noise * mean)

    @staticmethod
    def _forces(y: Array, mean: Array, spread: Array, noise: Array) -> tuple[Array, Array, Array]:
        damping = 1 / (1 + noise * mean)
        cost = y * damping * (2 - 36 / (6 + spread) ** 2)
        added = spread * cost - y * damping * (1 - damping) * gap(spread)
        return added, cost, damping * jnp.maximum((1 + noise * y) * damping, 1)

    @staticmethod
    def _moments(mean: np.ndarray, spread: Any, noise: Any) -> tuple[Any, Any, Any]:
        return mean, 1.0, mean + noise * mean * mean
