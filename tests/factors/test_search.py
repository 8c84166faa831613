"""The number of factors, and what the intervals cover, on simulated counts."""

import jax
import numpy as np
import pytest

from benchmarks.factors import coverage, score, simulate, simulate_hard
from jaxcrm import factors
from jaxcrm.factors import law

from ..support import KEY, assert_covers, extra, single_precision, slow


def fit(y, **options):
    return factors.fit(KEY, y, progress=False, **options)


@pytest.mark.parametrize(
    ("size", "rows", "depth", "dispersion", "bits"),
    [
        extra(1, 120, 200, 0.2, 32),
        slow(4, 120, 1e8, 0.0, 32),
        extra(4, 120, 1e8, 0.0, 64),
        extra(6, 120, 5000, 0.5, 32),
        slow(3, 120, 60, 0.0, 32),
        extra(15, 1000, 100, 0.0, 32),
        extra(30, 600, 5000, 0.2, 32),
    ],
    indirect=["bits"],
)
def test_the_number_is_found(size, rows, depth, dispersion, bits):
    y, truth, _ = simulate(size, rows, depth, dispersion)
    result = fit(y)
    assert len(result.factors) == size and score(result.factors, truth) > 2.95


@pytest.mark.slow
@single_precision
def test_the_slots_grow(bits):
    y, truth, _ = simulate(8, 120)
    result = fit(y, level=2)
    assert score(result.factors, truth) > 2.99 and result.level == 2


@pytest.mark.slow
@single_precision
def test_intervals_cover_the_usage(bits):
    shares = []
    for seed in range(10):
        y, truth, usage = simulate(4, 120, [300, 5000][seed % 2], 0.05, seed=seed)
        result = factors.fit(jax.random.key(seed), y, level=8, progress=False)
        shares.append(coverage(result, truth, usage))
    assert_covers(shares, 0.9)
    assert 0.85 <= np.mean(shares) <= 0.96


@pytest.mark.slow
@single_precision
def test_factors_that_no_row_shows_alone_are_not_pinned(bits):
    shares = []
    for seed in range(3):
        y, truth, usage = simulate_hard(seed=seed)
        result = fit(y, level=8)
        assert result.describe()["pinned"].tolist() == [True, False, False, False]
        shares.append(coverage(result, truth, usage, least=0))
    assert "do not pin down factor 2, factor 3, factor 4" in str(result)
    assert 0.85 <= np.mean(shares) <= 0.96


@pytest.mark.slow
@single_precision
def test_columns_that_differ_in_dispersion_are_no_factors(bits):
    rng, dispersions = np.random.default_rng(0), np.geomspace(0.005, 1, 96)
    means = np.outer(rng.lognormal(8, 0.5, 120), rng.dirichlet(np.full(96, 3.0)))
    result = fit(rng.poisson(means * rng.gamma(1 / dispersions, dispersions, means.shape)))
    assert len(result.factors) == 1
    assert np.median(np.abs(np.log(result._stored.state.noise / dispersions))) < 0.2


@pytest.mark.slow
@single_precision
def test_a_catalogue_of_80_that_lacks_one(bits):
    y, truth, _ = simulate(6, 120, dispersion=0.03)
    others = np.random.default_rng(1).dirichlet(np.full(96, 0.3), 75)
    others[:5] = (others[:5] + truth[:5]) / 2
    result = fit(y, known=np.vstack([truth[:5], others]))
    assert {*result.describe()["factor"]} == {"factor 1", *(f"known {k + 1}" for k in range(5))}
    assert score(result.factors, truth) > 2.99


@pytest.mark.slow
@single_precision
def test_rows_beyond_the_sample_refine_the_factors_and_add_a_rare_one(bits, monkeypatch):
    monkeypatch.setattr(law, "SAMPLE_CELLS", 0)
    (y, truth, usage), rng = simulate(3, 20_000, 300), np.random.default_rng(1)
    rare = rng.dirichlet(np.full(96, 0.1))
    y[:8] += rng.poisson(500 * rare, (8, 96))
    result = fit(y, level=8)
    assert score(result.factors, np.vstack([truth, rare])) > 2.998
    assert result.describe()["steadiness"][-1] == 0  # no row of the first sample has it
    np.testing.assert_allclose(result.usage()[:8, -1], 500, rtol=0.2)
    np.testing.assert_allclose(np.sort(result.usage().sum(0))[1:], np.sort(usage.sum(0)), rtol=0.03)
