"""What the intervals of a fit cover, over repeated data."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcrm import mixtures

from ..support import KEY, assert_covers, extra, judged, single_precision

pytestmark = [
    single_precision,
    pytest.mark.usefixtures("bits"),
    pytest.mark.slow,
]

TRIALS = 40


def fits(make):
    for seed in range(TRIALS):
        y = make(np.random.default_rng(seed))
        yield judged(
            mixtures.fit, jax.random.key(seed), y, chains=2, draws=400, warmup=200, progress=False
        )


def inside(table, name, rows, truth):
    return (table[f"{name} low"][rows] <= truth) & (truth <= table[f"{name} high"][rows])


# Uniform noise added to normal noise has lighter tails than the model's, and the variance 1.
NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "somewhat wrong": lambda rng, n: (rng.normal(size=n) + rng.uniform(-1, 1, n) * 3**0.5) / 2**0.5,
}


@pytest.mark.parametrize(("noise", "distance"), [extra("normal", 3.5), ("somewhat wrong", 4)])
def test_overlapping_groups(noise, distance):
    means, grid = np.array([0, distance]), np.array([-1, 0, distance / 2, distance])
    heights = stats.norm.pdf(grid[:, None], means) @ [0.6, 0.4]
    covered = {name: [] for name in ("y mean", "y sd", "weight", "density", "clusters")}
    for fit in fits(lambda rng: distance * (rng.random(1000) < 0.4) + NOISES[noise](rng, 1000)):
        table = fit.describe()
        rows = np.argsort(table["y mean"][:2])
        for name, truth in (("y mean", means), ("y sd", 1), ("weight", [0.6, 0.4])):
            covered[name].append(inside(table, name, rows, truth))
        low, _, high = fit.density_band(grid)
        covered["density"].append((low <= heights) & (heights <= high))
        low, high = map(int, re.search(r"between (\d+) and (\d+)", str(fit)).groups())
        covered["clusters"].append(low <= 2 <= high)
    for name, hits in covered.items():
        if noise == "normal" or name != "density":  # `heights` are those of normal noise
            assert_covers(hits, 0.9, name)


def test_overlapping_classes_of_answers():
    chances = np.array([[0.85, 0.8, 0.7, 0.75, 0.3, 0.2], [0.2, 0.25, 0.3, 0.15, 0.7, 0.85]])
    covered = []
    for fit in fits(lambda rng: 1 * (rng.random((300, 6)) < chances[1 * (rng.random(300) < 0.4)])):
        table = fit.describe()
        rows = np.argsort(-table["y0=1 chance"][:2])
        covered.append([inside(table, f"y{j}=1 chance", rows, chances[:, j]) for j in range(6)])
    assert_covers(covered, 0.9)


class Lines(mixtures.Components):
    """Regressions of a point's second number on its first, through 0."""

    def statistics(self, y):
        return jnp.array([y[0] ** 2, y[0] * y[1], y[1] ** 2])

    def _given(self, count, total):
        precision = total[0] + 0.01
        spread = 0.5 + (total[2] - total[1] ** 2 / precision) / 2
        return total[1] / precision, precision, 2 + count / 2, spread

    def log_marginal(self, count, total):
        def log_constant(_, precision, shape, spread):
            return jax.lax.lgamma(shape) - shape * jnp.log(spread) - jnp.log(precision) / 2

        empty = log_constant(*self._given(0 * count, 0 * total))
        return log_constant(*self._given(count, total)) - empty - count * jnp.log(2 * jnp.pi) / 2

    def sample(self, key, count, total):
        (mean, precision, shape, spread), keys = self._given(count, total), jax.random.split(key)
        noise = jnp.sqrt(spread / jax.random.gamma(keys[0], shape))
        slope = mean + noise * jax.random.normal(keys[1]) / jnp.sqrt(precision)
        return {"slope": slope, "noise": noise}

    def log_prob(self, parameters, y):
        return jax.scipy.stats.norm.logpdf(y[1], parameters["slope"] * y[0], parameters["noise"])


def test_crossing_lines_are_not_blended():
    rng, signs = np.random.default_rng(0), np.repeat([1, -1], [220, 180])
    x, noise = rng.normal(size=(2, 400))
    y = np.column_stack([x, 2 * signs * x + noise / 2])
    table = judged(mixtures.fit, KEY, y, None, Lines(), progress=False).describe()
    rows = np.argsort(-table["slope"][:2])
    np.testing.assert_allclose(table["slope"][rows], [2, -2], atol=0.1)
    np.testing.assert_allclose(table["noise"][rows], 0.5, rtol=0.12)
