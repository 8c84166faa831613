"""Answers for the manual's own models that use neither a truncation nor the library."""

import numpy as np
from scipy import special, stats


def mixture_density(y: np.ndarray, points: np.ndarray, sweeps: int = 4000) -> np.ndarray:
    """By collapsed Gibbs sampling (Neal 2000): concentration 1, means Normal(20, 5), width 1."""
    rng, labels = np.random.default_rng(0), np.zeros(len(y), int)
    sizes, sums = np.zeros((2, len(y) + 1))
    sizes[0], sums[0] = len(y), y.sum()

    def terms(at: np.ndarray) -> np.ndarray:
        weights, variances = sizes.copy(), 1 / (1 / 25 + sizes)
        weights[np.argmin(sizes)] = 1  # a new cluster
        squares = (at - variances * (20 / 25 + sums)) ** 2
        return (
            weights * np.exp(-squares / (2 + 2 * variances)) / np.sqrt(2 * np.pi * (1 + variances))
        )

    heights = []
    for _ in range(sweeps):
        for index, value in enumerate(y):
            sizes[labels[index]] -= 1
            sums[labels[index]] -= value
            odds = terms(value).cumsum()
            labels[index] = np.searchsorted(odds, rng.random() * odds[-1])
            sizes[labels[index]] += 1
            sums[labels[index]] += value
        heights.append(terms(points[:, None]).sum(-1) / (len(y) + 1))
    return np.mean(heights[sweeps // 10 :], axis=0)


def graph_discount(degrees: np.ndarray, *axes: np.ndarray) -> tuple[float, float]:
    """The posterior mean and spread, on a grid of the log size, the log rate and the discount.

    exp(-total²) is an integral of exp(s²/4 - s · total) along a vertical line, and for each s the
    weights integrate out in closed form. The line goes through the saddle.
    """
    log_size, log_rate, d = (x[..., None] for x in np.meshgrid(*axes, indexing="ij", sparse=True))
    rate, power = np.exp(log_rate), degrees.sum() - len(degrees) * d
    log_height = log_size - d * log_rate
    low, high = np.zeros_like(log_height), np.full_like(log_height, 1e4)
    for _ in range(30):
        t = (low + high) / 2
        rising = t / 2 > np.exp(log_height) * (rate + t) ** (d - 1) + power / (rate + t)
        low, high = np.where(rising, low, t), np.where(rising, t, high)
    s = t + 1j * np.linspace(-8, 8, 33)
    exponent = np.exp(log_size) * ((1 + s / rate) ** d - 1) / d
    logs = s**2 / 4 - exponent - power * np.log(rate + s)
    middle = logs[..., 16:17].real
    line = middle + np.log(np.abs(np.exp(logs - middle).sum(-1, keepdims=True)))
    nodes = np.sum(special.gammaln(degrees - d) - special.gammaln(1 - d), -1, keepdims=True)
    prior = stats.norm.logpdf(log_size, 3, 1.5) + stats.norm.logpdf(log_rate, 0, 5) + np.log1p(-d)
    chances = special.softmax(line + len(degrees) * log_height + nodes + prior).sum((0, 1, 3))
    mean = chances @ axes[2]
    return mean, (chances @ (axes[2] - mean) ** 2) ** 0.5


def rankings_concentration(lists: np.ndarray, sweeps: int = 20_000) -> np.ndarray:
    """Draws under a Gamma(2, 0.1) prior, by the Gibbs sampler of Caron and Teh (2012)."""
    rng, picks = np.random.default_rng(0), np.eye(lists.max() + 1)[lists]
    left = (1 - picks.cumsum(1) + picks).reshape(lists.size, -1)
    weights, rest, draws = np.ones(left.shape[1]), 1.0, []
    for _ in range(sweeps):
        waits = rng.exponential(1 / (left @ weights + rest))
        draws.append(rng.gamma(2 + len(weights), 1 / (0.1 + np.log1p(waits.sum()))))
        weights = rng.gamma(picks.sum((0, 1)), 1 / (1 + waits @ left))
        rest = rng.gamma(draws[-1], 1 / (1 + waits.sum()))
        scale = rng.gamma(draws[-1]) / (weights.sum() + rest)  # the data say nothing of the total
        weights, rest = weights * scale, rest * scale
    return np.array(draws[sweeps // 10 :])
