"""The counterexamples of `docs/corrections.md`, by its numbers."""

import math

import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from pytest import approx
from scipy import integrate, stats

import jaxcrm as crm

from ..support import KEY, assert_mean

RNG_SEED, DRAWS = 0, 100_000
BERNOULLI, ODDS, POISSON = crm.Bernoulli(), crm.OddsBernoulli(), crm.Poisson()


def close(value):
    return approx(value, rel=1e-2)


def heavier(representation, weight):
    return (crm.sample(KEY, representation, 80, 40_000).weights > weight).sum(-1)


def gamma_weights(mass, rate, discount=0.0):
    return np.asarray(crm.sample(KEY, crm.GammaProcess(mass, rate, discount), 80, 40_000).weights)


def test_1_beta_prime_acceptance():
    process, rng = crm.BetaPrimeProcess(1.5, 2), np.random.default_rng(RNG_SEED)
    proposals = 1 / np.expm1(rng.exponential(size=(DRAWS, 20)).cumsum(-1) / 3)
    printed = rng.random(proposals.shape) <= (1 + proposals) ** (2 - 1)
    assert np.sum(printed & (proposals > 1), -1).mean() == close(2.08)
    assert process.tail(1) == close(0.579)
    assert_mean(heavier(crm.Rejection(process), 1), float(process.tail(1)))


@pytest.mark.slow
def test_2_gamma_to_beta_prime():
    process, weights = crm.BetaPrimeProcess(1.5, 2, 0.3), gamma_weights(1.5, 1, 0.3)
    printed = weights / np.random.default_rng(RNG_SEED).gamma(2.3, size=weights.shape)
    assert np.sum(printed > 0.05, -1).mean() == close(3.45)
    assert process.tail(0.05) == close(6.90)
    assert_mean(heavier(crm.via_gamma(process), 0.05), float(process.tail(0.05)))


@pytest.mark.slow
def test_3_gamma_to_beta():
    process, weights = crm.BetaProcess(1.5, 2), gamma_weights(1.5, 1)
    printed = weights / (weights + np.random.default_rng(RNG_SEED).gamma(2, 1 / 2, weights.shape))
    assert np.sum(printed > 0.05, -1).mean() == close(4.03)
    assert process.tail(0.05) == close(6.14)
    assert_mean(heavier(crm.via_gamma(process), 0.05), float(process.tail(0.05)))


@pytest.mark.slow
def test_4_the_kernel_is_no_density():
    noise = stats.gamma(2, scale=1 / 2)
    assert integrate.quad(lambda u: noise.pdf(1 / (1 + u)) / u**2, 0.01, 1)[0] == close(55.7)
    assert integrate.quad(lambda u: noise.pdf((1 - u) / u) / u**2, 0, 1)[0] == approx(1)
    mapped = crm.via_gamma(crm.BetaProcess(1, 2), crm.Bondesson)
    assert crm.bound(mapped, BERNOULLI, 1, 20) == close(5.94e-4)
    assert close(3.01e-4) == (2 / 3) ** 20


def test_5_and_6_rejection_with_a_discount():
    c, d, k = 2 / math.pi, 0.5, 1000
    assert 2 * c * (3 * c * (1 / d - 1) / k) ** (k / (1 + d * (k - 1))) == close(4.70e-6)
    for kind, likelihood in ((crm.BetaProcess, BERNOULLI), (crm.BetaPrimeProcess, ODDS)):
        series = crm.Rejection(kind(1, 1, d))
        exact = [crm.bound(series, likelihood, 1, level) for level in (k, 10 * k)]
        assert exact[0] == close(1.62e-3)
        assert exact[1] / exact[0] == close(10 ** (1 - 1 / d))  # and not the printed 10^(-1/d)
        assert exact[0] <= crm.closed_form_bound(series, likelihood, 1, k) < 1.01 * exact[0]


def test_7_beta_prime_bondesson():
    series = crm.Bondesson(crm.BetaPrimeProcess(1, 0.5))
    assert close(2.87e-10) == (1 / 3) ** 20
    assert (
        crm.closed_form_bound(series, ODDS, 1, 20)
        >= crm.bound(series, ODDS, 1, 20)
        == close(1.50e-6)
    )


def test_8_gamma_rejection_with_a_discount():
    assert 0.5 * math.gamma(-0.5) < 0  # the printed bound takes a fractional power of this
    series = crm.Rejection(crm.GammaProcess(1, 1, 0.5))
    assert (
        crm.closed_form_bound(series, POISSON, 1, 1000)
        >= crm.bound(series, POISSON, 1, 1000)
        == close(1.27e-3)
    )


def test_9_size_biased_sign():
    assert float(mp.digamma(6) - mp.digamma(7)) == approx(-1 / 6)
    assert crm.closed_form_bound(crm.SizeBiased(crm.BetaProcess(1, 1)), BERNOULLI, 1, 5) == approx(
        1 / 6
    )


def bondesson_beta(mass):
    return crm.Bondesson(crm.BetaProcess(mass, 1))


@pytest.mark.float64
def test_10_hyperprior():
    corrected = float(mp.gamma(22) * mp.hyperu(22, 3, 1))
    prior = crm.Hyperprior(bondesson_beta, mass=dist.Gamma(1.0, 1.0))
    assert close(9.54e-7) == 0.5**20
    assert corrected == close(3.92e-3)
    assert crm.bound(prior, BERNOULLI, 1, 20) == approx(corrected, rel=1e-6)
    assert crm.closed_form_bound(prior, BERNOULLI, 1, 20) == approx(corrected, rel=1e-6)


@pytest.mark.slow
def test_11_to_13_rejection_counts():
    def rejections(process):
        return crm.expected_rejections(crm.Rejection(process))

    assert rejections(crm.GammaProcess(1, 10, 0.5)) == approx(20, rel=1e-6)
    assert close(6.32) == 10**0.5 / 0.5
    c = 5 * math.gamma(3) / (math.gamma(0.5) * math.gamma(2.5))
    assert rejections(crm.BetaProcess(5, 2, 0.5)) == approx((10 - c) / 0.5, rel=1e-6)
    assert (10 - c) / 0.5 / c == close(2.71)
    assert rejections(crm.BetaProcess(1, 2, 0.99)) == close(2.01)
    assert rejections(crm.BetaPrimeProcess(5, 2)) == approx(10, rel=1e-6)
    assert float(mp.euler + mp.digamma(2)) == approx(1)
    assert rejections(crm.GammaProcess(1, 3)) == approx(3 * np.euler_gamma, rel=1e-6)
    assert rejections(crm.BetaProcess(1, 1)) == approx(0, abs=1e-12)


def test_14_a_share_above_one():
    printed = 0.3 / (0.15 * 0.15) / 1.15
    assert 1 - (1 - printed) ** 2 == close(-111)
    rounds = crm.DecoupledBondesson(crm.GammaProcess(0.3, 1), 1)
    assert crm.closed_form_bound(rounds, crm.Categorical(), 2, 1) == 1
    assert crm.truncation_error(rounds, crm.Categorical(), 2, 1) == close(0.961)


def test_15_the_exponential_applied_twice():
    rounds = crm.DecoupledBondesson(crm.BetaPrimeProcess(5, 2), 1)
    assert -math.expm1(-25) < 1
    assert crm.bound(rounds, ODDS, 5, 1) == close(9.25)
    assert crm.closed_form_bound(rounds, ODDS, 5, 1) == approx(25)


def test_16_decoupled_is_power_law_only_at_one_xi():
    process = crm.BetaProcess(1, 2)
    power_law = crm.bound(crm.PowerLaw(process), BERNOULLI, 5, 4)
    assert crm.bound(crm.DecoupledBondesson(process, 2), BERNOULLI, 5, 4) == approx(power_law)
    assert crm.expected_atoms(crm.DecoupledBondesson(process, 1), 1) == approx(2)
    assert crm.expected_atoms(crm.PowerLaw(process), 1) == approx(1)
    with pytest.raises(ValueError, match="at least 1"):
        crm.DecoupledBondesson(crm.BetaProcess(1, 0.5))
