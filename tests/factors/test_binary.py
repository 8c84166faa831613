"""Factors of cells that are 0 or 1."""

import io

import numpy as np
import pytest
from scipy import stats

from benchmarks.factors import pairs
from jaxcrm import factors

from ..support import KEY, assert_covers, both_precisions, single_precision


@both_precisions
def test_a_cell_s_expected_log_density_against_quadrature(bits):
    mean, spread = (x.ravel() for x in np.meshgrid([1e-3, 0.3, 2, 8], [1e-4, 0.1, 0.5]))
    draws = stats.gamma.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000, 1 / spread) * mean * spread
    ours = factors.Binary._log_ratio(1.0, mean, 0) + factors.Binary._loss(1.0, mean, spread, 0)
    np.testing.assert_allclose(ours, np.log(-np.expm1(-draws)).mean(0), atol=0.02)
    chances = factors.Binary._moments(mean, spread, 0)[0]
    np.testing.assert_allclose(chances, -np.expm1(-draws).mean(0), rtol=1e-3)


def simulate(seed):
    rng = np.random.default_rng(seed)
    truth = (rng.random((3, 60)) < 0.25) + 0.01
    truth /= truth.sum(1, keepdims=True)
    usage = 25 * (rng.random((250, 3)) < 0.4) * rng.gamma(3, 1 / 3, (250, 3))
    return 1.0 * (rng.poisson(usage @ truth) > 0), truth, usage


@pytest.mark.slow
@single_precision
def test_the_factors_their_usage_and_the_gaps(bits):
    hits = []
    for seed in range(4):
        y, truth, usage = simulate(seed)
        hidden = np.random.default_rng(9).random(y.shape) < 0.1
        result = factors.fit(KEY, x := np.where(hidden, np.nan, y), level=8, progress=False)
        ours, theirs, _ = pairs(result.factors, truth)
        assert len(result.factors) == len(ours) == 3
        assert np.abs(result.impute(x) + np.expm1(-usage @ truth))[hidden].mean() < 0.07
        (low, high), usage = (x[:, ours] for x in result.usage_interval()), usage[:, theirs]
        hits.append(np.mean(((low <= usage) & (usage <= high))[usage > 0]))
    assert_covers(hits, 0.9)
    result.save(file := io.BytesIO())
    np.testing.assert_array_equal(factors.load(file).impute(x), result.impute(x))


@pytest.mark.slow
@single_precision
def test_independent_cells_have_one_factor_and_no_certainty(bits):
    rng = np.random.default_rng(0)
    y = rng.random((50, 200)) < np.append(0, rng.beta(0.5, 0.7, 199))
    result = factors.fit(KEY, y, progress=False)
    assert len(result.factors) == 1 and result.factors[0, 0] == 0
    assert 0 < result.impute(np.full((1, 200), np.nan))[0, 0] < 0.05
