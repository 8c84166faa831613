"""The Pitman-Yor process."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..arguments.checks import numbers
from ..arguments.conditions import Checked, Condition
from ..likelihoods import Categorical, Likelihood
from ..numerics.gammas import Standardized
from ..numerics.precision import real
from .base import Process, above_minus_discount, as_process, discount_range


class PitmanYor(Checked):
    """The random probability measure whose k-th stick takes a Beta(1 - d, α + kd) share.

    It stands wherever a normalized process does. It is no CRM, so it goes with `Categorical` and
    `TruncatedNCRM` alone, and `sample` gives weights that sum to 1. Truncations are ranked,
    `Exchangeable` or `Compensated`, and need α >= 0.

    Args:
        concentration: α > -d.
        discount: d in [0, 1). At 0 this is the Dirichlet process.
    """

    concentration: Array
    discount: Array
    _as_an_argument = (
        "PitmanYor is no CRM: pass it alone, or as InverseLevy(process), Exchangeable(process) or "
        "Compensated(process). A GammaProcess with the same discount has the same power law."
    )

    def __init__(self, concentration: ArrayLike, discount: ArrayLike = 0.0) -> None:
        self.concentration = numbers("concentration", concentration)
        self.discount = numbers("discount", discount)

    def _conditions(self) -> Iterator[Condition]:
        yield discount_range(self.discount)
        yield above_minus_discount(self.concentration, self.discount)

    def _partner(self) -> Likelihood:
        return Categorical()

    # Given k >= 1 clusters, the unseen atoms are those of GammaProcess(M, 1, d), with a height
    # M ~ Gamma(α / d + k, rate 1 / d) (Pitman and Yor 1997). z is its standardized logarithm.

    def _height_law(self, k: ArrayLike) -> Standardized:
        return Standardized(real(self.discount / (self.concentration + k * self.discount)))

    def _log_height(self, z: Array, k: ArrayLike) -> Array:
        return jnp.log(self.concentration + k * self.discount) + self._height_law(k).spread * z


def as_prior(value: object) -> Process | PitmanYor:
    return value if isinstance(value, PitmanYor) else as_process("process", value)


def only_categorical(likelihood: Likelihood) -> str | None:
    """Why a likelihood cannot serve a Pitman-Yor process, if it cannot."""
    if isinstance(likelihood, Categorical):
        return None
    return (
        f"likelihood must be Categorical() for PitmanYor, which is no CRM, got {likelihood!r}. For "
        "features or counts, use a BetaProcess or a GammaProcess with a discount."
    )
