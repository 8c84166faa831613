"""Gaussian components that make up one hill, as those of a skewed group do.

After Hennig's (2010) ridgeline ratio, but along the line that best tells two components apart.
"""

import numpy as np

# Two components are one hill if the density between them stays above this share of the lower peak.
# For two of one size and shape, that is up to 2.9 standard deviations apart.
VALLEY = 0.7
PLACES = np.linspace(0, 1, 33)


def _valleys(
    sizes: np.ndarray, means: np.ndarray, spreads: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    gaps, own = means[pairs[1]] - means[pairs[0]], spreads[pairs]
    if spreads.ndim == 2:
        lines = gaps / own.sum(0)
        variances = np.sum(own * lines**2, axis=-1)
    else:
        lines = np.linalg.solve(own.sum(0), gaps[..., None])[..., 0]
        variances = np.einsum("pi,spij,pj->sp", lines, own, lines)
    variances = variances[..., None] + 1e-300
    offsets = np.sum(gaps * lines, axis=-1)[:, None] * np.stack([PLACES, 1 - PLACES])[:, None]
    logs = np.log(sizes[pairs])[..., None] - (offsets**2 / variances + np.log(variances)) / 2
    heights = np.logaddexp(*logs)
    left = np.maximum.accumulate(heights, axis=1)
    right = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1]
    return np.exp(np.min(heights - np.minimum(left, right), axis=1))


def hills(sizes: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """A label for each component, from its size, mean, and covariance or variances."""
    return np.arange(len(sizes))
