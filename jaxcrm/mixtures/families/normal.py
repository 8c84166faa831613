"""What full and diagonal Gaussian components have in common.

A total is a cluster's mean and its sum of squares about that mean, so float32 loses nothing to a
large offset. A point with a `blur` has the mean log density of the values that round to it. That
keeps the components conjugate, with a rounding error's variance added to each point's square.
"""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, LogNormal
from scipy.linalg import solve_triangular

from ...arguments.checks import is_traced
from ...arguments.containers.table import Table
from ...numerics.points import group_sums
from ...numerics.special import log_short_rising
from .base import Components, with_fields
from .features import Feature, by_column
from .gaps import from_neighbours
from .joining import join_pieces
from .normal_coordinates import NormalCoordinates, squares_of
from .rounding import without_heaps
from .units import Units


class Normal(Components):
    """What both normal families share. The prior is in the coordinates of `units`, and `blur` in
    those before their basis.

    df is the dimension plus `excess`. A learned `scale` is per degree of freedom, so that it is
    a typical covariance, which a change of df leaves alone.
    """

    units: Units
    mean: Any
    strength: Any
    excess: Any
    scale: Any
    blur: Any
    learned: tuple[str, ...] = eqx.field(static=True)
    vectorized = True
    # The shape and rate of a learned strength's gamma prior. Groups any distance apart cost it
    # only the log of that distance.
    STRENGTH_PRIOR: ClassVar[tuple[float, float]] = (0.5, 1.0)

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The dimension of each Wishart law."""

    @abc.abstractmethod
    def _square(self, weight: Array | float, gaps: Array) -> Array: ...

    @abc.abstractmethod
    def _sums_of_squares(self, gaps: Array, labels: Array, slots: int) -> Array: ...

    @abc.abstractmethod
    def _rounding_variance(self) -> Array | float:
        """What the blur adds to each point's square."""

    @abc.abstractmethod
    def _moments(self, parameters: Any) -> tuple[Array, Array]:
        """Each slot's mean and covariance, for the standardized columns."""

    @abc.abstractmethod
    def _maps(self, parameters: Any) -> Array:
        """The parameters, as `NormalCoordinates` has them."""

    @abc.abstractmethod
    def _from_maps(self, maps: Array) -> Any: ...

    def coordinates(self) -> NormalCoordinates:
        mean = self.mean.reshape(-1, self.dimension)
        prior = squares_of(mean, self.strength, self.prior_scale)
        rounding = squares_of(mean, 0.0, self._rounding_variance() + jnp.zeros_like(self.scale))
        return NormalCoordinates(prior, rounding, self.df, self._maps, self._from_maps)

    @property
    def df(self) -> Array:
        return self.dimension + self.excess

    @property
    def prior_scale(self) -> Array:
        return self.scale * (self.df if "scale" in self.learned else 1)

    def shared_fields(self) -> tuple[str, ...]:
        return self.learned

    def shared_priors(self) -> dict[str, Distribution]:
        prior = LogNormal(math.log(2 * self.dimension + 2), 1.5)
        return {"excess": prior} if "excess" in self.learned else {}

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        return self.units.encode(table.rows)

    def training_points(self, table: Table) -> np.ndarray:
        y = self.units._replace(basis=None).encode(table.rows)[0]
        y[np.isnan(table.rows)[:, self.units.kept]] = np.nan
        if self.blur is not None:
            y = without_heaps(y, np.sqrt(12 * self.blur))
        y, basis = from_neighbours(y), self.units.basis
        return y if basis is None else solve_triangular(basis, y.T, lower=True, overwrite_b=True).T

    def decode_points(self, y: np.ndarray) -> np.ndarray:
        return self.units.decode(y)

    def encode_gaps(self, table: Table) -> Any:
        return np.isnan(table.rows)[:, self.units.kept]

    def features(self, parameters: Any) -> list[Feature]:
        means, widths = self._means_and_widths(jax.tree.map(np.float64, parameters))
        whole = np.zeros((len(means), len(self.units.spread)))
        whole[:, self.units.kept] = widths
        return by_column(self.units.decode(means), whole * self.units.spread)

    @abc.abstractmethod
    def _means_and_widths(self, parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy: each slot's encoded mean, and its width in each standardized column."""

    def for_new_points(self) -> Self:
        return with_fields(self, {"blur": None})

    def joined(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if not self._blurred:
            return labels
        if self.units.basis is None:
            return join_pieces(y, labels, self.blur)
        root = solve_triangular(self.units.basis, np.diag(np.sqrt(self.blur)), lower=True)
        return join_pieces(y, labels, root @ root.T)

    def one_peak_columns(self) -> tuple[int, ...]:
        return tuple(self.units.kept.tolist()) if self._blurred else ()

    def statistics(self, y: Array) -> tuple[Array, Array]:
        return y, self._square(0.0, y)

    def cluster_totals(self, y: Array, labels: Array, counts: Array) -> tuple[Array, Array]:
        means = group_sums(y, labels, len(counts)) / jnp.maximum(counts, 1)[:, None]
        rows = jnp.minimum(labels, len(counts) - 1)
        gaps = y - means.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return means, self._sums_of_squares(gaps, labels, len(counts))

    def pool_totals(self, counts: Array, totals: Any, other_counts: Array, others: Any) -> Any:
        share = other_counts / (counts + other_counts + 1e-30)
        gaps = others[0] - totals[0]
        squares = totals[1] + others[1] + self._square(counts * share, gaps)
        return totals[0] + share[:, None] * gaps, squares

    def _posterior(self, counts: Array, totals: Any) -> tuple[Array, Array, Array, Array]:
        """Each cluster's mean, strength, df and scale: the prior pools with it like more points."""
        # Measured from the cluster's own mean, a far prior mean costs no digits.
        strength = self.strength + counts
        gaps = self.mean - totals[0]
        share = self.strength / strength
        rounding = jnp.tensordot(counts, self._rounding_variance(), 0) if self._blurred else 0
        scale = self.prior_scale + totals[1] + rounding + self._square(counts * share, gaps)
        return totals[0] + share[:, None] * gaps, strength, self.df + counts, scale

    @property
    def _blurred(self) -> bool:
        return self.blur is not None

    def _new_strength(self, log_gamma: Array, squares: Array) -> Array:
        """A draw of the strength, given the squared distances of the means from the prior's, each
        in its cluster's units."""
        if "strength" not in self.learned:
            return self.strength
        return jnp.exp(log_gamma) / (self.STRENGTH_PRIOR[1] + squares / 2)

    def _strength_shape(self, clusters: Array) -> Array:
        return self.STRENGTH_PRIOR[0] + clusters * len(self.mean) / 2

    @abc.abstractmethod
    def _log_predictive(
        self, mean: Array, strength: Array, df: Array, scale: Array, y: Array
    ) -> Array:
        """The density of each point under each of these laws of a cluster's parameters."""

    def log_prior_predictive(self, y: Array) -> Array:
        return self._log_predictive(*self._prior(), y)[0]

    def _prior(self) -> tuple[Array, Array, Array, Array]:
        """The prior, in the form of a `_posterior` with one slot."""
        return self.mean[None], self.strength[None], self.df[None], self.prior_scale[None]

    def log_proposal(self, key: Array, counts: Array, totals: Any, y: Array) -> Array:
        return self._log_predictive(*self._posterior(counts, totals), y)

    def _log_height(self, strength: Array, df: Array, log_det: Array, blurred: Array) -> Array:
        """The peak of Student's density, given the log determinants of a scale without and with
        the rounding variance of one more point."""
        size = self.dimension
        constant = log_short_rising((df - size + 1) / 2, size / 2)
        constant -= size / 2 * jnp.log(np.pi * (1 + 1 / strength))
        return constant + (df * (log_det - blurred) - blurred) / 2

    def in_data_units(self, parameters: Any) -> dict[str, Any]:
        (means, covariances) = self._moments(parameters)
        (parts, spread, kept, _) = self.units
        slots, size = len(means), len(spread)
        offsets = spread * jnp.zeros((slots, size)).at[:, kept].set(means)
        whole = jnp.tile(jnp.eye(size), (slots, 1, 1)).at[:, kept[:, None], kept].set(covariances)
        if is_traced(parts, offsets) or offsets.dtype == np.float64:
            means = jnp.sum(parts, axis=0) + offsets
        else:  # NumPy's float64 keeps the differences between means that are far from 0
            means = self.units.centre + np.asarray(offsets)
        return {"mean": means, "covariance": whole * jnp.outer(spread, spread)}

    def shared_in_data_units(self, shared: dict[str, Any]) -> dict[str, Any]:
        (_, spread, kept, basis), shown = self.units, {}
        if "mean" in shared:
            mean = shared["mean"] if basis is None else shared["mean"] @ basis.T
            shown["mean"] = np.tile(self.units.centre, (*mean.shape[:-1], 1))
            shown["mean"][..., kept] += spread[kept] * mean
        if "strength" in shared:
            shown["strength"] = shared["strength"]
        if "excess" in shared:
            shown["df"] = self.dimension + shared["excess"]
        if "scale" in shared:
            typical = shared["scale"]
            variances = typical if basis is None else np.sum((basis @ typical) * basis, axis=-1)
            shown["width"] = np.zeros((*variances.shape[:-1], len(spread)))
            shown["width"][..., kept] = spread[kept] * np.sqrt(variances)
        return shown
