"""Real factors: their number, their values, their intervals and their gaps."""

import functools
import io
import itertools
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import jaxcrm as crm
from benchmarks.factors import pairs
from benchmarks.features import cross_validated, error_of, shapes, sparse_factors, with_hidden
from jaxcrm import factors, plotting
from jaxcrm.factors import law
from jaxcrm.factors.slab import problem
from jaxcrm.sklearn import InfiniteFactors

from ..support import KEY, assert_covers, extra, single_precision, slow

Y, TRUTH, HELD = shapes(0)
FRAME = pd.DataFrame(Y).add_prefix("pixel ")


def fit(y=FRAME, *arguments, **options):
    return factors.fit(KEY, y, *arguments, **{"level": 20, "progress": False, **options})


fitted = functools.cache(fit)


def matched(result, truth, units=1.0):
    """For each true factor: the place of ours, and ours over it. All must be found, and no more."""
    found = np.asarray(result.factors) / units
    ours, theirs, _ = pairs(np.vstack([found, -found]), truth)
    assert len(found) == len(ours) == len(truth)
    places = ours[np.argsort(theirs)] % len(found)
    return places, np.sum(found[places] * truth, 1) / np.sum(truth**2, 1)


@single_precision
def test_the_shapes(bits):
    result = fitted()
    places, ratios = matched(result, TRUTH)
    np.testing.assert_allclose(ratios, 1, atol=0.15)
    assert np.abs(result.usage().to_numpy()[:, places] - HELD).mean() < 0.03
    assert result.noise.mean() == pytest.approx(0.5, rel=0.04) and result.offset.abs().mean() < 0.12
    np.testing.assert_allclose(result.describe()["rows"].to_numpy()[places], HELD.sum(0), atol=4)
    assert result.describe()["steadiness"].min() == 1
    assert np.abs(result.presence().to_numpy()[:, places] - HELD).mean() < 0.03
    assert not hasattr(result, "dispersion")
    result.save(file := io.BytesIO())
    for again in (factors.load(file), pickle.loads(pickle.dumps(result))):
        assert str(again) == str(result)
        pd.testing.assert_frame_equal(again.usage(FRAME), result.usage(FRAME))
    np.testing.assert_array_equal(
        plotting.plot_usage(result).images[0].get_array().T, result.usage()
    )
    assert len(plotting.plot_factors(result).patches) == 4
    plt.close("all")


@pytest.mark.parametrize(
    ("bits", "few"), [(32, 10**9), slow(32, 0), slow(64, 0)], indirect=["bits"]
)
def test_rows_have_the_posterior_and_the_evidence_of_an_enumeration(bits, few, monkeypatch):
    """On the host, and compiled. Half of the cells are hidden, and the slabs have some spread."""
    stored = fitted()._stored
    monkeypatch.setattr(problem, "FEW_CELLS", few)
    old = stored.state.factors
    priors = old.priors._replace(variance=0.3 + old.priors.variance)
    state = stored.state._replace(factors=old._replace(priors=priors, variances=0 * old.variances))
    rows = stored.model.problem(np.where(np.random.default_rng(0).random(Y.shape) < 0.5, np.nan, Y))
    settled, evidence = rows._settled(state)
    exact = []
    for y, seen in zip(rows.y, rows.seen > 0, strict=True):
        logs, means, a = [], [], old.entries[seen]
        for on in map(np.array, itertools.product([False, True], repeat=4)):
            mean, variance = np.where(on, priors.mean, priors.spike)[0], on * priors.variance[0]
            errors = (y - state.offset)[seen] - a @ mean
            covariance = a * variance @ a.T + np.diag(state.noise[seen])
            chance = special.log_expit(np.where(on, 1, -1) * priors.logit).sum()
            logs.append(chance + stats.multivariate_normal.logpdf(errors, cov=covariance))
            means.append(mean + variance * (a.T @ np.linalg.solve(covariance, errors)))
        exact.append([special.logsumexp(logs), *special.softmax(logs) @ np.array(means)])
    assert np.abs(np.c_[evidence, settled.factors.uses()] - exact).mean(0).max() < 0.01


@pytest.mark.parametrize(("size", "seeds"), [slow(8, 3), extra(4, 20), extra(8, 20)])
@single_precision
def test_shapes_that_overlap(size, seeds, bits):
    right = 0
    for seed in range(seeds):
        y, truth, _ = shapes(seed, overlapping=size * (size > 4))
        found = factors.fit(jax.random.key(seed), y, progress=False).factors
        right += len(found) == len(pairs(found, truth)[0]) == size
    assert right >= 0.9 * seeds


@pytest.mark.slow
@single_precision
def test_sparse_factors_are_found_and_their_usage_is_covered(bits):
    """The noise is Student's, with 10 degrees of freedom, in half of the tables."""
    hits = []
    for seed in range(8):
        y, truth, usage, units = sparse_factors(seed, 4, 300)
        y += seed % 2 * 0.5 * units * np.random.default_rng(seed).standard_t(10, y.shape)
        places, ratios = matched(result := fit(y), truth, units)
        ends = np.sort([x[:, places] * ratios for x in result.usage_interval()], axis=0)
        inside = (ends[0] <= usage) & (usage <= ends[1])
        hits.append([inside.mean(), inside[usage != 0].mean()])
    assert_covers(np.array(hits)[:, 0], 0.9)
    assert np.min(hits) > 0.85


@pytest.mark.slow
@single_precision
def test_noise_has_no_factors_and_normal_uses_are_unsteady(bits):
    y = sparse_factors(0, 0)[0]
    result = fit(y)
    assert result.factors.shape == (0, 40) and result.usage_interval()[0].shape == (500, 0)
    np.testing.assert_allclose(result.noise, y.std(0), rtol=0.01)
    filled = result.impute(np.full((1, 40), np.nan))[0]
    np.testing.assert_allclose((filled - y.mean(0)) / y.std(0), 0, atol=0.05)
    result.save(file := io.BytesIO())
    assert str(factors.load(file)) == str(result) and "0 factors" in str(result)
    plotting.plot_usage(result).figure.canvas.draw()
    plt.close("all")
    framed = fit(pl.DataFrame(y))
    assert framed.factors.shape == (0, 40) and framed.usage().width == len(framed.describe()) == 0
    loose = fit(sparse_factors(0, 3, chance=1)[0])
    assert loose.describe()["steadiness"].tolist() == [0, 0, 0] and "not pin down" in str(loose)


@pytest.mark.slow
@single_precision
def test_known_factors_fixed_noise_and_any_process(bits):
    others = shapes(1, overlapping=30)[1]
    result = fit(Y, known=np.vstack([2 * TRUTH[:3], others]))
    assert {*result.describe()["factor"]} == {"known 1", "known 2", "known 3", "factor 1"}
    places, ratios = matched(result, TRUTH)
    np.testing.assert_allclose(ratios[:3], 2, rtol=1e-5)
    assert np.abs(result.usage()[:, places] * ratios - HELD).mean() < 0.05
    matched(fit(Y, known=np.vstack([others, TRUTH]), discover=False), TRUTH)
    result = fit(np.c_[Y, np.full(100, 3.5)], crm.GammaProcess(2, 1), factors.Real(0.5))
    matched(result, np.c_[TRUTH, np.zeros(4)])
    np.testing.assert_allclose(result.noise, [0.5] * 36 + [0])
    assert result.impute(np.full((1, 37), np.nan))[0, -1] == 3.5
    with pytest.warns(UserWarning, match="3 rows are too few"):
        fit(Y[:3])


@pytest.mark.slow
@single_precision
def test_gaps_are_filled(bits):
    hidden = np.random.default_rng(0).random(Y.shape) < 0.2
    filled = fit(gappy := FRAME.mask(hidden)).impute(gappy).to_numpy()
    assert np.array_equal(filled[~hidden], Y[~hidden])
    assert np.sqrt(np.mean((filled - HELD @ TRUTH)[hidden] ** 2)) < 0.2  # the means give 0.38
    errors = []
    for seed in range(3):
        y, x = with_hidden("wine", seed)
        errors.append([error_of(own, y, x) for own in (fit(x).impute(x), cross_validated(x)[0])])
    assert np.less(*np.mean(errors, axis=0))


@pytest.mark.exhaustive
@single_precision
def test_rows_beyond_the_sample_refine_the_factors(bits, monkeypatch):
    monkeypatch.setattr(law, "SAMPLE_CELLS", 0)
    y, truth, held = shapes(0, 12_000)
    places, _ = matched(result := fit(y), truth)
    assert np.abs(result.factors[places] - truth).mean() < 0.015  # the sample alone gives 0.025
    assert np.abs(result.usage()[:, places] - held).mean() < 0.02


@pytest.mark.slow
@single_precision
def test_the_transformer(bits):
    model = InfiniteFactors(random_state=0)
    assert np.abs(model.inverse_transform(model.fit_transform(Y)) - HELD @ TRUTH).mean() < 0.12
