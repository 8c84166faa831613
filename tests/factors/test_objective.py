"""The search's objective, against simulation and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcrm as crm
from benchmarks.factors import simulate
from jaxcrm import factors
from jaxcrm.factors.gamma.model import GammaModel, tilt_of
from jaxcrm.factors.gamma.state import GammaState
from jaxcrm.factors.moves import LEARNED

from ..support import both_precisions, slow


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
    saturated = factors.Counts._log_saturated(*map(jax.numpy.asarray, (y, dispersion)))
    ours = ours + np.asarray(saturated, float) + stats.poisson.logpmf(y, y)
    np.testing.assert_allclose(ours, log_pmf(y, mean, dispersion), rtol=1e-5, atol=2e-3)


@pytest.mark.parametrize(
    ("bits", "dispersion"), [slow(64, 0.001), slow(32, 0.1)], indirect=["bits"]
)
def test_a_row_s_objective_is_its_evidence_lower_bound(dispersion, bits):
    (y, truth, usage), rng = simulate(3, 60, 2000, dispersion), np.random.default_rng(0)
    problem, depth = problem_of(y, dispersion), y.sum(1, keepdims=True)
    noise = np.full(y.shape[1], dispersion)
    state = GammaState.of(usage / depth + 0.01, truth + 1e-4, LEARNED, problem.sample.base, noise)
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
