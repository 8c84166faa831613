"""`posterior`, against the reference table, closed forms, enumeration and simulation."""

import collections
import csv
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxcrm as crm

from .. import oracles
from ..partitions import eppf, partitions, pitman_yor_eppf
from ..support import (
    KEY,
    Z,
    assert_mean,
    assert_posterior_mean,
    cases,
    central_differences,
    extra,
    single_precision,
    slow,
)

POISSON, BERNOULLI, CATEGORICAL = crm.Poisson(), crm.Bernoulli(), crm.Categorical()
with (Path(__file__).parents[1] / "data" / "posteriors.csv").open() as file:
    ROWS = list(csv.DictReader(file))


def gamma_density(log_weight, params):
    mass, rate, d = params
    log_scale = jnp.log(mass) + (1 - d) * jnp.log(rate) - jax.scipy.special.gammaln(1 - d)
    return log_scale - (1 + d) * log_weight - rate * jnp.exp(log_weight)


def custom_gamma(*params):
    return crm.CustomProcess(gamma_density, params)


class Coin(crm.Bernoulli):
    """No process knows it, so its posteriors come by quadrature."""


class Tally(crm.Likelihood):
    """Poisson counts, of which the library knows nothing but this."""

    def log_prob(self, count, log_weight):
        ways = jnp.where(count > 1, jax.scipy.special.gammaln(count + 1.0), 0.0)
        return count * log_weight - jnp.exp(log_weight) - ways

    def sample(self, key, log_weight):
        return jax.random.poisson(key, jnp.exp(log_weight))


PAIRS = {
    "gamma-poisson": (crm.GammaProcess, POISSON),
    "beta-bernoulli": (crm.BetaProcess, BERNOULLI),
    "gamma-categorical": (crm.GammaProcess, CATEGORICAL),
    "pitman_yor-categorical": (lambda _, a, d: crm.PitmanYor(a, d), CATEGORICAL),
    "gamma-poisson, by quadrature": (custom_gamma, POISSON),
    "beta-bernoulli, by quadrature": (crm.BetaProcess, Coin()),
    "gamma-categorical, by quadrature": (custom_gamma, CATEGORICAL),
}
QUICK = [("gamma-poisson", 64), ("pitman_yor-categorical", 32)]
SLOWER = [("gamma-categorical", 64)]


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        case if case in QUICK else (slow if case in SLOWER else extra)(*case)
        for case in ((name, bits) for name in PAIRS for bits in (64, 32))
    ],
    indirect=["bits"],
)
def test_reference_table(name, bits):
    (build, likelihood), tolerance = PAIRS[name], 1e-6 if bits == 64 else 1e-3
    rows = [row for row in ROWS if name.startswith(f"{row['process']}-{row['likelihood']}")]
    assert len(rows) == 6
    for row in rows:
        process = build(*(float(row[key] or 0) for key in ("mass", "shape", "discount")))
        seen = crm.posterior(
            process, likelihood, list(map(int, row["counts"].split())), int(row["n"])
        )
        assert seen.log_evidence == pytest.approx(float(row["log_evidence"]), abs=tolerance)
        if name != "gamma-categorical, by quadrature":
            assert seen.expected_new(50) == pytest.approx(float(row["expected_new"]), rel=tolerance)
        if row["level"]:
            found = seen.miss_probability(int(row["level"]))
            assert found == pytest.approx(float(row["miss_probability"]), rel=max(tolerance, 1e-5))


PRIORS = {
    "pitman-yor": crm.PitmanYor(-0.3, 0.5),
    "gamma": crm.GammaProcess(0.01, 2, 0.7),
    "stable": crm.StableProcess(3, 0.2),
    "beta": crm.BetaProcess(1.5, 0.5, 0.2),
    "lomax": crm.LomaxProcess(0.5, 2, 0.3),
}


@pytest.mark.parametrize("name", cases(list(PRIORS), ["pitman-yor", "stable"], ["gamma"]))
@pytest.mark.float64
def test_the_evidences_of_all_partitions_sum_to_one(name):
    shapes = collections.Counter(tuple(sorted(map(len, p))) for p in partitions(list(range(5))))
    logs = [crm.posterior(PRIORS[name], CATEGORICAL, sizes).log_evidence for sizes in shapes]
    assert np.exp(logs) @ list(shapes.values()) == pytest.approx(1, abs=1e-6)


MATRIX = np.array([[3, 0, 1, 0, 1], [5, 0, 0, 2, 0], [0, 0, 0, 2, 0]])


@pytest.mark.parametrize(
    ("family", "likelihood", "log_pmf"),
    [
        (
            "beta",
            crm.NegativeBinomial(2.5),
            lambda x, w: np.log(special.binom(x + 1.5, x)) + x * np.log(w) + 2.5 * np.log1p(-w),
        ),
        ("beta_prime", crm.OddsBernoulli(), lambda x, w: x * np.log(w) - np.log1p(w)),
        slow("gamma", Tally(), stats.poisson.logpmf),
        extra("stable", POISSON, stats.poisson.logpmf),
        extra("lomax", crm.OddsBernoulli(), lambda x, w: x * np.log(w) - np.log1p(w)),
    ],
    ids=["negative binomial", "odds", "custom likelihood", "stable", "lomax"],
)
@pytest.mark.float64
def test_a_matrix_against_integrals_of_the_density(family, likelihood, log_pmf):
    x, parameters = MATRIX.clip(0, likelihood.largest_count), (1.5, 2.0, 0.3)

    def integral(column, factor=lambda w: 1):
        return oracles.integral(
            family, parameters, lambda w: factor(w) * math.exp(log_pmf(column, w).sum())
        )

    def use(w, n):
        return -math.expm1(n * log_pmf(0, w)) if w > 1e-9 else -n * w * log_pmf(0, 1e-7) / 1e-7

    process = oracles.make(family, *parameters)
    seen, used = crm.posterior(process, likelihood, x), x.T[x.any(0)]
    exact = sum(math.log(integral(column)) for column in used) - integral(
        x[:0, 0], lambda w: use(w, 3)
    )
    assert seen.log_evidence == pytest.approx(exact, abs=1e-6)
    assert jax.jit(lambda x: crm.posterior(process, likelihood, x).log_evidence)(
        x
    ) == pytest.approx(exact, abs=1e-6)
    weights = np.asarray(seen.sample(KEY, 60, 40_000).weights)
    assert not weights[:, 1].any()
    means = [integral(column, math.tanh) / integral(column) for column in used]
    assert_mean(np.tanh(weights[:, [0, 2, 3, 4]]), means)
    assert_mean(
        np.sum(weights[:, 5:] > 0.05, axis=-1),
        oracles.integral(family, parameters, lambda w: 1 - use(w, 3), 0.05),
    )
    assert seen.expected_new(4) == pytest.approx(integral(x[:, 1], lambda w: use(w, 4)), rel=1e-6)


@pytest.mark.parametrize("bits", [extra(64), slow(32)], indirect=True)
def test_quadrature_holds_for_huge_totals_and_has_the_right_gradient(bits):
    totals = np.array([1, 1, 2, 30, 1e3, 3e4, 1e6, 2e7, 1e9])

    def evidence(build, p, totals):
        return crm.posterior(build(*p), POISSON, totals, 50).log_evidence

    point = np.array([40.0, 1e-3, 0.6])
    values = jax.jit(jax.vmap(lambda x: evidence(custom_gamma, point, x[None])))(totals)
    gradient = jax.grad(lambda p, x: evidence(custom_gamma, p, x[None]))
    gradients = jax.jit(jax.vmap(gradient, (None, 0)))(point, totals[:5])
    mass, rate, d = point

    def exact(mass, rate, d):
        scale = mass * rate ** (1 - d)
        used = (
            special.gammaln(totals - d) - special.gammaln(1 - d) - (totals - d) * np.log(rate + 50)
        )
        return np.log(scale) + used - scale * ((rate + 50) ** d - rate**d) / d

    np.testing.assert_allclose(values, exact(*point), rtol=1e-9 if bits == 64 else 1e-4)
    slopes = central_differences(lambda p: exact(*p)[:5], point, 1e-6).T
    np.testing.assert_allclose(gradients, slopes, rtol=1e-4 if bits == 64 else 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases(list(PRIORS), ["pitman-yor"], ["gamma"]))
def test_shares_have_the_predictive_means(name):
    """A share's moments are the chances that the next observations join its cluster."""
    sizes, process = np.array([4, 0, 1, 2]), PRIORS[name]

    def chance(more):
        before, after = (
            crm.posterior(process, CATEGORICAL, x).log_evidence for x in (sizes, sizes + more)
        )
        return math.exp(after - before)

    draws = 60_000 if name in ("pitman-yor", "gamma", "stable") else 8000
    atoms = crm.posterior(process, CATEGORICAL, sizes).sample(KEY, 3, draws)
    weights, one = np.asarray(atoms.weights), np.eye(4, dtype=int)
    assert atoms.levels[0].tolist() == [0, 0, 0, 0, 1, 2, 3] and not weights[:, 1].any()
    assert np.all(weights.sum(-1) < 1) and np.all(np.diff(weights[:, 4:]) <= 0)
    for power in (1, 2):
        assert_mean(weights[:, [0, 2, 3]] ** power, [chance(power * one[j]) for j in (0, 2, 3)])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("process", "likelihood"),
    [
        slow(crm.PitmanYor(1, 0.25), CATEGORICAL),
        extra(crm.GammaProcess(1, 2, 0.25), CATEGORICAL),
        extra(crm.BetaProcess(1, 2, 0.1), BERNOULLI),
    ],
    ids=repr,
)
def test_the_mean_chance_of_a_miss_over_prior_data_is_the_priors(process, likelihood):
    n, level, draws = 4, 5, 20_000
    traits = np.asarray(
        crm.sample_traits(jax.random.key(1), crm.sample(KEY, process, 300, draws), likelihood, n)
    )
    totals = np.sum(
        traits[..., None] == np.arange(300) if likelihood is CATEGORICAL else traits, axis=1
    )
    kinds, group = np.unique(np.sort(totals)[:, -20:], axis=0, return_inverse=True)
    chances = np.array(
        [crm.posterior(process, likelihood, x, n).miss_probability(level) for x in kinds]
    )[group]
    assert_mean(chances - totals[:, level:].any(-1), 0)
    value, stderr = crm.miss_probability(KEY, process, likelihood, n, level, draws=50_000)
    error = Z * math.hypot(stderr, chances.std() / math.sqrt(draws))
    assert abs(chances.mean() - value) < error < 0.06 * value


@pytest.mark.slow
def test_no_data_gives_back_the_prior():
    process = crm.GammaProcess(1.5, 2, 0.25)
    seen = crm.posterior(process, POISSON, [])
    assert (seen.log_evidence, seen.miss_probability(0), seen.choose_level(0.01)) == (0, 0, 0)
    assert seen.expected_new(7) == pytest.approx(process.laplace_exponent(7.0))
    assert_mean(np.sum(seen.sample(KEY, 30, 30_000).weights > 0.1, axis=-1), process.tail(0.1))
    seen = crm.posterior(PRIORS["pitman-yor"], CATEGORICAL, [0, 0, 0, 0])
    assert (seen.log_evidence, seen.expected_new(1), seen.expected_new(0)) == (0, 1, 0)
    cubes = np.sum(seen.sample(KEY, 3, 60_000).weights ** 6, axis=-1)
    assert_mean(cubes, pitman_yor_eppf([6], -0.3, 0.5))


def test_the_level_for_the_data():
    seen = crm.posterior(crm.GammaProcess(1.5, 2), POISSON, [12, 5, 2, 1], 20)
    level = seen.choose_level(1e-6)
    assert seen.miss_probability(level) <= 1e-6 < seen.miss_probability(level - 1)
    assert (seen.miss_probability(3), seen.miss_probability(1e5)) == (1, 0)
    with pytest.raises(ValueError, match="out of reach"):
        seen.choose_level(1e-6, max_level=9)


@pytest.mark.slow
def test_pitman_yor_is_smooth_through_no_discount():
    def answers(p):
        seen = crm.posterior(crm.PitmanYor(*p), CATEGORICAL, [5, 2, 1])
        return jnp.stack([seen.log_evidence, seen.expected_new(30)])

    def exact(p):
        a, d = map(mp.mpf, p)
        new = (3 + a / d) * (mp.rf(a + 8 + d, 30) / mp.rf(a + 8, 30) - 1)
        return np.array([math.log(pitman_yor_eppf([5, 2, 1], *p)), float(new)])

    slopes = jax.jit(jax.jacrev(answers))
    for d in (0.0, 1e-7, 0.002, 0.9):
        point = np.array([2.0, d])
        np.testing.assert_allclose(
            slopes(point).T, central_differences(exact, point + [0, 1e-15]), rtol=1e-5
        )


SPECIES = [40, 22, 13, 8, 5, 3, 2, 2, 1, 1, 1, 1, 1]


@pytest.mark.slow
@single_precision
def test_new_species_with_a_latent_concentration(bits):
    def model():
        seen = crm.posterior(
            crm.PitmanYor(numpyro.sample("a", dist.Gamma(2.0, 0.5))), CATEGORICAL, SPECIES
        )
        numpyro.factor("species", seen.log_evidence)
        numpyro.deterministic("new", seen.expected_new(100))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=20_000, progress_bar=False)
    mcmc.run(KEY)
    assert_posterior_mean(mcmc.get_samples()["a"], 3.87, 0.02)
    assert_posterior_mean(mcmc.get_samples()["new"], 2.61, 0.015)


def test_counts_as_people_have_them():
    def evidence(counts, n=None, likelihood=BERNOULLI):
        return float(crm.posterior(crm.BetaProcess(1.5, 2), likelihood, counts, n).log_evidence)

    rows = MATRIX > 0
    totals = rows.sum(0)
    matrices = [
        rows,
        rows.tolist(),
        1.0 * rows,
        pd.DataFrame(rows),
        pd.DataFrame(rows).astype("Int64"),
    ]
    lists = [
        totals.tolist(),
        1.0 * totals,
        jnp.asarray(totals),
        pd.Series(totals, list("abcde")),
        collections.Counter("aacdde"),
        [2, 2, 1, 1],
    ]
    assert len({*map(evidence, matrices), *(evidence(x, 3) for x in lists)}) == 1


@pytest.mark.float64
def test_padding_vmap_and_array_parameters():
    def evidence(a, sizes):
        return crm.posterior(crm.PitmanYor(a, 0.3), CATEGORICAL, sizes).log_evidence

    found = jax.vmap(evidence, (None, 0))(
        np.array([1.0, 4.0]), np.array([[3, 0, 1], [2, 2, 2], [1, -1, 0]])
    )
    exact = [[pitman_yor_eppf(sizes, a, 0.3) for a in (1, 4)] for sizes in ([3, 1], [2, 2, 2])]
    np.testing.assert_allclose(np.exp(found), [*exact, [np.nan] * 2])


def given(counts, n=None, likelihood=BERNOULLI):
    return lambda: crm.posterior(crm.BetaProcess(1, 2), likelihood, counts, n)


BAD = [
    (given([1, -2], 5), r"counts\[1\] is -2"),
    (given([[1, 0], [0.5, 1]]), r"counts\[1, 0\] is 0.5"),
    (given([1, None], 5), r"counts\[1\] is missing"),
    (given(pd.Series({"oak": 1, "elm": pd.NA}, dtype="Int64"), 5), r"counts\['elm'\] is missing"),
    (given(np.ma.array([1, 2], mask=[1, 0]), 5), r"counts\[0\] is missing"),
    (given(collections.Counter(oak=6), 5), r"counts\['oak'\] is 6.*at most 5"),
    (given([[2, 0]]), r"counts\[0, 0\] is 2.*at most 1"),
    (given([3], 0, POISSON), r"counts\[0\] is 3.*n=0"),
    (given([1, 2]), "n must be given with totals"),
    (given([[1, 0]], 3), "n is 3, but counts has 1"),
    (given(["oak", "elm"], 3), "Counter"),
    (given([[1, 0], [1]]), "rows of one length"),
    (given([1, 2], 3, Tally()), "totals do not determine"),
    (given([[1, 2]], None, CATEGORICAL), "clusters' sizes.*vmap"),
    (lambda: given([1, 2], None, CATEGORICAL)().expected_new(5), "Simulate it"),
    (lambda: crm.expected_traits(PRIORS["gamma"], CATEGORICAL, 1e6), "at most 100,000"),
    (lambda: crm.calibrate(PRIORS["stable"], CATEGORICAL, 50, 5), "do not depend on its mass"),
    (
        lambda: crm.calibrate(crm.PitmanYor(1), CATEGORICAL, 50, 60),
        "traits must lie between 1 and 50",
    ),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_counts(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def log_law(n, d, log_weight):
    """log(V_{n,k} S_{n,k}) for k from 1 to n, by the recursion for S in log space."""
    logs, k = np.full(n + 1, -np.inf, np.longdouble), np.arange(n + 1)
    logs[1] = 0
    for i in range(1, n):
        logs[1 : i + 2] = np.logaddexp(
            logs[: i + 1], logs[1 : i + 2] + np.log(np.maximum(i - k[1 : i + 2] * d, 1e-300))
        )
    return lambda k: float(logs[k] + np.longdouble(str(log_weight(k))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "bits"),
    [(300, 64), slow(300, 32), extra(20_000, 64), extra(20_000, 32)],
    indirect=["bits"],
)
@pytest.mark.parametrize("name", ["gamma", slow("pitman-yor")])
def test_the_law_of_the_cluster_count_in_its_far_tails(name, n, bits):
    c, d = 3, 0.4

    def log_weight(k):
        if name == "pitman-yor":
            return (k - 1) * mp.log(d) + mp.log(
                mp.rf(mp.mpf(c) / d + 1, k - 1) / mp.rf(c + 1, n - 1)
            )

        def log_f(z):
            return n * z + (k * d - n) * mp.log1p(mp.exp(z)) - c * ((1 + mp.exp(z)) ** d - 1) / d

        mode = max(np.arange(0, 30, 0.05), key=log_f)
        edges = mode + np.array([-20, -4, -2, -1, -0.5, -0.2, 0, 0.2, 0.5, 1, 2, 4, 20])
        integral = mp.quad(lambda z: mp.exp(log_f(z) - log_f(mode)), edges)
        return k * mp.log(c) + log_f(mode) + mp.log(integral) - mp.loggamma(n)

    process = crm.GammaProcess(c / 2, 2, d) if name == "gamma" else crm.PitmanYor(c, d)
    law, exact = np.asarray(crm.cluster_count_law(process, n)), log_law(n, d, log_weight)
    last = np.flatnonzero(law > (1e-100 if bits == 64 else 1e-30))
    points = [last[0], law.argmax(), last[-1] // 2, last[-1]]
    assert law.shape == (n + 1,) and law[0] == 0
    np.testing.assert_allclose(
        np.log(law[points]), [exact(int(k)) for k in points], atol=1e-6 if bits == 64 else 1e-2
    )
    assert float(law @ np.arange(n + 1)) == pytest.approx(
        float(crm.expected_traits(process, CATEGORICAL, n)), rel=1e-8 if bits == 64 else 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(("c", "d"), [(1e-3, 1e-3), (0.05, 0.9), (300.0, 0.01), (2.0, 0.3)])
def test_small_cluster_counts_against_enumeration(c, d):
    process, exact = crm.GammaProcess(c, 1, d), np.zeros(6)
    for blocks in partitions(list(range(5))):
        sizes = list(map(len, blocks))
        exact[len(blocks)] += (
            np.exp(crm.posterior(process, CATEGORICAL, sizes).log_evidence)
            if c < 0.1
            else eppf(sizes, c, d)
        )
    np.testing.assert_allclose(crm.cluster_count_law(process, 5), exact, rtol=1e-6)
    assert [crm.cluster_count_law(process, n).tolist() for n in (0, 1)] == [[1], [0, 1]]


@pytest.mark.parametrize(
    ("process", "likelihood", "n"),
    [
        (crm.BetaProcess(1, 2, 0.3), BERNOULLI, 1e9),
        (crm.PitmanYor(1, 0.5), CATEGORICAL, 82),
        slow(crm.GammaProcess(1, 2, 0.25), CATEGORICAL, 100),
    ],
    ids=repr,
)
def test_calibrate(process, likelihood, n):
    found = crm.calibrate(process, likelihood, n, 7)
    assert type(found) is type(process) and found.discount == process.discount
    assert crm.expected_traits(found, likelihood, n) == pytest.approx(7)


@pytest.mark.parametrize(("a", "d"), [(5.0, 0.0), (2.0, 0.6)])
def test_the_interval_for_new_clusters_is_that_of_the_restaurant(a, d):
    rng, sizes, new = np.random.default_rng(0), [20, 9, 5, 2, 1, 1, 1, 1], np.zeros(200_000)
    for n in range(40, 340):
        new += rng.random(len(new)) < (a + d * (len(sizes) + new)) / (a + n)
    low, high = crm.posterior(crm.PitmanYor(a, d), crm.Categorical(), sizes).new_interval(300, 0.9)
    np.testing.assert_allclose([low, high], np.quantile(new, [0.05, 0.95]), atol=1)
    assert np.mean((low <= new) & (new <= high)) >= 0.9


def test_the_interval_for_new_features_is_that_of_the_buffet():
    rng, rates = np.random.default_rng(0), 30 * 2 / (2 + np.arange(10, 110))
    new = rng.poisson(rates, (20_000, 100)).cumsum(1)[:, [9, 99]]
    given = crm.posterior(crm.BetaProcess(30, 2), crm.Bernoulli(), [5, 1, 2], n=10)
    low, high = given.new_interval([10, 100])
    np.testing.assert_allclose([low, high], np.quantile(new, [0.025, 0.975], axis=0), atol=1)
    assert np.all(np.mean((low <= new) & (new <= high), axis=0) >= 0.95)
