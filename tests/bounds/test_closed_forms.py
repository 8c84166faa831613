"""Closed forms: never below the exact bound, and equal to the formulas written out in mpmath."""

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize

import jaxcrm as crm
from jaxcrm.bounds.closed_forms import FORMS

from ..support import extra, log_uniform


def random_questions(kind, family, likelihood, count):
    rng = np.random.default_rng(0)
    likelihood = likelihood(2.5) if likelihood is crm.NegativeBinomial else likelihood()
    while count:
        mass, d = log_uniform(rng, 0.01, 100), rng.choice([0, 0, 0.01, 0.3, 0.9])
        a = rng.choice([1.0, log_uniform(rng, 0.02, 50), log_uniform(rng, 0.5, 5), -d / 2])
        extra = [log_uniform(rng, 0.1, 10)] * (kind is crm.DecoupledBondesson)
        extra += [likelihood] * (
            kind is crm.SizeBiased and isinstance(likelihood, crm.NegativeBinomial)
        )
        n, level = round(log_uniform(rng, 1, 1e4)), round(log_uniform(rng, 0.4, 100))
        try:
            question = kind(family(mass, a, d), *extra), likelihood, n, level
            yield question, float(crm.closed_form_bound(*question))
        except ValueError:
            continue
        count -= 1


@pytest.mark.parametrize("key", FORMS, ids=lambda key: "-".join(part.__name__ for part in key))
@pytest.mark.float64
def test_never_below_the_exact_bound(key):
    for question, closed in random_questions(*key, count=60):
        exact = float(crm.bound(*question))
        assert closed >= exact * (1 - 1e-6), question
        if key[0] is crm.SizeBiased and key[2] is not crm.Categorical:  # these are exact
            assert closed == pytest.approx(exact, rel=1e-6)


def lambert(x):
    return mp.lambertw(x).real


def formulas(g=1.5, a=2, d=0.4, n=5, k=12):
    gamma, beta, prime = crm.GammaProcess, crm.BetaProcess, crm.BetaPrimeProcess
    poisson, bernoulli, odds, normalized = (
        crm.Poisson(),
        crm.Bernoulli(),
        crm.OddsBernoulli(),
        crm.Categorical(),
    )
    c, p, y = g * a, (1 - d) / d, g * a / d
    height = g * a ** (1 - d) / mp.gamma(1 - d)

    def sticks(a):
        return mp.fprod((a + j * d) / (a + j * d - d + 1) for j in range(1, k + 1))

    best = optimize.minimize_scalar(
        lambda r: np.log(0.8 / (r * (0.8 - r))) - k * np.log1p(r / 0.7),
        bounds=(0, 0.8),
        options={"xatol": 1e-9},
    )
    lomax = 2 * n * g * (1 + 1 / (3 * c)) / mp.expm1(k * lambert(1 / (3 * c * mp.e)))
    return [
        (crm.LomaxProcess(g, a), poisson, lomax),
        (crm.Rejection(gamma(g, a)), poisson, 2 * n * g / mp.expm1(k * lambert(1 / (3 * c)))),
        (crm.Rejection(beta(g, a)), bernoulli, 2 * n * c * mp.exp(-k * lambert(1 / (3 * c)))),
        (
            crm.Rejection(gamma(g, a, d)),
            poisson,
            n * height / (1 - d) * (height / d) ** p * mp.rf(k, -p),
        ),
        (crm.Bondesson(gamma(g, a)), poisson, n * g * (c / (1 + c)) ** k),
        (crm.Bondesson(beta(g, a), split=True), bernoulli, n * c / (a + 1) * (c / (1 + c)) ** k),
        (crm.DecoupledBondesson(prime(g, a), 1), odds, n * c / (a - 1) / 2**k),
        (crm.DecoupledBondesson(prime(g, 1), 1), odds, n * g * (1 + k / 2) / 2**k),
        (crm.DecoupledBondesson(prime(g, 0.5), 1), odds, n * g * mp.pi / 2 / 1.5**k),
        (crm.PowerLaw(gamma(g, a, d)), poisson, n * g * sticks(a)),
        (crm.PowerLaw(prime(g, a, d)), odds, n * c / (a - 1) * sticks(1)),
        (crm.DecoupledBondesson(gamma(0.8, 1), 0.7), normalized, np.exp(best.fun)),
        (
            crm.SizeBiased(gamma(g, a)),
            normalized,
            g * a ** (1 + c) * ((k + a) ** (1 - c) / c - a ** (1 - c)) / ((1 - c) * (k + a)),
        ),
        (crm.SizeBiased(gamma(0.5, a)), normalized, a * mp.log1p(k / a) / k),
        (
            crm.SizeBiased(gamma(g, a, d)),
            normalized,
            mp.exp(y) * y ** (1 - 1 / d) * mp.gammainc(1 / d, y) * (1 + k / a) ** (d - 1),
        ),
        (
            crm.SizeBiased(beta(g, a, d)),
            bernoulli,
            g / d * mp.rf(a + d, 1 - d) * (mp.rf(a + k + n, d) - mp.rf(a + k, d)),
        ),
    ]


@pytest.mark.parametrize("bits", [64, extra(32)], indirect=True)
def test_values(bits):
    for representation, likelihood, exact in formulas():
        value = crm.closed_form_bound(representation, likelihood, 5, 12)
        np.testing.assert_allclose(value, float(exact), rtol=1e-7 if bits == 64 else 1e-4)


@pytest.mark.parametrize(
    ("representation", "likelihood", "words"),
    [
        (crm.Thinning(crm.GammaProcess(1, 1)), crm.Poisson(), "no closed form"),
        (crm.LomaxProcess(1, 1, 0.5), crm.Poisson(), "discount 0"),
        (crm.PowerLaw(crm.BetaPrimeProcess(1, 1)), crm.OddsBernoulli(), "above 1"),
        (crm.SizeBiased(crm.BetaProcess(1, 1)), crm.NegativeBinomial(2), "same likelihood"),
    ],
)
def test_missing_forms_point_to_the_exact_bound(representation, likelihood, words):
    with pytest.raises(ValueError, match=f"{words}.*Use bound"):
        crm.closed_form_bound(representation, likelihood, 5, 12)
