"""Posteriors from NumPyro's samplers, against enumeration and conjugacy."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, DiscreteHMCGibbs, Predictive, Trace_ELBO, autoguide
from numpyro.infer.initialization import init_to_median
from scipy import special, stats

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    LikelihoodProcess,
    TruncatedCRM,
    TruncatedNCRM,
)

from ..partitions import eppf, partitions
from ..support import KEY, assert_posterior_mean, cases, extra, single_precision

pytestmark = pytest.mark.slow

POINTS = np.array([-1.2, -0.8, 0.3, 1.5])
NOISE = 0.7
PAIRS = list(itertools.combinations(range(len(POINTS)), 2))


def run(model, draws=4000, discrete=False):
    kernel = NUTS(model, max_tree_depth=7, init_strategy=init_to_median)
    kernel = DiscreteHMCGibbs(kernel, modified=False) if discrete else kernel
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(KEY)
    return mcmc


def log_evidence(partition):
    """Of the points, with standard normal locations integrated out."""
    laws = [stats.multivariate_normal(cov=1 + NOISE**2 * np.eye(len(block))) for block in partition]
    return sum(law.logpdf(POINTS[block]) for law, block in zip(laws, partition, strict=True))


MASS_PRIOR = (4.0, 4.0)


def enumerate_posterior(d, latent, points=(0, 1, 2, 3)):
    """The chance that each pair shares a cluster, and the mean of c."""
    masses, weights = special.roots_genlaguerre(25, MASS_PRIOR[0] - 1)
    masses, weights = (masses / MASS_PRIOR[1], weights) if latent else (np.ones(1), np.ones(1))
    every = list(partitions(list(points)))
    joint = np.array([[eppf(list(map(len, p)), c, d) for c in masses] for p in every]) * weights
    joint *= np.exp([[log_evidence(p)] for p in every])
    joint /= joint.sum()
    together = [
        [any(i in b and j in b for b in p) for p in every]
        for i, j in itertools.combinations(points, 2)
    ]
    return together @ joint.sum(1), joint.sum(0) @ masses


def mixture(prior, latent):
    def model():
        mass = numpyro.sample("mass", dist.Gamma(*MASS_PRIOR)) if latent else 1.0
        log_w = numpyro.sample("log_w", prior(mass))
        mu = numpyro.sample("mu", dist.Normal().expand(log_w.shape).to_event(1))
        mixing = dist.Categorical(logits=log_w)
        numpyro.sample("y", dist.MixtureSameFamily(mixing, dist.Normal(mu, NOISE)), obs=POINTS)

    return model


def check_mixture(samples, d, latent):
    shares = jax.nn.softmax(
        samples["log_w"][:, None]
        + dist.Normal(samples["mu"][:, None], NOISE).log_prob(POINTS[:, None])
    )
    together = np.stack([(shares[:, i] * shares[:, j]).sum(-1) for i, j in PAIRS], axis=-1)
    exact, mass = enumerate_posterior(d, latent)
    assert_posterior_mean(together, exact, 0.005)
    if latent:
        assert_posterior_mean(samples["mass"], mass, 0.012)


MIXTURES = {
    "dirichlet": (lambda mass: DirichletProcess(mass, 25), 0.0, True),
    "ranked": (
        lambda mass: TruncatedNCRM(crm.InverseLevy(crm.GammaProcess(mass, 1)), 20),
        0.0,
        False,
    ),
    "discounted": (
        lambda mass: TruncatedNCRM(crm.Exchangeable(crm.GammaProcess(mass, 1, 0.25)), 60),
        0.25,
        True,
    ),
}


@pytest.mark.parametrize(
    ("name", "bits"),
    [extra("dirichlet", 32), extra("ranked", 64), extra("discounted", 32), extra("discounted", 64)],
    indirect=["bits"],
)
def test_a_bare_site_under_nuts_matches_the_enumeration_of_partitions(name, bits):
    prior, d, latent = MIXTURES[name]
    check_mixture(run(mixture(prior, latent), draws=12_000).get_samples(), d, latent)


# Levels at which truncation moves these posteriors by far less than their Monte Carlo error.
# Thinning has no such level, and is compared with a simulation of its own truncation.
KINDS = {
    "InverseLevy": (20, None),
    "Exchangeable": (20, None),
    "Bondesson": (20, None),
    "Rejection": (20, None),
    "DecoupledBondesson": (8, 72),
    "SizeBiased": (10**6, 110),
    "PowerLaw": (12, 100),
    "Thinning": (8, None),
}
CONTINUOUS = ("InverseLevy", "Exchangeable", "Bondesson")


def truncated(kind, name, process):
    level, capacity = KINDS[name]
    representation = getattr(crm, name)(process, *[0.6] * (name == "DecoupledBondesson"))
    return kind(representation, level, capacity=capacity)


def thinned_prior(marks, draws=400_000):
    """The paper's thinning series with a latent mass, in NumPy."""
    rng, shape = np.random.default_rng(0), (draws, KINDS["Thinning"][0])
    mass, proposals = rng.gamma(MASS_PRIOR[0], 1 / MASS_PRIOR[1], draws), marks(rng, shape)
    return mass, proposals * (proposals * rng.exponential(size=shape).cumsum(-1) <= mass[:, None])


def partition_terms(weights):
    """Chance × evidence of each partition of three points, given the weights."""
    p2, p3 = (weights**2).sum(-1), (weights**3).sum(-1)
    chances = {1: p3, 2: p2 - p3, 3: 1 - 3 * p2 + 2 * p3}
    return {str(p): chances[len(p)] * math.exp(log_evidence(p)) for p in partitions([0, 1, 3])}


def first_pair_together(terms):
    return (terms["[[0, 1, 3]]"] + terms["[[0, 1], [3]]"]) / sum(terms.values())


@pytest.mark.parametrize("name", cases(list(KINDS), []))
def test_reparametrized_mixture_with_a_latent_mass(name):
    @numpyro.handlers.reparam(config={"log_w": CRMReparam()})
    def model():
        mass = numpyro.sample("mass", dist.Gamma(*MASS_PRIOR))
        log_w = numpyro.sample("log_w", truncated(TruncatedNCRM, name, crm.GammaProcess(mass, 1)))
        terms = partition_terms(jnp.exp(log_w))
        numpyro.factor("points", jnp.log(sum(terms.values())))
        numpyro.deterministic("together", first_pair_together(terms))

    (together, *_), mass = enumerate_posterior(0.0, latent=True, points=(0, 1, 3))
    if name == "Thinning":
        masses, weights = thinned_prior(lambda rng, shape: rng.exponential(size=shape))
        weights[~weights.any(-1), 0] = 1
        terms = partition_terms(weights / weights.sum(-1, keepdims=True))
        together, mass = (
            np.average(x, weights=sum(terms.values())) for x in (first_pair_together(terms), masses)
        )
    samples = run(model, 6000, discrete=name not in CONTINUOUS).get_samples()
    assert_posterior_mean(samples["together"], together, 0.015)
    assert_posterior_mean(samples["mass"], mass, 0.04)


ROWS, USES, CONCENTRATION = 5, 3, 2.0


def feature_terms(weights, xp=np):
    """For each atom, the chance that it alone is used, and by three given rows of the five."""
    return (
        xp.prod((1 - weights) ** ROWS, axis=-1, keepdims=True) * (weights / (1 - weights)) ** USES
    )


@pytest.mark.parametrize("name", cases(["bare", *KINDS], []))
def test_feature_model_with_a_latent_mass_is_conjugate(name):
    def model():
        mass = numpyro.sample("mass", dist.Gamma(*MASS_PRIOR))
        process = crm.BetaProcess(mass, CONCENTRATION)
        prior = (
            TruncatedCRM(crm.InverseLevy(process), 30)
            if name == "bare"
            else truncated(TruncatedCRM, name, process)
        )
        weights = jnp.exp(numpyro.sample("log_w", prior))
        terms = feature_terms(weights, jnp)
        numpyro.factor("rows", jnp.log(terms.sum() + 1e-300))
        numpyro.deterministic("used", terms @ weights / terms.sum())

    rate = MASS_PRIOR[1] + sum(CONCENTRATION / (CONCENTRATION + row) for row in range(ROWS))
    used, mass = USES / (CONCENTRATION + ROWS), (MASS_PRIOR[0] + 1) / rate
    if name == "Thinning":
        masses, weights = thinned_prior(lambda rng, shape: rng.beta(1, CONCENTRATION, shape))
        terms = feature_terms(weights)
        used, mass = np.average(weights, weights=terms), np.average(masses, weights=terms.sum(-1))
    model = model if name == "bare" else numpyro.handlers.reparam(model, {"log_w": CRMReparam()})
    samples = run(model, 6000, discrete=name not in ("bare", *CONTINUOUS)).get_samples()
    assert_posterior_mean(samples["used"], used, 0.01)
    assert_posterior_mean(samples["mass"], mass, 0.02)


@single_precision
def test_nuts_reaches_tiny_weights_in_float32(bits):
    mcmc = run(lambda: numpyro.sample("log_w", DirichletProcess(0.1, 2, sticks=True)), draws=30_000)
    assert_posterior_mean(mcmc.get_samples()["log_w"][:, 1] < math.log(1e-6), 1e-6**0.1, 0.005)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")  # it announces its next version
def test_results_load_into_arviz():
    import arviz

    counts = np.array([[3, 1, 0, 0], [2, 0, 1, 0]])

    def model():
        log_w = numpyro.sample("log_w", TruncatedCRM(crm.InverseLevy(crm.StableProcess(1, 0.5)), 4))
        with numpyro.plate("rows", 2):
            numpyro.sample("x", LikelihoodProcess(crm.Poisson(), log_w), obs=counts)

    data = arviz.from_numpyro(run(model, draws=100), log_likelihood=True)
    assert data.posterior["log_w"].shape == (1, 100, 4)
    assert data.log_likelihood["x"].shape == (1, 100, 2)


GUIDED = {
    "ranked": (
        lambda mass: TruncatedNCRM(crm.InverseLevy(crm.GammaProcess(mass, 1, 0.2)), 8),
        False,
        autoguide.AutoNormal,
    ),
    "plain": (
        lambda mass: TruncatedCRM(crm.InverseLevy(crm.GammaProcess(mass, 1)), 8),
        False,
        autoguide.AutoMultivariateNormal,
    ),
    "dirichlet": (lambda mass: DirichletProcess(mass, 8, sticks=True), False, autoguide.AutoDelta),
    "bondesson": (
        lambda mass: TruncatedNCRM(crm.Bondesson(crm.GammaProcess(mass, 1)), 8),
        True,
        autoguide.AutoNormal,
    ),
    "non-centred": (
        lambda mass: TruncatedNCRM(crm.InverseLevy(crm.GammaProcess(mass, 1)), 8),
        True,
        autoguide.AutoNormal,
    ),
}


@single_precision
@pytest.mark.parametrize("name", cases(list(GUIDED), ["ranked"]))
def test_svi_recovers_well_observed_shares(name, bits):
    prior, reparametrize, guide_kind = GUIDED[name]
    counts = np.array([600, 300, 100, 0, 0, 0, 0, 0])

    def model():
        log_w = numpyro.sample("log_w", prior(numpyro.sample("mass", dist.Gamma(*MASS_PRIOR))))
        numpyro.sample("counts", dist.Multinomial(1000, logits=log_w), obs=counts)
        numpyro.deterministic("shares", jax.nn.softmax(log_w))

    model = numpyro.handlers.reparam(model, {"log_w": CRMReparam()} if reparametrize else {})
    guide = guide_kind(model)
    result = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO()).run(
        KEY, 3000, progress_bar=False
    )
    shares = Predictive(model, guide=guide, params=result.params, num_samples=500)(KEY)["shares"]
    np.testing.assert_allclose(shares.mean(0), counts / 1000, atol=0.02)
