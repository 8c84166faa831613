"""Compensated weights inside NumPyro models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from scipy import special, stats

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.demo import galaxies
from jaxcrm.distributions import CRMReparam, GroupWeights, TruncatedCRM, TruncatedNCRM

from ..partitions import Enumeration, pitman_yor_eppf
from ..support import KEY, Z, assert_mean, assert_posterior_mean, single_precision
from .test_exchangeable import GROUPS, density, normal_mixture, nuts


def reparametrized(model):
    return numpyro.handlers.reparam(model, {"log_w": CRMReparam(), "group": CRMReparam()})


def shares(level, concentration=1.0, discount=0.5):
    process = crm.Compensated(crm.PitmanYor(concentration, discount))
    return numpyro.sample("log_w", TruncatedNCRM(process, level))


def test_a_bare_site_shows_the_line_to_add():
    with pytest.raises(NotImplementedError, match=r"(?s)of Compensated have.*CRMReparam\(\)"):
        NUTS(lambda: shares(3)).init(KEY, 1, None, (), {})


@pytest.mark.slow
@single_precision
def test_its_latent_variables_have_its_law_and_serve_groups(bits):
    def model():
        numpyro.sample("group", GroupWeights(2.0, shares(5)))

    draws = Predictive(reparametrized(model), num_samples=40_000, parallel=True)(KEY)
    direct = crm.sample(jax.random.key(1), crm.Compensated(crm.PitmanYor(1, 0.5)), 5, 40_000)
    for order in (np.sort, np.asarray):
        assert_mean(order(draws["log_w"]) - order(direct.log_weights), 0)
    assert_mean(np.exp(draws["group"]) * np.exp(draws["log_w"]), np.mean(direct.weights**2))


@pytest.mark.exhaustive
@single_precision
def test_far_groups_match_the_enumeration_in_every_chain(bits):
    exact = Enumeration(
        GROUPS,
        lambda sizes: pitman_yor_eppf(sizes, 1.0, 0.5),
        lambda y: stats.multivariate_normal(cov=64 + np.eye(len(y))).logpdf(y),
    ).density([-12.0, 0.0, 12.0])
    samples = nuts(reparametrized(lambda: normal_mixture(shares(50), GROUPS)), 3000)
    ratios = density(samples, [-12.0, 0.0, 12.0]) / exact
    assert_posterior_mean(ratios, 1, 0.05 / Z, chains=True)
    assert np.max(split_gelman_rubin(ratios)) < 1.01


@pytest.mark.exhaustive
@single_precision
def test_a_large_group_that_starts_in_the_last_slot_gets_its_share(bits):
    y = np.random.default_rng(0).normal(np.repeat([-15.0, 15.0], [15, 45]))
    start = init_to_value(values={"mu": np.append(np.full(29, -15.0), 15.0)})
    kernel = NUTS(reparametrized(lambda: normal_mixture(shares(30), y)), init_strategy=start)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(KEY)
    draws = mcmc.get_samples()
    near = np.sum(np.exp(draws["log_w"]) * (abs(draws["mu"] - 15) < 3), axis=-1)
    assert 0.69 < near.mean() < 0.75  # a group of 45 in 60 has about (45 - d) / (60 + α)
    mixtures.summarize(mcmc)  # and there is no warning of a last slot


@pytest.mark.exhaustive
@single_precision
def test_the_galaxies_agree_with_the_gibbs_sampler(bits):
    y, level = galaxies(), 60

    @reparametrized
    def model():
        log_w = shares(level)
        with numpyro.plate("slots", level):
            precision = numpyro.sample("precision", dist.Gamma(10.0, 10.0))
            z = numpyro.sample("z", dist.Normal())
        normals = dist.Normal(20 + 5 * z / precision**0.5, precision**-0.5)
        numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(logits=log_w), normals), obs=y)

    own = mixtures.summarize(nuts(model, 1000), model=model)
    family = mixtures.Gaussian(mean=20, strength=1 / 25, df=20, scale=20)
    other = mixtures.fit(KEY, y, crm.PitmanYor(1, 0.5), family, draws=5000, progress=False)
    both = [np.dstack([fit.density([10, 20, 23, 33]), fit.clusters]) for fit in (own, other)]
    variance = sum(x.var((0, 1)) / effective_sample_size(x) for x in both)
    means = [x.mean((0, 1)) for x in both]
    np.testing.assert_array_less(abs(means[0] - means[1]), Z * variance**0.5)
    assert Z * variance[-1] ** 0.5 < 0.05 * means[1][-1]


@pytest.mark.exhaustive
@single_precision
def test_features_of_unequal_popularity_with_a_latent_mass(bits):
    """The common feature sits in the last slot."""
    rows, d, totals = 20, 0.5, np.array([1, 6] + [0] * 97 + [15])

    @reparametrized
    def model():
        mass = numpyro.sample("mass", dist.Gamma(4.0, 8.0))
        prior = TruncatedCRM(crm.Compensated(crm.BetaProcess(mass, 1, d)), len(totals))
        log_w = numpyro.sample("log_w", prior)
        numpyro.factor("rows", jnp.sum(dist.Binomial(rows, jnp.exp(log_w)).log_prob(totals)))

    samples, used = nuts(model, 5000), totals > 0
    # Conjugacy: a weight is Beta(total - d, rows + 1 + d - total), and the mass is gamma.
    new = np.sum(special.poch(1 + d, np.arange(rows)) / special.poch(2, np.arange(rows)))
    exact = np.append((totals[used] - d) / (rows + 1), 7 / (8 + new))
    found = np.dstack([np.exp(samples["log_w"][..., used]), samples["mass"]])
    assert_posterior_mean(found / exact, 1, 0.06 / Z, chains=True)


@pytest.mark.exhaustive
@single_precision
def test_minibatch_svi_finds_unequal_shares_with_a_latent_discount(bits):
    rng, truth, centres = np.random.default_rng(0), [0.5, 0.3, 0.2], np.array([-10.0, 0, 10])
    y = jnp.asarray(rng.normal(rng.choice(centres, 50_000, p=truth)))

    @reparametrized
    def model():
        log_w = shares(20, discount=numpyro.sample("d", dist.Beta(2.0, 4.0)))
        mu = numpyro.sample("mu", dist.Normal(0, 8).expand([20]).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 1))
        with numpyro.plate("points", len(y), subsample_size=200) as rows:
            numpyro.sample("y", law, obs=y[rows])

    guide = AutoNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    params = svi.run(KEY, 5000, progress_bar=False).params
    draws = Predictive(model, guide=guide, params=params, num_samples=200, return_sites=["log_w"])
    near = np.abs(guide.median(params)["mu"][:, None] - centres) < 3
    np.testing.assert_allclose(np.exp(draws(KEY)["log_w"]).mean(0) @ near, truth, atol=0.03)


@single_precision
def test_the_mass_keeps_its_digits_as_the_discount_nears_one(bits):
    """Nearly all the mass is then in dust, and the total is its mean. Noise in it traps NUTS."""
    process = crm.GammaProcess(20.0, 1.0, 1 - np.geomspace(2e-7, 2e-5, 9))
    totals = np.exp(TruncatedCRM(crm.Compensated(process), 50).sample(KEY, (11,))).sum(-1)
    np.testing.assert_allclose(np.median(totals, axis=0), 20, rtol=1e-3)
