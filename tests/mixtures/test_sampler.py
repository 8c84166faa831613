"""The Gibbs sampler against enumerated partitions, precisely enough to see an error of 1%."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln, logsumexp, xlogy
from scipy import integrate, special, stats

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.arguments.containers.table import Table
from jaxcrm.backend import platforms
from jaxcrm.distributions import TruncatedNCRM
from jaxcrm.inference.diagnostics import diagnose
from jaxcrm.mixtures.sampler import allocation, chains
from jaxcrm.mixtures.sampler.latent import Prior
from jaxcrm.mixtures.sampler.problem import problem_of

from ..distributions.test_exchangeable import nuts
from ..partitions import LINE, Enumeration, eppf, normal_marginal, pitman_yor_eppf
from ..posteriors.test_given_data import custom_gamma
from ..support import KEY, Z, assert_posterior_mean, extra, single_precision, slow


def poisson_marginal(y, a=2.0, b=0.3):
    y = y.reshape(len(y), -1)
    return stats.nbinom.logpmf(
        y, a + np.cumsum(y, 0) - y, 1 - 1 / (b + 1 + np.arange(len(y))[:, None])
    ).sum()


def words_marginal(y, a=0.7):
    before = np.cumsum(y, 0) - y
    return sum(
        stats.dirichlet_multinomial.logpmf(x, a + seen, x.sum())
        for x, seen in zip(y, before, strict=True)
    )


def categories_marginal(y, sizes=(2, 3)):
    return sum(words_marginal(np.eye(size, dtype=int)[y[:, j]]) for j, size in enumerate(sizes))


class Waiting(mixtures.Components):
    """Exponential times, with a gamma prior on the rate."""

    shape: float
    rate: float

    def statistics(self, y):
        return y

    def log_marginal(self, count, total):
        a, b = self.shape, self.rate
        return gammaln(a + count) - gammaln(a) + a * jnp.log(b) - (a + count) * jnp.log(b + total)

    def sample(self, key, count, total):
        return jax.random.gamma(key, self.shape + count) / (self.rate + total)

    def log_prob(self, parameters, y):
        return jnp.log(parameters) - parameters * y


def waiting_marginal(y):
    return stats.lomax.logpdf(y, 2.0 + np.arange(len(y)), scale=1.0 + np.cumsum(y) - y).sum()


PLANE = np.array([[-3.0, 1], [-2.2, 0.4], [-2.8, 1.9], [0.5, 0], [1.5, 1.2], [6, -4]])
SCALE = np.array([[2.0, 0.8], [0.8, 1.0]])
FAMILIES = {
    "line": (mixtures.Gaussian(0, 0.1, 4, 2), LINE, normal_marginal(0.0, 0.1, 4, 2.0)),
    "plane": (
        mixtures.Gaussian([0, 1], 0.2, 4, SCALE),
        PLANE,
        normal_marginal([0, 1.0], 0.2, 4, SCALE),
    ),
    "diagonal": (
        mixtures.DiagonalGaussian(0, 0.2, 3, [2, 1]),
        PLANE,
        lambda y: sum(normal_marginal(0.0, 0.2, 3, s)(y[:, j]) for j, s in enumerate((2.0, 1.0))),
    ),
    "counts": (mixtures.Poisson(2, 0.3), np.array([0, 1, 0, 5, 8, 21]), poisson_marginal),
    "count pairs": (
        mixtures.Poisson(2, 0.3),
        np.array([[0, 4], [1, 6], [0, 3], [7, 1], [8, 4], [15, 9]]),
        poisson_marginal,
    ),
    "words": (
        mixtures.Multinomial(0.7),
        np.array([[5, 0, 1], [3, 1, 0], [4, 0, 0], [0, 6, 2], [1, 2, 2], [0, 0, 7]]),
        words_marginal,
    ),
    "categories": (
        mixtures.Multinomial(0.7, (2, 3)),
        np.array([[0, 0], [0, 0], [0, 1], [1, 2], [1, 2], [1, 0]]),
        categories_marginal,
    ),
    "many categories": (
        mixtures.Multinomial(0.7, (2, 20)),
        np.array([[0, 0], [0, 0], [0, 7], [1, 19], [1, 19], [1, 0]]),
        lambda y: categories_marginal(y, (2, 20)),
    ),
    "custom": (Waiting(2.0, 1.0), np.array([0.1, 0.2, 0.05, 1.5, 3.0, 30.0]), waiting_marginal),
}

MASSES, WEIGHTS = special.roots_genlaguerre(30, 1)


def with_latent_mass(chance):
    """Under the prior Gamma(2, rate 2)."""
    return lambda sizes: np.average([chance(sizes, c) for c in MASSES / 2], weights=WEIGHTS)


def beta_eppf(sizes):
    """For BetaProcess(1.5, 1), whose density is 1.5 / θ on (0, 1)."""

    def integrand(u):
        masses = [1.5 * special.gamma(m) * special.gammainc(m, u) for m in sizes]
        return np.prod(masses) / u * np.exp(-1.5 * (np.euler_gamma + np.log(u) + special.exp1(u)))

    return integrate.quad(integrand, 0, np.inf, epsabs=0)[0] / special.gamma(sum(sizes))


def hyper(build, name, **fixed):
    return crm.Hyperprior(build, **{name: dist.Gamma(2.0, 2.0)}, **fixed)


def custom_with_mass(mass):
    return custom_gamma(mass, 1.0, 0.3)


PRIORS = {
    "dirichlet": (lambda: crm.GammaProcess(0.5, 2), lambda s: eppf(s, 1.0, 0)),
    "pitman-yor": (lambda: crm.PitmanYor(1, 0.5), lambda s: pitman_yor_eppf(s, 1, 0.5)),
    "steep": (lambda: crm.PitmanYor(-0.3, 0.8), lambda s: pitman_yor_eppf(s, -0.3, 0.8)),
    "gamma": (lambda: crm.GammaProcess(1, 2, 0.3), lambda s: eppf(s, 2.0, 0.3)),
    "latent mass": (
        lambda: hyper(crm.GammaProcess, "mass", rate=1, discount=0.3),
        with_latent_mass(lambda s, c: eppf(s, c, 0.3)),
    ),
    "latent concentration": (
        lambda: hyper(crm.PitmanYor, "concentration"),
        with_latent_mass(lambda s, c: eppf(s, c, 0)),
    ),
    "beta": (lambda: crm.BetaProcess(1.5, 1), beta_eppf),
    "custom": (
        lambda: hyper(custom_with_mass, "mass"),
        with_latent_mass(lambda s, c: eppf(s, c, 0.3)),
    ),
}


def check(family, prior, splits, draws=20_000, **options):
    (components, y, log_marginal), (process, chance) = FAMILIES[family], PRIORS[prior]
    exact = Enumeration(y, chance, log_marginal)
    fit = mixtures.fit(
        KEY,
        y,
        process(),
        components,
        draws=draws,
        warmup=200,
        chains=32,
        split_merge=splits,
        progress=False,
        **options,
    )
    assert fit.error <= 0.001
    assert_posterior_mean(fit.clusters / exact.clusters(), 1, 0.01 / Z, chains=True)
    points = y[[0, 3, 5]]
    assert_posterior_mean(fit.density(points) / exact.density(points), 1, 0.01 / Z, chains=True)
    np.testing.assert_allclose(fit.coclustering(), exact.coclustering(), atol=0.01)
    return fit, exact


CASES = [
    (family, prior) for family in FAMILIES for prior in ("dirichlet", "pitman-yor", "latent mass")
]
CASES += [("line", prior) for prior in ("steep", "gamma", "latent concentration", "beta", "custom")]
CHOSEN = {
    ("line", "pitman-yor", 32): pytest.param,
    ("plane", "latent mass", 32): slow,
}


@pytest.mark.parametrize(
    ("family", "prior", "bits"),
    [CHOSEN.get((*case, bits), extra)(*case, bits) for case in CASES for bits in (32, 64)],
    indirect=["bits"],
)
def test_against_enumerated_partitions(family, prior, bits):
    # These have the densities that vary the most.
    spread_out = (
        family == "diagonal" or prior == "steep" or (family, prior) == ("plane", "pitman-yor")
    )
    level = None if prior in ("pitman-yor", "steep") else 16  # six points need few slots
    fit, exact = check(family, prior, False, 40_000 if spread_out else 20_000, level=level)

    def expected_variation(labels):
        def entropy(x):
            return -np.log(np.mean(x[..., None] == x[..., None, :], axis=-1)).mean(-1)

        return exact.posterior @ (2 * entropy(10 * exact.labels() + labels) - entropy(labels))

    assert expected_variation(fit.partition()) < min(map(expected_variation, exact.labels())) + 0.02


@single_precision
@pytest.mark.parametrize(
    ("family", "prior", "sampled"),
    [
        extra("line", "pitman-yor", False),
        extra("line", "dirichlet", True),
        extra("plane", "gamma", False),
        extra("diagonal", "dirichlet", False),
        extra("counts", "beta", False),
        extra("words", "dirichlet", False),
        extra("custom", "dirichlet", True),
    ],
)
def test_splits_and_merges_alone_keep_the_posterior(family, prior, sampled, bits, monkeypatch):
    """With no other move to hide behind, a wrong ratio shows in full."""
    jax.clear_caches()
    monkeypatch.setattr(
        chains, "move_points", lambda *given: (given[2].position, jnp.bool_(False), {})
    )
    if sampled:  # as a large cluster is split
        monkeypatch.setattr(allocation, "MOST_POINTS", 4)
        monkeypatch.setattr(allocation, "SAMPLE", 4)
    try:
        check(family, prior, splits=True, draws=30_000, level=16)
    finally:
        jax.clear_caches()


@pytest.mark.parametrize("prior", ["beta", extra("gamma"), extra("pitman-yor")])
def test_a_split_has_the_odds_of_the_partitions(prior):
    """Given the latent variable, and so for the partitions once that is summed out."""
    process, chance = PRIORS[prior]
    sampler, z = Prior.of(process()).subject, jnp.linspace(-12, 30, 200)

    @jax.jit
    @jax.vmap
    def before_and_after(z):
        before = sampler.log_joint(z, jnp.array([5.0, 1.0, 0.0]), 6)
        return before, before + sampler.log_split(z, 2.0, jnp.array([2.0, 3.0]))

    before, after = map(special.logsumexp, before_and_after(z))
    np.testing.assert_allclose(np.exp(after - before), chance([2, 3, 1]) / chance([5, 1]), 1e-4)


def test_quadrature_counts_every_cluster_of_a_repeated_size():
    process, chance = PRIORS["beta"]
    sampler, z = Prior.of(process()).subject, jnp.linspace(-12, 30, 200)
    partitions = [[0, 2, 0, 3, 1, 0], [2, 0, 2, 0, 0, 2], [1, 1, 0, 2, 1, 1], [1, 1, 1, 1, 1, 1]]

    @jax.jit
    @jax.vmap
    def log_chance(sizes):
        left_out = jnp.sum(xlogy(sizes, sizes)) - 6 - gammaln(6)
        values = jax.vmap(lambda z: sampler.log_joint(z, sizes, 6))(z)
        return logsumexp(values, b=z[1] - z[0]) + left_out

    expected = [chance([size for size in sizes if size]) for sizes in partitions]
    np.testing.assert_allclose(np.exp(log_chance(np.array(partitions, float))), expected, 1e-4)


@pytest.mark.exhaustive
@single_precision
def test_the_accelerators_path(bits):
    with platforms.assumed(platforms.ACCELERATOR):
        check("plane", "pitman-yor", splits=True, draws=25_000, level=16)


@pytest.mark.slow
@single_precision
def test_a_users_own_loop(bits):
    components, y, log_marginal = FAMILIES["line"]
    state = mixtures.start(KEY, y, crm.PitmanYor(1, 0.5), components, level=16)

    def step(state, key):
        state = mixtures.sweep(key, state)
        own = state.labels[-1]
        return state, (
            state.clusters,
            state.parameters["mean"][own, 0],
            jnp.sum(state.labels == own),
            state.exhausted,
        )

    _, (clusters, means, sizes, exhausted) = jax.lax.scan(
        step, state, jax.random.split(KEY, 60_000)
    )
    exact = Enumeration(y, PRIORS["pitman-yor"][1], log_marginal)
    assert_posterior_mean(clusters, exact.clusters(), 0.02)
    assert_posterior_mean(means[sizes == 1], y[-1] / 1.1, 0.02)
    assert np.mean(exhausted) < 0.002


@pytest.mark.exhaustive
@single_precision
def test_against_nuts_on_exchangeable_slots(bits):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.repeat([2, 15, 60], [25, 10, 5]))

    def model():
        log_w = numpyro.sample("log_w", TruncatedNCRM(crm.Exchangeable(crm.GammaProcess(1, 1)), 16))
        rates = numpyro.sample("rates", dist.Gamma(2.0, 0.1).expand([16]).to_event(1))
        numpyro.sample(
            "y", dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Poisson(rates)), obs=y
        )

    gibbs = mixtures.fit(
        KEY, y, crm.GammaProcess(1, 1), mixtures.Poisson(2, 0.1), draws=20_000, progress=False
    )
    other = mixtures.summarize(nuts(model, 2500), model=model)
    for summary in (
        lambda fit: fit.clusters,
        *(lambda fit, x=x: fit.density([x])[..., 0] for x in (2, 15, 60)),
    ):
        a, b = summary(gibbs), summary(other)
        stderr = np.sqrt(sum(x.var() / diagnose(x)[0] for x in (a, b)))
        assert abs(a.mean() - b.mean()) < Z * stderr < 0.06 * a.mean()
    np.testing.assert_allclose(gibbs.coclustering(), other.coclustering(), atol=0.04)


@pytest.mark.slow
@single_precision
def test_far_groups_of_unequal_size_in_every_chain(bits):
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(5), [2500, 1000, 400, 80, 20])
    centres = 15 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
    y = 1e9 + centres[truth] + rng.normal(size=(4000, 3))
    fit = mixtures.fit(KEY, y, crm.PitmanYor(1), progress=False)
    # Single points come and go as clusters of their own, so the count is often above 5.
    assert np.all(fit.clusters.min(axis=1) == 5)
    heights = fit.density(1e9 + centres).mean(axis=1)
    np.testing.assert_allclose(heights / heights.mean(axis=0), 1, atol=0.1)
    np.testing.assert_array_equal(fit.partition(), truth)
    np.testing.assert_array_equal(fit.predict(1e9 + centres), np.arange(5))


@pytest.mark.float64
def test_the_table_of_small_counts_gives_the_prior_predictive_of_words():
    y = np.random.default_rng(0).poisson(0.7, (60, 5)) + [1, 0, 0, 0, 0]  # no row is empty
    family = problem_of(y, None, mixtures.Multinomial(), None)[0].family
    exact = [words_marginal(row[None], family.base * family.concentration) for row in y]
    left_out = family.encode_points(Table("y", 1.0 * y, ()))[1]
    assert family.table_size
    np.testing.assert_allclose(family.log_prior_predictive(1.0 * y) + left_out, exact, atol=1e-9)
