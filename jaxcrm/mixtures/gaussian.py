"""Gaussian components, with a normal-inverse-Wishart prior.

The sampler sees centred and scaled data, and sums squares about each cluster's own mean, so that
float32 loses nothing to a large offset.
"""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._arguments import numbers, show
from .._batching import Whole
from .._checked import Checked, Condition, positive, require
from .._tables import Table
from ..backend.fusion import once
from ..backend.points import group_sums, squared_norms
from ..backend.precision import matmul
from ..numerics import variates
from ..numerics.gammas import QUICK_UNIFORMS, log_gamma_from
from ..numerics.special import HALF_LOG_TWO_PI, log_rising
from .components import Family, rows_of

# By default a component is expected to have this share of each column's variance.
DEFAULT_VARIANCE = 0.1


class Gaussian(Checked, Whole):
    """Σ ~ InverseWishart(df, scale), and μ ~ Normal(mean, Σ / strength).

    What is left out is taken from the data. With the default scale, a constant column says nothing
    of the clusters: it gets one standard normal density about its value, which they all share.

    Args:
        mean: A number or a vector. The default is the data's mean.
        strength: The number of points that the prior of μ is worth.
        df: Above the dimension less 1. The default, the dimension plus 2, makes `scale` Σ's mean.
        scale: A positive definite matrix, its diagonal, or one number for all of that. The default
            is a tenth of each column's variance.
    """

    mean: Any
    strength: Array
    df: Any
    scale: Any
    _diagonal: ClassVar[bool] = False

    def __init__(
        self,
        mean: ArrayLike | None = None,
        strength: float = 0.05,
        df: float | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        self.mean = None if mean is None else numbers("mean", mean)
        self.strength = numbers("strength", strength)
        self.df = None if df is None else numbers("df", df)
        self.scale = None if scale is None else numbers("scale", scale)

    def _conditions(self) -> Iterator[Condition]:
        for name in ("strength", "df"):
            if (value := getattr(self, name)) is not None:
                yield positive(name, value)
                yield require(name, value, not value.shape, "a single number")
        if self.mean is not None:
            yield require("mean", self.mean, np.isfinite(self.mean), "finite")

    def _matrix(self, size: int) -> np.ndarray:
        scale = np.asarray(self.scale)
        if scale.shape in ((), (size,)):
            scale = scale * np.eye(size)
        sound = scale.shape == (size, size) and np.allclose(scale, scale.T, atol=0)
        if not (sound and np.isfinite(scale).all() and np.all(np.diag(scale) > 0)) or (
            np.linalg.eigvalsh(scale / np.sqrt(np.outer(np.diag(scale), np.diag(scale))))[0] <= 0
        ):
            raise ValueError(
                f"scale must be positive, or {size} positive numbers, or a positive definite "
                f"{size} × {size} matrix, got {show(self.scale)}."
            )
        if self._diagonal and np.any(scale != np.diag(np.diag(scale))):
            raise ValueError(f"scale must be diagonal, got {show(self.scale)}. Use Gaussian.")
        return scale

    def _for_data(self, table: Table) -> Family:
        y = rows_of(table)
        if np.shape(self.mean) not in ((), y.shape[1:]):
            raise ValueError(
                f"mean must be a number or {y.shape[1]} of them, got {show(self.mean)}."
            )
        varies = np.ptp(y, axis=0) > 0
        centre, spread = y.mean(0), np.where(varies, y.std(0), 1.0)
        kept = np.flatnonzero(varies | (self.scale is not None) | ~varies.any())
        scale = DEFAULT_VARIANCE * np.eye(len(centre))
        if self.scale is not None:
            scale = self._matrix(len(centre)) / np.outer(spread, spread)
        mean = 0 * centre if self.mean is None else (self.mean - centre) / spread
        diagonal = self._diagonal or len(kept) == 1
        size = 1 if diagonal else len(kept)
        df = np.float64(size + 2) if self.df is None else self.df
        if df <= size - 1:
            raise ValueError(f"df must be above {size - 1} in {size} dimensions, got {show(df)}.")
        scale = np.diag(scale)[kept] if diagonal else scale[np.ix_(kept, kept)]
        return (_Diagonal if diagonal else _Full)(
            centre, spread, kept, mean[kept], self.strength, df, scale
        )


class DiagonalGaussian(Gaussian):
    """Independent columns, each with the prior of a one-dimensional `Gaussian`."""

    __init__ = Gaussian.__init__  # stated for type checkers
    _diagonal = True


class _Normal(Family):
    """A total is a cluster's mean and its sum of squares about that mean."""

    # The data's units, and the columns that are clustered. The prior is in those units.
    centre: Any
    spread: Any
    kept: Any
    mean: Any
    strength: Any
    df: Any
    scale: Any

    def _encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        y = (rows_of(table) - self.centre) / self.spread
        shared = np.delete(-(y**2) / 2 - HALF_LOG_TWO_PI, self.kept, axis=1).sum(-1)
        return y[:, self.kept], shared - np.log(self.spread).sum()

    @abc.abstractmethod
    def _square(self, weight: Array | float, gaps: Array) -> Array: ...

    def _summarize(self, y: Array, labels: Array, counts: Array) -> tuple[Array, Array]:
        means = group_sums(y, labels, len(counts)) / jnp.maximum(counts, 1)[:, None]
        rows = jnp.minimum(labels, len(counts) - 1)
        gaps = once(y - means.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False))
        return means, group_sums(self._square(1.0, gaps), labels, len(counts))

    def _pool(
        self, count: Array, total: Any, other_count: Array, other: Any
    ) -> tuple[Array, Array]:
        share, gaps = other_count / (count + other_count + 1e-30), other[0] - total[0]
        return total[0] + share[:, None] * gaps, total[1] + other[1] + self._square(
            count * share, gaps
        )

    def _posterior(self, counts: Array, totals: Any) -> tuple[Array, Array, Array, Array]:
        """Each cluster's mean, strength, df and scale: the prior pools with it like more points."""
        mean, scale = self._pool(self.strength, (self.mean, self.scale), counts, totals)
        return mean, self.strength + counts, self.df + counts, scale

    def _restore(self, means: Array, covariances: Array) -> dict[str, Array]:
        size, kept = len(self.centre), self.kept
        means = jnp.zeros((len(means), size)).at[:, kept].set(means)
        whole = (
            jnp.tile(jnp.eye(size), (len(means), 1, 1)).at[:, kept[:, None], kept].set(covariances)
        )
        return {
            "mean": self.centre + self.spread * means,
            "covariance": whole * jnp.outer(self.spread, self.spread),
        }


def _log_t(size: int, df: Array, strength: Array, log_det: Array, squares: Array) -> Array:
    """The prior predictive density, given the squared distance from the mean in `scale`'s units."""
    shrink = strength / (strength + 1)
    constant = log_rising((df - size + 1) / 2, size / 2) + size / 2 * jnp.log(shrink / math.pi)
    return constant - log_det / 2 - (df + 1) / 2 * jnp.log1p(shrink * squares)


class _Diagonal(_Normal):
    """Parameters are the means in units of the widths, and minus the logs of the widths."""

    def _square(self, weight: Array | float, gaps: Array) -> Array:
        return jnp.asarray(weight)[..., None] * gaps**2

    def _log_marginals(self, counts: Array, totals: Any) -> Array:
        _, strength, df, scale = self._posterior(counts, totals)
        shared = gammaln(df / 2) - jnp.log(strength) / 2
        return jnp.sum(shared[:, None] - df[:, None] / 2 * jnp.log(scale), axis=-1)

    def _log_predictive(self, y: Array) -> Array:
        squares = (y - self.mean) ** 2 / self.scale
        return jnp.sum(_log_t(1, self.df, self.strength, jnp.log(self.scale), squares), axis=-1)

    def _draw(self, key: Array, counts: Array, totals: Any) -> tuple[Array, Array]:
        mean, strength, df, scale = self._posterior(counts, totals)
        uniforms = variates.uniform(key, (QUICK_UNIFORMS + 1, *mean.shape))
        log_precision = log_gamma_from(uniforms[1:], df[:, None] / 2) - jnp.log(scale / 2)
        offset = mean * jnp.exp(log_precision / 2) + variates.normal_from(uniforms[0]) / jnp.sqrt(
            strength[:, None]
        )
        return offset, log_precision / 2

    def _log_probs(self, parameters: Any, y: Array) -> Array:
        offset, log_root = parameters
        squares = jnp.sum((jnp.exp(log_root)[..., None] * y.T - offset[..., None]) ** 2, axis=1)
        return jnp.sum(log_root - HALF_LOG_TWO_PI, axis=-1, keepdims=True) - squares / 2

    def _describe(self, parameters: Any) -> dict[str, Array]:
        widths = jnp.exp(-parameters[1])
        return self._restore(parameters[0] * widths, jax.vmap(jnp.diag)(widths**2))


def _log_det(scale: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(scale), axis1=-2, axis2=-1)), -1)


def _inverse(lower: Array) -> Array:
    return solve_triangular(
        lower, jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape), lower=True
    )


class _Full(_Normal):
    """Parameters are a triangular W, an offset and log det W: W y - offset is standard normal."""

    def _size(self, y: Any) -> int:
        return self.scale.size

    def _square(self, weight: Array | float, gaps: Array) -> Array:
        return jnp.asarray(weight)[..., None, None] * gaps[..., None] * gaps[..., None, :]

    def _log_marginals(self, counts: Array, totals: Any) -> Array:
        (_, strength, df, scale), size = self._posterior(counts, totals), len(self.mean)
        gammas = jnp.sum(gammaln((df[:, None] - jnp.arange(size)) / 2), axis=-1)
        return gammas - (size * jnp.log(strength) + df * _log_det(scale)) / 2

    def _log_predictive(self, y: Array) -> Array:
        squares = jnp.sum(
            matmul(y - self.mean, _inverse(jnp.linalg.cholesky(self.scale)).T) ** 2, -1
        )
        return _log_t(len(self.mean), self.df, self.strength, _log_det(self.scale), squares)

    def _draw(self, key: Array, counts: Array, totals: Any) -> tuple[Array, Array, Array]:
        (mean, strength, df, scale), size = self._posterior(counts, totals), len(self.mean)
        uniforms = variates.uniform(key, (QUICK_UNIFORMS + size, *mean.shape))
        normals = jnp.moveaxis(variates.normal_from(uniforms[:size]), 0, -1)
        # Bartlett's factor, in the order that keeps W triangular. The spare diagonal moves μ.
        shapes = (df[:, None] - jnp.arange(size)[::-1]) / 2
        log_diagonal = (log_gamma_from(uniforms[size:], shapes) + math.log(2)) / 2
        bartlett = jnp.tril(normals, -1) + jnp.exp(log_diagonal)[..., None] * jnp.eye(size)
        inverse = _inverse(jnp.linalg.cholesky(scale))
        whitener = matmul(bartlett, inverse)
        noise = jnp.diagonal(normals, axis1=1, axis2=2) / jnp.sqrt(strength[:, None])
        log_det = jnp.sum(log_diagonal + jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2)), axis=-1)
        return whitener, jnp.sum(whitener * mean[:, None], axis=-1) + noise, log_det

    def _log_probs(self, parameters: Any, y: Array) -> Array:
        whitener, offset, log_det = parameters
        return (
            log_det[:, None] - y.shape[1] * HALF_LOG_TWO_PI - squared_norms(whitener, offset, y) / 2
        )

    def _describe(self, parameters: Any) -> dict[str, Array]:
        root = _inverse(parameters[0])
        return self._restore(matmul(root, parameters[1][..., None])[..., 0], matmul(root, root.mT))
