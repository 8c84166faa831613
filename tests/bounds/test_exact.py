"""Exact bounds against the reference table, closed forms, mpmath and finite differences."""

import itertools
import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special

import jaxcrm as crm

from .. import oracles
from ..reference import GROUPS
from ..support import KEY, assert_mean, cases, central_differences, extra, log_uniform
from ..table import SEVEN, TABLE

pytestmark = pytest.mark.slow


def test_the_reference_table_is_whole():
    assert sum(map(len, GROUPS.values())) == 162


IN_FLOAT32 = [
    name for name in GROUPS if name.startswith("gamma") and ("poisson" in name or "levy" in name)
]
ROWS = [(name, 64) for name in GROUPS]
ROWS += [(name, 32) if name in IN_FLOAT32 else extra(name, 32) for name in GROUPS]


@pytest.mark.parametrize(("name", "bits"), ROWS, indirect=["bits"])
def test_reference_table(name, bits):
    for question, value in GROUPS[name]:
        np.testing.assert_allclose(crm.bound(*question), value, rtol=1e-6 if bits == 64 else 1e-3)


def far_settings(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        mass, a, n = (
            log_uniform(rng, 1e-3, 1e3),
            log_uniform(rng, 0.1, 10),
            log_uniform(rng, 1, 1e9),
        )
        yield mass, a, rng.choice([0, 0.3, 0.95]), round(n), round(log_uniform(rng, 1, 1e6))


def assert_log_close(value, exact):
    np.testing.assert_allclose(value, float(exact), atol=1e-6, rtol=0)


def test_far_from_the_table_against_exact_formulas():
    for mass, a, d, n, level in far_settings(60):
        gamma, c = crm.GammaProcess(mass, a), mass * a
        geometric = -level * math.log1p(1 / c)
        assert_log_close(
            crm.log_bound(crm.Bondesson(gamma), crm.Categorical(), n, level), geometric
        )
        # With so few observations, the use of an atom is linear in its weight.
        few, process = 1e-12, crm.GammaProcess(mass, a, d)
        for kind in (crm.Bondesson, crm.DecoupledBondesson):
            value = crm.log_bound(kind(gamma), crm.Poisson(), few, level)
            assert_log_close(value, math.log(few * mass) + geometric)
        e = mp.mpf(d or 1e-25)
        left = mp.loggamma(a / e + 1 + level) - mp.loggamma(a / e + 1)
        left -= mp.loggamma((a + 1) / e + level) - mp.loggamma((a + 1) / e)
        value = crm.log_bound(crm.PowerLaw(process), crm.Poisson(), few, level)
        assert_log_close(value, math.log(few * mass) + left)
        for k in (0, level):
            exact = mass * a ** (1 - e) * ((mp.mpf(a) + k + n) ** e - (mp.mpf(a) + k) ** e) / e
            assert_log_close(
                crm.log_bound(crm.SizeBiased(process), crm.Poisson(), n, k), mp.log(exact)
            )
        whole = mp.log(mass * a * ((1 + mp.mpf(n) / a) ** e - 1) / e)
        for kind in (crm.InverseLevy, crm.Thinning, crm.Rejection, crm.PowerLaw):
            assert_log_close(crm.log_bound(kind(process), crm.Poisson(), n, 0), whole)
        # At concentration 1, three series of the beta process coincide, and are geometric.
        for kind in (crm.InverseLevy, crm.Rejection, crm.Bondesson):
            value = crm.log_bound(kind(crm.BetaProcess(mass, 1)), crm.Bernoulli(), 1, level)
            assert_log_close(value, math.log(mass) - level * math.log1p(1 / mass))


def test_far_from_the_table_against_scipy():
    """The stable process, whose tail inverts exactly: B = E ω(Γ_K), with ω in closed form."""
    for mass, _, d, n, level in far_settings(25):
        d = d or 0.6

        def used_below(u, mass=mass, d=d, n=n):
            z = n * (mass / (special.gamma(1 - d) * u)) ** (1 / d)
            if z < 1e-9:
                return u * z * d / (1 - d)
            return mass * n**d * special.gammainc(1 - d, z) + u * math.expm1(-z)

        level = level + 3

        def integrand(q, level=level, used_below=used_below):
            arrival = special.gammaincinv(level, special.ndtr(q))
            return used_below(arrival) * math.exp(-q * q / 2) / math.sqrt(2 * math.pi)

        exact = integrate.quad(integrand, -12, 7, epsabs=0, epsrel=1e-8)[0]
        value = crm.log_bound(crm.StableProcess(mass, d), crm.Poisson(), n, level)
        assert_log_close(value, math.log(exact))


NORMALIZED = [name for name in TABLE if "mapped" not in name and name not in SEVEN]


@pytest.mark.parametrize(
    "name",
    cases(NORMALIZED, ["beta-InverseLevy"]),
)
def test_normalized_bounds_match_simulation(name):
    representation, level, far = TABLE[name].representation(), 3, 250
    atoms = crm.sample(KEY, representation, far, 40_000).normalize()
    kept = np.sum(atoms.weights * (atoms.levels <= level), axis=-1)
    bound, rest = (float(crm.bound(representation, crm.Categorical(), 1, k)) for k in (level, far))
    error = 4.5 * kept.std() / 200
    # The simulation lacks the mass past `far`, which can lower the dropped share by `rest` at most.
    assert -error < bound - (1 - kept.mean()) < rest + error


@pytest.mark.parametrize(
    "name",
    cases([n for n in TABLE if "-" in n and n.split("-")[1].islower()], ["beta-stable"]),
)
def test_other_plain_bounds_match_simulation(name):
    entry = TABLE[name]
    atoms = crm.sample(KEY, entry.representation(), 3, 100_000)
    whole = oracles.integral(entry.family, entry.parameters, lambda x: -math.expm1(-5 * x))
    bound = float(crm.bound(entry.representation(), crm.Poisson(), 5, 3))
    assert_mean(-np.expm1(-5 * np.asarray(atoms.weights)).sum(-1), whole - bound)


GRADIENTS = [
    f"{name}-{likelihood}"
    for name in TABLE
    for likelihood in ("Poisson", "Categorical")
    if name.split("-")[1][0].isupper()
]
QUICK_GRADIENTS = [
    f"gamma-{kind}-Poisson" for kind in ("InverseLevy", "DecoupledBondesson", "PowerLaw")
] + ["custom-InverseLevy-Poisson", "gamma-Bondesson-Categorical"]


@pytest.mark.parametrize(
    "name",
    cases(
        [
            n
            for n in GRADIENTS
            if n.rsplit("-", 1)[0] not in ("custom-Thinning", "custom-Rejection")
        ],
        QUICK_GRADIENTS,
    ),
)
def test_gradients_match_finite_differences(name):
    name, likelihood = name.rsplit("-", 1)
    entry = TABLE[name]

    def log_bound(p):
        mass, a, third, n, level = p
        process = oracles.make(entry.family, mass, a, 0.0 if "Bondesson" in name else third)
        representation = entry.build(process, *[third] * ("Decoupled" in name))
        return crm.log_bound(representation, getattr(crm, likelihood)(), n, level)

    point = np.array([1.5, 2.0, 0.4, 20.0, 7.3])
    np.testing.assert_allclose(
        jax.grad(log_bound)(point), central_differences(log_bound, point), rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("name", cases(SEVEN, ["gamma-InverseLevy"]))
def test_a_large_batch_agrees_with_single_calls(name):
    levels, n = np.arange(1.0, 101.0), np.array([[1], [1e6], [1e9]])
    process = TABLE[name].representation()
    batch = crm.bound(process, crm.Poisson(), n, levels)
    singles = [
        [crm.bound(process, crm.Poisson(), size, level) for level in levels] for size in n[:, 0]
    ]
    np.testing.assert_allclose(batch, singles, rtol=1e-6)
    coarse = crm.bound(process, crm.Poisson(), n[:2], levels)  # without 1e9, the usual rule
    np.testing.assert_allclose(coarse, singles[:2], rtol=1e-6)


@pytest.mark.parametrize("bits", [64, extra(32)], indirect=True)
def test_a_dense_sweep_of_levels_agrees_with_single_calls(bits):
    grid = itertools.product((0, 0.5), (1, 1e9), (np.arange(300), np.geomspace(0.5, 5000, 400)))
    for discount, n, levels in grid:
        question = crm.GammaProcess(1, 2, discount), crm.Poisson(), n
        singles = [crm.log_bound(*question, level) for level in levels[::7]]
        tolerance = {"atol": 1e-6} if bits == 64 else {"atol": 1e-3, "rtol": 1e-5}
        np.testing.assert_allclose(crm.log_bound(*question, levels)[::7], singles, **tolerance)


def test_errors_and_known_values():
    assert crm.bound(crm.BetaProcess(2, 1), crm.Bernoulli(), 100, 0) == pytest.approx(
        10.3748, abs=1e-4
    )
    series = crm.Bondesson(crm.GammaProcess(5, 1))
    error = crm.truncation_error(series, crm.Categorical(), 100, 30)
    assert error == pytest.approx(1 - (1 - (5 / 6) ** 30) ** 100)
    assert crm.truncation_error(series, crm.Categorical(), 100, 0) == pytest.approx(1)
    bound = crm.bound(series, crm.Poisson(), 100, 30)
    assert crm.truncation_error(series, crm.Poisson(), 100, 30) == pytest.approx(
        -math.expm1(-bound)
    )
    assert crm.bound(series, crm.Poisson(), 0, 30) == 0


class Greedy(crm.Likelihood):
    """Uses an atom of weight θ with chance about θ^0.2, so a discount above 0.2 gives B = ∞."""

    def log_prob(self, count, log_weight):
        return -jax.nn.softplus(jnp.where(count == 0, 0.2, -0.2) * log_weight)

    def sample(self, key, log_weight):
        return jax.random.bernoulli(key, jax.nn.sigmoid(0.2 * log_weight)).astype(int)


def test_a_users_likelihood_and_a_bound_that_diverges():
    exact = oracles.integral("gamma", (1, 2, 0), lambda x: 1 - (1 + x**0.2) ** -5)
    np.testing.assert_allclose(crm.bound(crm.GammaProcess(1, 2), Greedy(), 5, 0), exact, rtol=1e-6)
    with pytest.raises(ArithmeticError, match="cannot be resolved"):
        crm.bound(crm.GammaProcess(1, 2, 0.5), Greedy(), 5, 3)
    assert np.isnan(jax.jit(lambda d: crm.bound(crm.GammaProcess(1, 2, d), Greedy(), 5, 3))(0.5))
