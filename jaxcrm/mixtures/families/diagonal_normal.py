"""Gaussian components with independent columns. Nothing here holds a square matrix."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import variates
from ...numerics.elementary import log, log1p
from ...numerics.gammas import QUICK_UNIFORMS, log_gamma_from
from ...numerics.points import group_sums
from ...numerics.special import HALF_LOG_TWO_PI, log_wishart_constant
from .abilities import Completion
from .base import with_fields
from .normal import Normal


class DiagonalNormal(Normal):
    """Normal clusters with independent columns. Their parameters are the means in units of the
    widths, and minus the logs of the widths.

    A learned mean is standard normal, and each column's learned scale has a gamma prior.
    """

    # That prior's shape and rate. It is nearly flat in the log, up to the column's whole variance.
    SCALE_PRIOR: ClassVar[float] = 0.25

    @property
    def dimension(self) -> int:
        return 1

    def _square(self, weight: Array | float, gaps: Array) -> Array:
        return jnp.asarray(weight)[..., None] * gaps**2

    def _sums_of_squares(self, gaps: Array, labels: Array, slots: int) -> Array:
        return group_sums(gaps**2, labels, slots)

    def _rounding_variance(self) -> Array | float:
        return self.blur if self._blurred else 0.0

    def log_marginal(self, count: Array, total: Any) -> Array:
        _, strength, df, scale = self._posterior(count, total)
        each = log_wishart_constant(df, 1) - jnp.log(strength) / 2
        return len(self.mean) * each - df / 2 * jnp.sum(log(scale / df[:, None]), axis=-1)

    def _log_predictive(
        self, mean: Array, strength: Array, df: Array, scale: Array, y: Array, gaps: Any = None
    ) -> Array:
        blurred = scale + self._rounding_variance()
        strength = strength[:, None]
        df = df[:, None]
        heights = self._log_height(strength, df, log(scale), log(blurred))
        squares = (y.T - mean[..., None]) ** 2 / (blurred * (1 + 1 / strength))[..., None]
        if gaps is not None:
            logs = heights[..., None] - (df[..., None] + 1) / 2 * log1p(squares)
            return jnp.sum(jnp.where(gaps.T, 0.0, logs), axis=1)
        return jnp.sum(heights, -1, keepdims=True) - (df + 1) / 2 * jnp.sum(log1p(squares), axis=1)

    def log_prior_of_cells(self, y: Array, gaps: Array) -> Array:
        return self._log_predictive(*self._prior(), y, gaps)[0]

    def given_cells(
        self, key: Array, parameters: Any, slots: Array, y: Array, gaps: Array
    ) -> Completion:
        offset, log_root = (x[slots] for x in parameters)
        root = jnp.exp(log_root)
        logs = jnp.where(gaps, 0.0, log_root - HALF_LOG_TWO_PI - (root * y - offset) ** 2 / 2)
        logs -= root**2 * self._rounding_variance() / 2
        noise = variates.normal_from(variates.uniform(key, y.shape))
        means, draws = (jnp.where(gaps, x / root, y) for x in (offset, offset + noise))
        return Completion(jnp.sum(logs, axis=-1), means, draws)

    def _from_noise(self, counts: Array, totals: Any, log_gammas: Array, normals: Array) -> Any:
        mean, strength, _, scale = self._posterior(counts, totals)
        log_root = (log_gammas - log(scale / 2)) / 2
        return mean * jnp.exp(log_root) + normals / jnp.sqrt(strength[:, None]), log_root

    def _noise(self, key: Array, shapes: Array) -> tuple[Array, Array]:
        """Log gamma and normal variates, a row of each for each shape."""
        uniforms = variates.uniform(key, (QUICK_UNIFORMS + 1, len(shapes), len(self.mean)))
        return log_gamma_from(uniforms[1:], shapes[:, None]), variates.normal_from(uniforms[0])

    def sample(self, key: Array, count: Array, total: Any) -> tuple[Array, Array]:
        return self._from_noise(count, total, *self._noise(key, (self.df + count) / 2))

    def resample(self, key: Array, counts: Array, totals: Any) -> tuple[dict[str, Array], Any]:
        if not self.learned:
            return {}, self.sample(key, counts, totals)
        used, clusters = counts[:, None] > 0, jnp.sum(counts > 0)
        more = [self._strength_shape(clusters), self.SCALE_PRIOR + clusters * self.df / 2]
        log_gammas, normals = self._noise(key, jnp.append((self.df + counts) / 2, jnp.stack(more)))
        noise = log_gammas[:-2], normals[:-2]
        drawn = offset, log_root = self._from_noise(counts, totals, *noise)

        root = jnp.where(used, jnp.exp(log_root), 0.0)
        offset = jnp.where(used, offset, 0.0)
        precision = jnp.sum(root**2, axis=0)
        gaps = offset - root * self.mean
        strength = self._new_strength(log_gammas[-2, 0], jnp.sum(gaps**2))
        certainty = 1 + strength * precision
        pull = strength * jnp.sum(root * offset, axis=0)
        new = {
            "strength": strength,
            "mean": pull / certainty + normals[-1] / jnp.sqrt(certainty),
            "scale": jnp.exp(log_gammas[-1]) / (self.SCALE_PRIOR + self.df / 2 * precision),
        }
        new = {name: x for name, x in new.items() if name in self.learned}
        unused = with_fields(self, new)._from_noise(counts, totals, *noise)
        return new, jax.tree.map(lambda x, z: jnp.where(used, x, z), drawn, unused)

    def log_prob(self, parameters: Any, y: Array) -> Array:
        offset, log_root = parameters
        root = jnp.exp(log_root)
        squares = jnp.sum((root[..., None] * y.T - offset[..., None]) ** 2, axis=1)
        heights = log_root - HALF_LOG_TWO_PI - root**2 * self._rounding_variance() / 2
        return jnp.sum(heights, axis=-1, keepdims=True) - squares / 2

    def _maps(self, parameters: Any) -> Array:
        return jnp.stack([-parameters[0], jnp.exp(parameters[1])], axis=-1)[:, :, None]

    def _from_maps(self, maps: Array) -> Any:
        return -maps[..., 0, 0], jnp.log(maps[..., 0, 1])

    def _moments(self, parameters: Any) -> tuple[Array, Array]:
        widths = jnp.exp(-parameters[1])
        return parameters[0] * widths, jax.vmap(jnp.diag)(widths**2)

    def _means_and_widths(self, parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        widths = np.exp(-parameters[1])
        return parameters[0] * widths, widths
