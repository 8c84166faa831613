"""`LogGamma` and `LogWeibull`, against SciPy."""

import numpy as np
import pytest
from numpyro.distributions import kl_divergence
from scipy import special, stats

from jaxcrm.distributions import LogGamma, LogWeibull

from ..support import KEY, both_precisions


def log_weibull(log_mean, spread):
    return stats.gumbel_l(log_mean - special.gammaln(1 + spread), spread)


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("value", [0.01, 3.0])
def test_draws_and_densities(value, bits):
    pairs = (
        (LogGamma(value, 0.5), stats.loggamma(value, 0.5)),
        (LogWeibull(0.5, value), log_weibull(0.5, value)),
    )
    for ours, exact in pairs:
        draws = np.asarray(ours.sample(KEY, (50_000,)), float)
        assert stats.kstest(draws, exact.cdf).pvalue > 1e-3
        np.testing.assert_allclose(ours.log_prob(draws[:9]), exact.logpdf(draws[:9]), atol=1e-4)


@pytest.mark.float64
def test_their_divergence():
    guide, prior = log_weibull(-1.0, 4.0), stats.loggamma(0.1, 0.5)
    exact = guide.expect(lambda x: guide.logpdf(x) - prior.logpdf(x), lb=-200, ub=20)
    assert kl_divergence(LogWeibull(-1.0, 4.0), LogGamma(0.1, 0.5)) == pytest.approx(exact, 1e-6)
