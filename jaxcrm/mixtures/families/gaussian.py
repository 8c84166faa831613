"""`Gaussian` and `DiagonalGaussian`: from what a user gives, and the data, to components."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jax.typing import ArrayLike

from ...arguments.checks import numbers, show
from ...arguments.conditions import Condition, positive, require
from ...arguments.containers.table import Table
from .base import Components, Family
from .diagonal_normal import DiagonalNormal
from .full_normal import FullNormal
from .gaps import from_neighbours
from .rounding import recording_steps
from .units import Units, local_covariance


class Gaussian(Family):
    """Σ ~ InverseWishart(df, scale), and μ ~ Normal(mean, Σ / strength).

    What is given is fixed. What is left out is learned by all the clusters together, whatever the
    columns' units. With a learned scale, rounded and repeated values give no spikes, and
    `Fit.partition` joins the pieces of a skewed group. A constant column then says nothing of the
    clusters: it gets one standard normal density about its value, which they all share.

    Args:
        mean: A number or a vector.
        strength: The number of points that the prior of μ is worth. It is small if the clusters
            lie far apart.
        df: Above the dimension less 1. It is large if the clusters' covariances are alike.
        scale: A positive definite matrix, its diagonal, or one number for all of that.
    """

    mean: Any
    strength: Any
    df: Any
    scale: Any
    _diagonal: ClassVar[bool] = False

    def __init__(
        self,
        mean: ArrayLike | None = None,
        strength: float | None = None,
        df: float | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        self.mean = None if mean is None else numbers("mean", mean)
        self.strength = None if strength is None else numbers("strength", strength)
        self.df = None if df is None else numbers("df", df)
        self.scale = None if scale is None else numbers("scale", scale)

    def _conditions(self) -> Iterator[Condition]:
        for name in ("strength", "df"):
            if (value := getattr(self, name)) is not None:
                yield positive(name, value)
                yield require(name, value, not value.shape, "a single number")
        if self.mean is not None:
            yield require("mean", self.mean, np.isfinite(self.mean), "finite")

    def _given_scale(self, spread: np.ndarray, diagonal: bool) -> np.ndarray:
        """The user's scale in units of `spread`: a matrix, or if `diagonal` its diagonal."""
        scale, size = np.asarray(self.scale), len(spread)
        square = scale.shape == (size, size) and np.allclose(scale, scale.T, atol=0)
        variances = np.diag(scale) if square else scale
        sound = variances.shape in ((), (size,)) and np.isfinite(scale).all()
        if not (sound and np.all(variances > 0)) or (
            square and np.linalg.eigvalsh(scale / np.sqrt(np.outer(variances, variances)))[0] <= 0
        ):
            raise ValueError(
                f"scale must be positive, or {size} positive numbers, or a positive definite "
                f"{size} × {size} matrix, got {show(self.scale)}."
            )
        if not diagonal:
            return scale / np.outer(spread, spread) if square else np.diag(scale / spread**2)
        if square and np.count_nonzero(scale) > size:
            raise ValueError(f"scale must be diagonal, got {show(self.scale)}. Use Gaussian.")
        return variances / spread**2

    def _kept_columns(self, y: np.ndarray) -> np.ndarray:
        varies = np.nanmax(y, axis=0) > np.nanmin(y, axis=0)
        return np.flatnonzero(varies | (self.scale is not None) | ~varies.any())

    def for_table(self, table: Table) -> Components:
        return self._for_kept(table, self._kept_columns(table.rows))

    def _for_kept(self, table: Table, kept: np.ndarray) -> Components:
        gaps = np.isnan(table.rows)
        y = from_neighbours(table.rows)
        if np.shape(self.mean) not in ((), y.shape[1:]):
            raise ValueError(
                f"mean must be a number or {y.shape[1]} of them, got {show(self.mean)}."
            )
        units = Units.of(y, kept)
        diagonal = self._diagonal or len(units.kept) == 1
        size = 1 if diagonal else len(units.kept)
        if self.df is not None and self.df <= size - 1:
            raise ValueError(
                f"df must be above {size - 1} in {size} dimensions, got {show(self.df)}."
            )
        blur = None
        if self.scale is None:
            standard = units.encode(y)[0]
            known = np.where(gaps[:, kept], np.nan, standard) if gaps.any() else standard
            blur = recording_steps(known) ** 2 / 12  # the variance of a rounding error
            whole = ~gaps.any(1)  # guessed cells would hide a close relation among the columns
            enough = gaps.any() and whole.sum() >= max(10 * size, len(y) / 10)
            scale = local_covariance(standard[whole] if enough else standard, blur, diagonal)
            if not diagonal:  # in these coordinates float32 resolves the thinnest directions
                units = units._replace(basis=np.linalg.cholesky(scale))
                scale = np.eye(size)
        else:
            scale = self._given_scale(units.spread, diagonal)
            scale = scale[kept] if diagonal else scale[np.ix_(kept, kept)]
        mean = units.encode((units.centre if self.mean is None else self.mean + 0 * y[0])[None])[0]
        return (DiagonalNormal if diagonal else FullNormal)(
            units=units,
            mean=mean[0],
            # A learned prior starts weak, and so does not hide the first clusters from itself.
            strength=np.float64(1e-6) if self.strength is None else self.strength,
            excess=np.float64(2) if self.df is None else self.df - size,
            scale=scale,
            blur=blur,
            learned=tuple(
                "excess" if name == "df" else name
                for name in ("mean", "strength", "df", "scale")
                if getattr(self, name) is None
            ),
        )


class DiagonalGaussian(Gaussian):
    """Independent columns, each with the prior of a one-dimensional `Gaussian`. They share one
    `strength` and one `df`."""

    __init__ = Gaussian.__init__  # stated for type checkers
    _diagonal = True
