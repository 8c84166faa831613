"""The law of a cell that holds a count."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln, xlogy

from ..backend.elementary import log_near
from ..inputs.arguments import scalar
from ..inputs.caller import warn
from ..inputs.checked import Condition, require
from ..inputs.matrices import Matrix
from ..processes.base import Process
from .gamma.cells import POISSON, GammaCells, gap
from .gamma.model import GammaModel

# No factor model is right to much under 3% in a cell. Below that, deep rows would ask for factors
# that only mend the last digits.
LEAST_DISPERSION, MOST_DISPERSION = 1e-3, 100.0


class Counts(GammaCells):
    """Negative binomial cells, whose variance is mean + dispersion · mean².

    Args:
        dispersion: 0 for Poisson noise. If it is left out, it is learned, and is at least 0.001.
    """

    dispersion: Any
    _whole = True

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

    def _learned(self, noise: float) -> dict[str, Any]:
        return {"dispersion": float(noise if self.dispersion is None else self.dispersion)}

    @staticmethod
    def _depths(y: np.ndarray, model: Any) -> np.ndarray:
        """Each row's total, with an allowance for its gaps."""
        seen = ~np.isnan(y) @ model.base
        return np.nansum(y, axis=1) / np.where(seen > 0, seen, np.nan)

    @staticmethod
    def _log_ratio(y: Array, mean: Array, noise: Array) -> Array:
        """Less that at the mean y, so that its terms are small where y fits."""
        spread, wider = 1 + noise * mean, 1 + noise * y
        failures = log_near(wider / spread, noise * (y - mean) / spread)
        successes = log_near((y + 1e-20) / mean * spread / wider, (y - mean) / (mean * wider))
        return failures / noise - y * successes

    @staticmethod
    def _log_saturated(values: np.ndarray, times: np.ndarray, noise: float) -> float:
        size = 1 / noise
        ways = gammaln(values + size) - gammaln(size) - gammaln(values + 1)
        logs = ways + xlogy(values, values / (values + size)) - size * np.log1p(values * noise)
        return float(times @ logs)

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
    def _moments(mean: np.ndarray, spread: Any, noise: float) -> tuple[Any, Any, Any]:
        return mean, 1.0, mean + noise * mean * mean
