"""The law of a cell that holds a count."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array
from scipy.special import gammaln, xlogy

from ..backend.elementary import log_near
from ..inputs.arguments import scalar
from ..inputs.caller import warn
from ..inputs.checked import Checked, Condition, require
from ..inputs.matrices import Matrix

# No factor model is right to much under 3% in a cell. Below that, deep rows would ask for factors
# that only mend the last digits.
LEAST_DISPERSION, FIRST_DISPERSION, MOST_DISPERSION = 1e-3, 0.3, 100.0
# This is Poisson noise to the accuracy of a fit.
POISSON = 1e-9


class Counts(Checked):
    """Negative binomial cells, whose variance is mean + dispersion · mean².

    Args:
        dispersion: 0 for Poisson noise. If it is left out, it is learned, and is at least 0.001.
    """

    dispersion: Any

    def __init__(self, dispersion: float | None = None) -> None:
        given = dispersion is not None
        self.dispersion = scalar("dispersion", dispersion, "it is fixed") if given else None

    def _conditions(self) -> Iterator[Condition]:
        if (x := self.dispersion) is not None:
            yield require("dispersion", x, (x >= 0) & (x < np.inf), "finite and at least 0")

    def _noise_range(self, searching: bool) -> tuple[float, float]:
        """The dispersions that a fit may have."""
        if self.dispersion is None:
            return LEAST_DISPERSION, MOST_DISPERSION
        return (max(self.dispersion, LEAST_DISPERSION if searching else POISSON),) * 2


def check_counts(argument: str, matrix: Matrix) -> None:
    matrix.require(argument, ~(matrix.entries < 0), "a count of at least 0")
    if np.any(matrix.entries % 1 > 0):
        warn(
            f"{argument} has fractions, which are fitted as they are. The noise of a count follows "
            "from its size, so pass raw counts, not ones that were divided by a depth or logged."
        )


def variance(mean: Any, noise: Any) -> Any:
    return mean + noise * mean * mean


def log_ratio(y: Array, mean: Array, noise: Array) -> Array:
    """The log density at this mean, less that at the mean y. Its terms are small where y fits."""
    spread, wider = 1 + noise * mean, 1 + noise * y
    failures = log_near(wider / spread, noise * (y - mean) / spread)
    successes = log_near((y + 1e-20) / mean * spread / wider, (y - mean) / (mean * wider))
    return failures / noise - y * successes


def slope(y: Array, mean: Array, noise: Array) -> Array:
    """Of the log density, in the log of the mean."""
    return (y - mean) / (1 + noise * mean)


def log_saturated(values: np.ndarray, times: np.ndarray, noise: float) -> float:
    """The sum of the log densities of these counts, each at its own mean."""
    size = 1 / noise
    ways = gammaln(values + size) - gammaln(size) - gammaln(values + 1)
    return float(
        times @ (ways + xlogy(values, values / (values + size)) - size * np.log1p(values * noise))
    )
