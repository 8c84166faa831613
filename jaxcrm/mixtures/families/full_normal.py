"""Gaussian components with full covariances, and the Gibbs steps of the prior that they learn."""

import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ...arguments.containers.table import Table
from ...numerics import variates
from ...numerics.elementary import log1p
from ...numerics.gammas import QUICK_UNIFORMS, log_gamma_from
from ...numerics.matrices import inverse_factor, log_determinant, lower_inverse
from ...numerics.points import choose, group_squares, squared_norms
from ...numerics.precision import eps, matmul, real
from ...numerics.special import HALF_LOG_TWO_PI, log_rising, log_wishart_constant
from .abilities import Completion
from .gaps import Normals, places_of_gaps
from .normal import Normal

# The degrees of freedom of a learned scale take one of this many values.
GRID = 32


@functools.cache
def _diagonality_grid(size: int, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Each g, and the terms of the scale's log density, with D summed out, that have g alone."""
    g = size - 1 + np.geomspace(1, 100 * size, GRID)
    gammas = size * scipy.special.gammaln(shape + g / 2) - scipy.special.multigammaln(g / 2, size)
    return g, gammas - size * shape * np.log(g / 2)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _log_diagonal(matrices: Array) -> Array:
    return jnp.sum(jnp.log(jnp.diagonal(matrices, axis1=-2, axis2=-1)), axis=-1)


class FullNormal(Normal):
    """Normal clusters with a full covariance. Their parameters are a triangular W, an offset and
    log det W, where W y - offset is standard normal.

    For the standardized columns a learned mean is standard normal, and a learned scale is
    Wishart(g, D / g). g, which says how nearly diagonal it is, is uniform on a grid. D is diagonal,
    with inverse gamma entries.
    """

    # Their shape. They are nearly flat in the log, from the variance of a rounding error up.
    DIAGONAL_PRIOR: ClassVar[float] = 0.1

    @property
    def dimension(self) -> int:
        return self.mean.shape[-1]

    def _basis(self) -> Array:
        return jnp.eye(self.dimension) if self.units.basis is None else self.units.basis

    def _square(self, weight: Array | float, gaps: Array) -> Array:
        return jnp.asarray(weight)[..., None, None] * gaps[..., None] * gaps[..., None, :]

    def _sums_of_squares(self, gaps: Array, labels: Array, slots: int) -> Array:
        return group_squares(gaps, labels, slots)

    def _rounding_variance(self) -> Any:
        if not self._blurred:
            return 0.0
        root = lower_inverse(self._basis()) * jnp.sqrt(self.blur)
        return matmul(root, root.T)

    def _sturdy(self, matrices: Array) -> Array:
        """The matrices, made safely positive definite. Under a learned prior they may be singular
        to rounding."""
        if not self.learned:
            return matrices
        return matrices * (1 + 4 * eps() * math.sqrt(self.dimension) * jnp.eye(self.dimension))

    def log_marginal(self, count: Array, total: Any) -> Array:
        _, strength, df, scale = self._posterior(count, total)
        log_det = log_determinant(self._sturdy(scale / df[:, None, None]))
        constant = log_wishart_constant(df, self.dimension)
        return constant - (self.dimension * jnp.log(strength) + df * log_det) / 2

    def _log_predictive(
        self, mean: Array, strength: Array, df: Array, scale: Array, y: Array
    ) -> Array:
        scales = jnp.stack([scale, scale + self._rounding_variance()][: 1 + self._blurred])
        inverses = inverse_factor(self._sturdy(scales))
        log_dets = -2 * _log_diagonal(inverses)
        heights = self._log_height(strength, df, log_dets[0], log_dets[-1])
        squares = squared_norms(inverses[-1], _times(inverses[-1], mean), y)
        falls = log1p(squares / (1 + 1 / strength[:, None]))
        return heights[:, None] - (df[:, None] + 1) / 2 * falls

    def _uniforms(self, key: Array, rows: int) -> Array:
        size = self.dimension
        return variates.uniform(key, (QUICK_UNIFORMS + size // 2 + 1, rows, size))

    def _noise(self, uniforms: Array, shapes: Array) -> tuple[Array, Array, Array, Array]:
        """For each row of shapes, Bartlett's factor in the order that keeps W triangular, its log
        determinant, the gamma variates on its diagonal, and a normal vector."""
        size = self.dimension
        log_gammas = log_gamma_from(uniforms[:QUICK_UNIFORMS], shapes)
        normals = jnp.moveaxis(variates.normal_from(uniforms[QUICK_UNIFORMS:]), 0, 1)
        places = np.zeros((size, size), int)
        places[np.tril_indices(size, -1)] = size + np.arange(size * (size - 1) // 2)
        below = jnp.where(places > 0, normals.reshape(len(shapes), -1)[:, places], 0.0)
        log_diagonal = (log_gammas + math.log(2)) / 2
        bartlett = below + jnp.exp(log_diagonal)[..., None] * jnp.eye(size)
        return bartlett, jnp.sum(log_diagonal, axis=-1), log_gammas, normals[:, 0]

    def _shapes(self, df: Array) -> Array:
        return (df[:, None] - jnp.arange(self.dimension)[::-1]) / 2

    @staticmethod
    def _from_noise(mean: Array, strength: Array, inverse: Array, noise: Any) -> Any:
        bartlett, log_det, _, normals = noise
        whitener = matmul(bartlett, inverse)
        offset = _times(whitener, mean) + normals / jnp.sqrt(strength)[..., None]
        return whitener, offset, log_det + _log_diagonal(inverse)

    def sample(self, key: Array, count: Array, total: Any) -> tuple[Array, Array, Array]:
        mean, strength, df, scale = self._posterior(count, total)
        noise = self._noise(self._uniforms(key, len(df)), self._shapes(df))
        return self._from_noise(mean, strength, inverse_factor(self._sturdy(scale)), noise)

    def _diagonality(self, uniform: Array) -> tuple[Array, Array]:
        """A draw of g given the scale, and then the rates of the gamma laws of 1 / D."""
        basis, shape = self._basis(), self.DIAGONAL_PRIOR
        variances = jnp.sum(matmul(basis, self.scale) * basis, axis=-1)
        log_correlation = log_determinant(self._sturdy(self.scale)) + 2 * _log_diagonal(basis)
        log_correlation -= jnp.sum(jnp.log(variances))
        g, constants = map(real, _diagonality_grid(self.dimension, shape))
        floors = jnp.sum(jnp.log1p(2 * shape * self.blur / variances / g[:, None]), axis=-1)
        g = g[choose(constants + g / 2 * log_correlation - (shape + g / 2) * floors, uniform)]
        return g, shape * self.blur + g / 2 * variances

    def resample(self, key: Array, counts: Array, totals: Any) -> tuple[dict[str, Array], Any]:
        if not self.learned:
            return {}, self.sample(key, counts, totals)
        slots = len(counts)
        size = self.dimension
        basis = self._basis()
        used = counts > 0
        clusters = jnp.sum(counts > 0)
        uniforms = self._uniforms(key, slots + 3)
        g, rates = real(size), jnp.ones(size)
        if "scale" in self.learned:
            g, rates = self._diagonality(uniforms[0, -1, -1])  # the strength needs no more than one

        # Three more rows of noise serve the scale, D and the strength.
        mean, strength, df, scale = self._posterior(counts, totals)
        plain = jnp.stack([self.DIAGONAL_PRIOR + g / 2, self._strength_shape(clusters)])
        shapes = self._shapes(jnp.append(df, g + clusters * self.df))
        noise = self._noise(uniforms, jnp.vstack([shapes, plain[:, None] + jnp.zeros(size)]))
        slot_noise = [x[:slots] for x in noise]
        (bartlett, _, log_gammas, normals) = noise
        drawn = self._from_noise(mean, strength, inverse_factor(self._sturdy(scale)), slot_noise)

        # The used slots' whiteners, stacked, give the sums of their precisions in one product.
        stacked = jnp.where(used[:, None, None], drawn[0], 0.0).reshape(-1, size)
        offsets = jnp.where(used[:, None], drawn[1], 0.0).ravel()
        precision = matmul(stacked.T, stacked)
        squares = jnp.sum((offsets - _times(stacked, self.mean)) ** 2)
        new = {"strength": self._new_strength(log_gammas[-1, 0], squares)}
        priors = jnp.stack([jnp.ones(size), g * jnp.exp(log_gammas[-2]) / rates])
        weights = jnp.stack([new["strength"], self.df])[:, None, None]
        certainties = matmul(basis.T * priors[:, None], basis) + weights * precision
        of_mean, of_scale = inverse_factor(self._sturdy(certainties))
        pull = new["strength"] * jnp.sum(stacked * offsets[:, None], axis=0)
        new["mean"] = _times(of_mean.T, _times(of_mean, pull) + normals[-1])
        root = matmul(bartlett[slots], of_scale)
        new["scale"] = matmul(root.T, root)
        new = {name: x for name, x in new.items() if name in self.learned}

        prior_scale = self.df * new["scale"] if "scale" in new else self.scale
        prior = new.get("mean", self.mean), new.get("strength", self.strength)
        unused = self._from_noise(*prior, inverse_factor(self._sturdy(prior_scale)), slot_noise)
        pairs = zip(drawn, unused, strict=True)
        return new, tuple(jnp.where(used.reshape(-1, *[1] * (x.ndim - 1)), x, z) for x, z in pairs)

    def _log_heights(self, parameters: Any) -> Array:
        whitener, _, log_det = parameters
        heights = log_det - self.dimension * HALF_LOG_TWO_PI
        if self._blurred:
            heights -= jnp.sum(matmul(whitener, self._rounding_variance()) * whitener, (1, 2)) / 2
        return heights

    def log_prob(self, parameters: Any, y: Array) -> Array:
        whitener, offset, _ = parameters
        return self._log_heights(parameters)[:, None] - squared_norms(whitener, offset, y) / 2

    def _maps(self, parameters: Any) -> Array:
        return jnp.concatenate([-parameters[1][..., None], parameters[0]], axis=-1)[:, None]

    def _from_maps(self, maps: Array) -> Any:
        return maps[:, 0, :, 1:], -maps[:, 0, :, 0], _log_diagonal(maps[:, 0, :, 1:])

    def encode_gaps(self, table: Table) -> np.ndarray:
        return places_of_gaps(super().encode_gaps(table))

    def given_cells(
        self, key: Array, parameters: Any, slots: Array, y: Array, gaps: Array
    ) -> Completion:
        normals = Normals(parameters[0], parameters[1], self._log_heights(parameters))
        return normals.given_cells(key, lower_inverse(self._basis()), slots, y, gaps)

    def log_prior_of_cells(self, y: Array, gaps: Array) -> Array:
        # Student's law of some cells has the same degrees of freedom, and their part of the scale.
        mean, strength, df, scale = self._prior()
        whitener = inverse_factor(self._sturdy(scale * (1 + 1 / strength)))
        normals = Normals(whitener, _times(whitener, mean), _log_diagonal(whitener))
        slots = jnp.zeros(len(y), np.int32)
        axes = lower_inverse(self._basis())
        found = normals.project(axes, slots, y, gaps, jnp.zeros(gaps.shape))
        free = df - self.dimension + 1
        seen = self.dimension - jnp.sum(gaps < self.dimension, -1)
        heights = log_rising(free / 2, seen / 2) - seen / 2 * math.log(math.pi)
        falls = (free + seen) / 2 * log1p(found.squares)
        return heights + normals.log_heights - found.log_volume - falls

    def _moments(self, parameters: Any) -> tuple[Array, Array]:
        root = matmul(self._basis(), lower_inverse(parameters[0]))
        return _times(root, parameters[1]), matmul(root, root.mT)

    def _means_and_widths(self, parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.inv(parameters[0])
        basis = np.eye(self.dimension) if self.units.basis is None else self.units.basis
        return np.sum(root * parameters[1][:, None], -1), np.linalg.norm(basis @ root, axis=-1)
