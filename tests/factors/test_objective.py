"""The objective and the rows' chains, against simulation, SciPy and quadrature."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcrm as crm
from benchmarks.factors import simulate
from jaxcrm import factors
from jaxcrm.factors.gamma import intervals
from jaxcrm.factors.gamma.model import GammaModel, tilt_of
from jaxcrm.factors.gamma.state import State
from jaxcrm.factors.law import LEARNED
from jaxcrm.posteriors.posterior import posterior_of_totals

from ..support import KEY, both_precisions, single_precision, slow


def problem_of(y, dispersion):
    base, tilt = np.full(y.shape[1], 1 / y.shape[1]), tilt_of(crm.GammaProcess(2, 1))
    cells, columns = factors.Counts(dispersion), np.arange(y.shape[1])
    return GammaModel(cells, tilt, columns, base, 1.0, base[None][:0], True).problem(1.0 * y)


def log_pmf(y, mean, dispersion):
    return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))


@both_precisions
@pytest.mark.parametrize("dispersion", [1e-6, 0.03, 5.0])
def test_a_cell_has_the_negative_binomial_density(dispersion, bits):
    y, mean = np.array([0, 0, 3, 1, 900, 1e8]), np.array([1e-6, 500, 2.5, 1e4, 1e-3, 1.0001e8])
    ours = np.asarray(
        factors.Counts._log_ratio(*map(jax.numpy.asarray, (y, mean)), dispersion), float
    )
    ours = ours + [factors.Counts._log_saturated(x[None], np.ones(1), dispersion) for x in y]
    np.testing.assert_allclose(ours, log_pmf(y, mean, dispersion), rtol=1e-5, atol=2e-3)


@pytest.mark.parametrize(
    ("bits", "dispersion"), [slow(64, 0.001), slow(32, 0.1)], indirect=["bits"]
)
def test_a_row_s_objective_is_its_evidence_lower_bound(dispersion, bits):
    (y, truth, usage), rng = simulate(3, 60, 2000, dispersion), np.random.default_rng(0)
    problem, depth = problem_of(y, dispersion), y.sum(1, keepdims=True)
    state = State.of(usage / depth + 0.01, truth + 1e-4, LEARNED, problem.model.base, dispersion)
    for _ in range(20):
        state = problem.round(state)
    shares, entries = (
        stats.gamma(x.shape, scale=x.mean / x.shape.astype(float)) for x in state[:2]
    )
    prior = stats.gamma(state.shares.prior_shape, scale=state.shares.prior_scale)
    logs = []
    for _ in range(2000):
        m, f = shares.rvs(random_state=rng) + 1e-300, entries.rvs(random_state=rng)
        cells = log_pmf(y, depth * m @ f.T, dispersion) - log_pmf(y, y + 1e-12, dispersion)
        logs.append(cells.sum(1) + np.sum(prior.logpdf(m) - shares.logpdf(m), axis=1))
    assert np.abs(np.mean(logs, 0) - state.by_row).mean() < 0.5
    # No row gains by a change of 5% in its shares, or by the steps that follow.
    for factor in (0.95, 1.05):
        moved = state.shares._replace(log_mean=state.shares.log_mean + np.log(factor))
        again = state._replace(shares=moved, pace=0.0)
        still = again._replace(shares=moved._replace(velocity=0 * moved.velocity))
        assert problem.round(still, moving=False, learning=False).by_row.sum() < state.by_row.sum()


@pytest.mark.slow
@single_precision
def test_the_chains_have_the_exact_posterior_of_a_row(bits):
    """Two factors that are alike, one of them under a sparse prior."""
    profiles, row = np.array([[0.4, 0.3, 0.2, 0.1], [0.25, 0.25, 0.25, 0.25]]), [66, 58, 42, 34]
    problem = problem_of(np.tile(row, (500, 1)), 0.01)
    state = State.of(np.ones((1, 2)), profiles, [0, 1], problem.model.base, 0.01)
    weights, scales = np.array([[0.1, 1.5]]), np.array([[0.5, 0.4]])
    state = state._replace(shares=state.shares._replace(prior_shape=weights, prior_scale=scales))
    found = intervals.quantiles(KEY, problem, problem.settled(state), [0.7, 0.95]).mean(0)
    grids = stats.gamma.ppf((np.arange(1500)[:, None] + 0.5) / 1500, weights, scale=scales).T
    means = 200 * (grids[0][:, None, None] * profiles[0] + grids[1][:, None] * profiles[1])
    chances = special.softmax(log_pmf(row, means, 0.01).sum(-1))
    exact = [np.interp([0.7, 0.95], chances.sum(1 - k).cumsum(), grids[k]) for k in range(2)]
    np.testing.assert_allclose(found, exact, rtol=0.04)


@pytest.mark.slow
def test_the_error_given_real_totals_lies_between_those_of_whole_ones():
    process = crm.GammaProcess(2, 1)
    real = posterior_of_totals(
        process, crm.Poisson(), np.array([40.0, 1.5]), 30.0
    ).miss_probability(3)
    high, low = (
        crm.posterior(process, crm.Poisson(), [40, x], 30).miss_probability(3) for x in (1, 2)
    )
    assert low < real < high
