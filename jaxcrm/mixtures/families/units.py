"""The coordinates of real columns in a fit. They change no posterior, and keep its digits."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...numerics.special import HALF_LOG_TWO_PI

# The shape of the clusters is first guessed from this many rows, evenly spaced in the data.
SAMPLED_ROWS = 1000


def some_rows(y: np.ndarray, most: int = SAMPLED_ROWS) -> np.ndarray:
    return y[:: -(-len(y) // most)]


def squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.sum(rows**2, axis=1)[:, None] - 2 * rows @ others.T + np.sum(others**2, axis=1)


def in_parts(x: np.ndarray) -> np.ndarray:
    """Three rows that sum to x, and that float32 holds exactly if x is within its range."""
    parts = []
    for _ in range(2):
        mantissa, exponent = np.frexp(x)
        parts.append(np.ldexp(np.float32(mantissa).astype(float), exponent))
        x = x - parts[-1]
    return np.stack([*parts, x])


class Units(NamedTuple):
    """The change between the data's units and the fit's. The `kept` columns of a row are centre +
    spread × (basis @ z), for the z that is fitted."""

    centre_parts: Any
    spread: Any
    kept: Any
    basis: Any = None

    @staticmethod
    def of(y: np.ndarray, kept: np.ndarray) -> "Units":
        """The units for these data. The centre is the mean of the middle rows, which a stray value
        does not move, and which obeys any linear relation among the columns."""
        rows = some_rows(y)
        spread = np.where(np.ptp(y, axis=0) > 0, y.std(0), 1.0)
        gaps = rows - (median := np.median(rows, axis=0))
        distances = np.sum((gaps / spread) ** 2, axis=1)
        middle = gaps[distances <= 4 * np.median(distances)].mean(0)
        return Units(in_parts(median + middle), spread, kept)

    @property
    def centre(self) -> np.ndarray:
        return np.asarray(self.centre_parts, float).sum(-2)

    def encode(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and what its density leaves out: the Jacobian, and the other columns. A gap is
        put at the centre."""
        z = y - self.centre
        z /= self.spread
        others = np.delete(z, self.kept, axis=1)
        left_out = np.nansum(-(others**2) / 2 - HALF_LOG_TWO_PI, -1) - np.log(self.spread).sum()
        if (gaps := np.isnan(z)).any():
            z[gaps], left_out = 0, left_out + gaps @ np.log(self.spread)
        z = z[:, self.kept] if others.size else z
        if self.basis is None:
            return z, left_out
        z = solve_triangular(self.basis, z.T, lower=True, overwrite_b=True).T
        return z, left_out - np.log(np.diag(self.basis)).sum()

    def decode(self, z: np.ndarray) -> np.ndarray:
        y = np.tile(self.centre, (len(z), 1))
        y[:, self.kept] += self.spread[self.kept] * (z if self.basis is None else z @ self.basis.T)
        return y


def local_covariance(y: np.ndarray, floor: np.ndarray, diagonal: bool) -> np.ndarray:
    """A first guess at a cluster's covariance, or its diagonal, from the gaps between near rows."""
    rows = some_rows(y)
    widths = np.maximum(np.subtract(*np.quantile(rows, [0.75, 0.25], axis=0)), np.sqrt(12 * floor))
    distances = squared_distances(rows / widths, rows / widths)
    rank = min(len(rows) - 1, 1 + len(rows) // 20)
    near = np.argpartition(distances, rank, axis=1)[:, rank]
    lengths = distances[np.arange(len(rows)), near].clip(0)
    gaps = (rows - rows[near])[lengths <= 25 * np.median(lengths)]  # not those of stray rows
    variances = np.mean(gaps**2, axis=0) / 2
    if diagonal or len(gaps) < 10 * y.shape[1]:  # too few rows to tell thin directions from chance
        return variances + floor if diagonal else np.diag(variances + floor)
    return gaps.T @ gaps / (2 * len(gaps)) + np.diag(floor + 1e-13 * variances)
