"""The priors that mixtures learn, written from docs/formulas.md with no code from the library."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats


def uniforms(power, count):
    """Sobol's points, by coordinate."""
    return stats.qmc.Sobol(count, bits=52, seed=0).random_base2(power).T


def gamma_from(u, shape):
    return special.gammaincinv(shape, u)


def log_normal_from(u, median, spread):
    return median * np.exp(spread * special.ndtri(u))


class Shared(NamedTuple):
    """Draws of a Gaussian family's prior. `typical` is by column if the columns are independent."""

    mean: Any
    strength: Any
    df: Any
    typical: Any


def _common(u, size, dimension):
    df = dimension + log_normal_from(u[0], 2 * dimension + 2, 1.5)
    return special.ndtri(u[2 : 2 + size]).T, gamma_from(u[1], 0.5), df


def diagonal_prior(power, size, shape=0.25):
    u = uniforms(power, 2 + 2 * size)
    return Shared(*_common(u, size, 1), gamma_from(u[2 + size :].T, shape) / shape)


def full_prior(power, blur, shape=0.1):
    size, lower = len(blur), np.tril_indices(len(blur), -1)
    u = uniforms(power, 3 + 3 * size + len(lower[0]))
    for_d, for_diagonal, below = np.split(u[2 + size : -1].T, [size, 2 * size], axis=1)
    g = (size - 1 + np.geomspace(1, 100 * size, 32))[(32 * u[-1]).astype(int), None]
    bartlett = np.sqrt(2 * gamma_from(for_diagonal, (g - np.arange(size)) / 2))[..., None]
    bartlett = bartlett * np.eye(size)
    bartlett[:, *lower] = special.ndtri(below)
    root = np.sqrt(shape * blur / gamma_from(for_d, shape) / g)[..., None] * bartlett
    return Shared(*_common(u, size, size), root @ root.mT)


def _log_determinant(m):
    """Of matrices of size 1 or 2, which are on the first two axes."""
    value = m[0, 0] if len(m) == 1 else m[0, 0] * m[1, 1] - m[0, 1] ** 2
    return np.log(np.abs(value))


def _wishart_marginal(mean, strength, df, typical, y, rounding):
    n, size = y.shape
    gap, deviations = (y.mean(0) - mean).T, y - y.mean(0)
    before = df * np.moveaxis(typical, 0, -1)
    after = before + (deviations.T @ deviations + np.diag(rounding))[..., None]
    after += n * strength / (n + strength) * gap * gap[:, None]
    gammas = sum(
        special.gammaln((df + n - j) / 2) - special.gammaln((df - j) / 2) for j in range(size)
    )
    determinants = df * _log_determinant(before) - (df + n) * _log_determinant(after)
    return gammas + (determinants - size * (np.log1p(n / strength) + n * np.log(np.pi))) / 2


def gaussian_marginal(shared, y, rounding):
    """`rounding` is the sum of the variances of the rows' rounding errors, by column."""
    mean, strength, df, typical = shared
    if typical.ndim == 3:
        return _wishart_marginal(*shared, y, rounding)
    return sum(
        _wishart_marginal(mean[:, j], strength, df, typical[:, j, None], y[:, j], rounding[j])
        for j in ([column] for column in range(y.shape[1]))
    )


def restaurant(rng, count, n, concentration, discount=0.0):
    """Labels from the Pitman–Yor process, one point after another."""
    labels, sizes = np.zeros((count, n), np.int32), np.zeros((count, n))
    for i in range(n):
        chances, clusters = np.maximum(sizes - discount, 0), (sizes > 0).sum(1)
        chances[np.arange(count), clusters] = concentration + discount * clusters
        ends = (concentration + i) * rng.random((count, 1))
        labels[:, i] = np.sum(chances.cumsum(1) < ends, axis=1)
        sizes[np.arange(count), labels[:, i]] += 1
    return labels


def gaussian_data(rng, shared, labels):
    mean, strength, df, typical = shared
    (count, n), size = labels.shape, mean.shape[1]
    if typical.ndim == 2:
        squares = rng.chisquare(df[:, None, None], (count, n, size))
        roots = np.sqrt((df[:, None] * typical)[:, None] / squares)[..., None] * np.eye(size)
    else:
        squares = rng.chisquare(df[:, None, None] - np.arange(size), (count, n, size))
        bartlett = np.tril(rng.normal(size=(count, n, size, size)), -1)
        bartlett += np.sqrt(squares)[..., None] * np.eye(size)
        roots = (
            np.linalg.cholesky(df[:, None, None] * typical)[:, None] @ np.linalg.inv(bartlett).mT
        )
    own = np.arange(count)[:, None], labels
    centres = rng.normal(size=(count, n, size)) / np.sqrt(strength)[:, None, None]
    noise = centres[own] + rng.normal(size=(count, n, size))
    return mean[:, None] + (roots[own] @ noise[..., None])[..., 0]
