"""Shapes, densities and transforms of the NumPyro distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib import funsor
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    LikelihoodProcess,
    TruncatedCRM,
    TruncatedNCRM,
)

from .. import oracles
from ..support import KEY, assert_mean, both_precisions, cases, single_precision
from ..table import SEVEN, TABLE

pytestmark = pytest.mark.slow

WITH_DENSITY = {
    "dirichlet": lambda size: DirichletProcess(0.7, size + 1, sticks=True),
    "gamma": lambda size: TruncatedCRM(crm.InverseLevy(crm.GammaProcess(1.5, 2, 0.3)), size),
    "beta": lambda size: TruncatedCRM(crm.InverseLevy(crm.BetaProcess(1.5, 0.8)), size),
    "shuffled beta": lambda size: TruncatedCRM(crm.Exchangeable(crm.BetaProcess(1.5, 0.8)), size),
    **{
        f"{name} {family}": lambda size, family=family, kind=kind: TruncatedNCRM(
            kind(oracles.make(family, 1.5, 0.8, 0.3)), size + 1
        )
        for name, kind in (("normalized", crm.InverseLevy), ("shares of", crm.Exchangeable))
        for family in ("gamma", "beta", "beta_prime", "stable", "custom")
    },
}


@pytest.mark.parametrize(
    "name",
    cases(
        list(WITH_DENSITY),
        ["dirichlet", "beta", "normalized gamma", "shuffled beta", "shares of gamma"],
    ),
)
def test_densities_integrate_to_one_and_match_the_sampler(name):
    law, step = WITH_DENSITY[name](2), 0.4
    axis = np.arange(-20, 22, step) if name == "beta" else np.arange(-20, 6, step)
    if name.startswith(("shuffled", "shares")):
        low = -24 if name.startswith("shuffled") else -32  # a stable process has very small shares
        axis, step = np.arange(low, low + 48, 0.2), 0.2
    # A bounded process puts a kink where two shares are equal. At this offset from the nodes, a
    # root of the second Bernoulli polynomial, the rule's error of order step² vanishes.
    offset = step * (3 - np.sqrt(3)) / 6
    z = np.stack(np.meshgrid(axis, axis + offset), -1).reshape(-1, 2)
    transform = biject_to(law.support)
    values = transform(z)
    mass = np.exp(law.log_prob(values) + transform.log_abs_det_jacobian(z, values)) * step**2
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    assert_mean(np.exp(law.sample(KEY, (50_000,))), mass @ np.exp(values))


@pytest.mark.parametrize(
    "name", ["dirichlet", "gamma", "beta", "normalized gamma", "shuffled beta", "shares of gamma"]
)
def test_transforms_invert_and_have_the_right_jacobian(name):
    law, z = WITH_DENSITY[name](13), np.random.default_rng(0).normal(size=13)
    transform = biject_to(law.support)
    value = transform(z)
    assert law.support(value) and law.support(law.support.feasible_like(value))
    np.testing.assert_allclose(transform.inv(value), z, atol=1e-9)
    jacobian = jax.jit(jax.jacfwd(transform))(z)[:13]
    np.testing.assert_allclose(
        transform.log_abs_det_jacobian(z, value), np.linalg.slogdet(jacobian)[1]
    )
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert law.log_prob(value + np.eye(len(value))[-1] * 50) == -np.inf


@both_precisions
@pytest.mark.parametrize(("concentration", "level"), [(0.01, 50), (0.1, 20)])
def test_sparse_dirichlet_processes_keep_finite_densities(concentration, level, bits):
    draws = DirichletProcess(concentration, level, sticks=True).sample(KEY, (5000,))
    density = jax.value_and_grad(
        lambda a, value: DirichletProcess(a, level, sticks=True).log_prob(value), (0, 1)
    )
    for part in jax.tree.leaves(jax.jit(jax.vmap(density, (None, 0)))(concentration, draws)):
        assert np.isfinite(part).all()


@both_precisions
def test_the_last_stick_takes_the_rest(bits):
    weights = np.exp(DirichletProcess(10, 5, sticks=True).sample(KEY, (200_000,)))
    np.testing.assert_allclose(weights.sum(-1), 1, atol=1e-5)
    assert_mean(weights, np.append((10 / 11) ** np.arange(4) / 11, (10 / 11) ** 4))


@both_precisions
def test_normalized_densities_are_finite_on_their_own_draws(bits):
    @jax.jit
    def gradients(parameters):
        def density(parameters, value):
            return TruncatedNCRM(crm.Exchangeable(crm.GammaProcess(*parameters)), 30).log_prob(
                value
            )

        draws = TruncatedNCRM(crm.Exchangeable(crm.GammaProcess(*parameters)), 30).sample(
            KEY, (30,)
        )
        return jax.vmap(jax.value_and_grad(density, (0, 1)), (None, 0))(parameters, draws)

    for mass in (1e-3, 0.05, 1.0, 300.0):
        for discount in (0.0, 0.01, 0.5, 0.95):
            assert all(
                np.isfinite(x).all() for x in jax.tree.leaves(gradients((mass, 1.0, discount)))
            )


@single_precision
def test_a_tiny_component_still_counts(bits):
    def log_likelihood(log_w):
        mixing = dist.Categorical(logits=log_w)
        return dist.MixtureSameFamily(mixing, dist.Normal(jnp.array([0.0, 30.0]))).log_prob(30.0)

    log_w = biject_to(DirichletProcess(1, 2, sticks=True).support)(jnp.log(jnp.array([120.0])))
    value, gradient = jax.value_and_grad(log_likelihood)(log_w)
    assert value == pytest.approx(-120 + stats.norm.logpdf(0), abs=1e-3)
    assert gradient[1] == pytest.approx(1)


def summaries(log_weights):
    weights = np.exp(np.asarray(log_weights, float))
    columns = [
        np.isfinite(log_weights).sum(-1),
        weights[..., 0],
        weights[..., 2],
        weights.max(-1),
        weights.sum(-1),
    ]
    return np.tanh(np.stack(columns, axis=-1) / [8, 1, 1, 1, 2])


@pytest.mark.parametrize(
    "name", cases(list(TABLE), ["gamma-Thinning", "beta-split", "gamma-shuffled"])
)
def test_reparametrization_keeps_the_prior(name):
    prior = TruncatedCRM(TABLE[name].representation(), 4)

    @handlers.reparam(config={"log_w": CRMReparam()})
    def model():
        with numpyro.plate("draws", 20_000):
            return numpyro.sample("log_w", prior)

    latent = handlers.seed(model, KEY)()
    difference = summaries(latent) - summaries(prior.sample(jax.random.key(1), (20_000,)))
    assert_mean(difference, 0)


@pytest.mark.parametrize("name", cases(SEVEN, ["gamma-DecoupledBondesson"]))
def test_batches_plates_and_predictive(name):
    def model():
        mass = numpyro.sample("mass", dist.Uniform(0.05, 0.1).expand([2]).to_event(1))
        representation = TABLE[name].build(crm.GammaProcess(mass * jnp.array([1, 10]), 1))
        prior = TruncatedNCRM(
            representation, 3, capacity=24 if representation._has_capacity else None
        )
        with numpyro.plate("groups", 3, dim=-2), numpyro.plate("kinds", 2):
            numpyro.sample("log_w", prior)

    log_w = Predictive(model, num_samples=40, parallel=True)(KEY)["log_w"]
    assert log_w.shape[:3] == (40, 3, 2)
    np.testing.assert_allclose(np.exp(log_w).sum(-1), 1)
    assert len(np.unique(log_w[:, :, 1, 0])) > 30


@single_precision
@pytest.mark.parametrize("name", cases(SEVEN, ["gamma-DecoupledBondesson"]))
def test_empty_slots_and_empty_truncations_have_finite_gradients(name, bits):
    @handlers.reparam(config={"log_w": CRMReparam()})
    def model():
        mass = numpyro.sample("mass", dist.Uniform(0.5, 1))
        representation = TABLE[name].build(crm.GammaProcess(mass, 1))
        log_w = numpyro.sample(
            "log_w",
            TruncatedNCRM(representation, 3, capacity=24 if representation._has_capacity else None),
        )
        mixing = dist.Categorical(logits=log_w)
        numpyro.sample(
            "y", dist.MixtureSameFamily(mixing, dist.Normal(jnp.arange(len(log_w)) / 9)), obs=0.3
        )

    trace = handlers.trace(handlers.seed(model, KEY)).get_trace()
    values = {
        k: site["value"] for k, site in trace.items() if site["type"] == "sample" and k != "y"
    }
    discrete = {k: values.pop(k) for k in list(values) if k.endswith(("kept", "count"))}
    gradient = jax.jit(
        jax.value_and_grad(
            lambda values, discrete: log_density(model, (), {}, values | discrete)[0]
        )
    )
    for chosen in (discrete, jax.tree.map(jnp.zeros_like, discrete)):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient(values, chosen)))


def test_errors_say_what_to_add():
    prior = TruncatedCRM(crm.Rejection(crm.GammaProcess(1, 1)), 3)
    with pytest.raises(
        NotImplementedError, match=r'@numpyro.handlers.reparam\(config={"log_w": CRMReparam\(\)}\)'
    ):
        prior.log_prob(np.zeros(3))
    model = handlers.reparam(lambda: numpyro.sample("log_w", prior), {"log_w": CRMReparam()})
    with pytest.warns(FutureWarning), pytest.raises(ValueError, match="DiscreteHMCGibbs"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1, progress_bar=False).run(KEY)
    tight = TruncatedCRM(crm.DecoupledBondesson(crm.GammaProcess(1, 1)), 5, capacity=4)
    with pytest.warns(UserWarning, match="cuts 0.56 of the prior"):
        handlers.seed(
            handlers.reparam(lambda: numpyro.sample("w", tight), {"w": CRMReparam()}), 0
        )()


def test_levels_from_a_tolerance():
    process = crm.GammaProcess(1, 1)
    normalized, plain = (
        TruncatedNCRM.from_tolerance(process, 200, 0.01),
        TruncatedCRM.from_tolerance(process, crm.Poisson(), 200, 0.01),
    )
    sticks = DirichletProcess.from_tolerance(1, 200, 0.01, sticks=True)
    largest = DirichletProcess.from_tolerance(1, 200, 0.01)
    assert (largest.level, largest.truncation_error(200)) == (14, normalized.truncation_error(200))
    assert (normalized.level, sticks.level) == (14, 16)
    assert sticks.truncation_error(200) == pytest.approx(1 - (1 - 0.5**15) ** 200)
    assert 0.005 < normalized.truncation_error(200) <= 0.01
    assert 0.005 < plain.truncation_error(crm.Poisson(), 200) <= 0.01
    random = DirichletProcess.from_tolerance(dist.Gamma(2.0, 4.0), 272, 0.01, sticks=True)
    assert (random.level, random.concentration) == (17, 0.5)
    assert jax.jit(
        lambda: TruncatedNCRM.from_tolerance(process, 200, 0.01).sample(KEY)
    )().shape == (14,)


WEIGHTS = np.array([0.7, 0.2, 0.02, 0.0])
COUNT_LAWS = {
    "Poisson": (crm.Poisson(), stats.poisson(WEIGHTS)),
    "Bernoulli": (crm.Bernoulli(), stats.bernoulli(WEIGHTS)),
    "NegativeBinomial": (crm.NegativeBinomial(2.5), stats.nbinom(2.5, 1 - WEIGHTS)),
    "OddsBernoulli": (crm.OddsBernoulli(), stats.bernoulli(WEIGHTS / (1 + WEIGHTS))),
}


@both_precisions
@pytest.mark.parametrize("name", COUNT_LAWS)
def test_likelihood_processes(name, bits):
    likelihood, oracle = COUNT_LAWS[name]
    law = LikelihoodProcess(likelihood, special.xlogy(1, WEIGHTS))
    rows = law.sample(KEY, (100_000,))
    assert_mean(rows, oracle.mean() + 1e-300)
    assert_mean(rows == 0, oracle.pmf(0))
    np.testing.assert_allclose(
        law.log_prob(rows[:200]), oracle.logpmf(rows[:200]).sum(-1), rtol=1e-5
    )
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert (
            law.log_prob(np.array([0, 0, 0, 1])) == law.log_prob(np.array([-1, 0, 0, 0])) == -np.inf
        )

    def density(log_weights):
        return LikelihoodProcess(likelihood, log_weights).log_prob(np.array([1, 0]))

    value, gradient = jax.value_and_grad(density)(jnp.array([-2000.0, -np.inf]))
    assert value == pytest.approx(-2000, abs=1)
    np.testing.assert_array_equal(gradient, [1, 0])


def test_enumerated_sites_equal_their_marginals():
    log_w, mu = DirichletProcess(1, 5).sample(KEY), np.arange(5.0)
    y = np.random.default_rng(0).normal(2, 2, 20)
    parallel = {"enumerate": "parallel"}

    def clusters():
        with numpyro.plate("points", 20):
            z = numpyro.sample("z", LikelihoodProcess(crm.Categorical(), log_w), infer=parallel)
            numpyro.sample("y", dist.Normal(jnp.asarray(mu)[z]), obs=y)

    def features():
        with numpyro.plate("slots", 5):
            z = numpyro.sample(
                "z", LikelihoodProcess(crm.Bernoulli(), log_w, per_slot=True), infer=parallel
            )
            numpyro.sample("y", dist.Normal(z * mu), obs=y[:5])

    def enumerated(model):
        return funsor.log_density(funsor.enum(model, -2), (), {}, {})[0]

    w = np.exp(log_w)
    assert enumerated(clusters) == pytest.approx(np.log(stats.norm.pdf(y[:, None], mu) @ w).sum())
    exact = np.log(w * stats.norm.pdf(y[:5], mu) + (1 - w) * stats.norm.pdf(y[:5])).sum()
    assert enumerated(features) == pytest.approx(exact)


def test_gibbs_updates_a_latent_row():
    weights, y = np.array([0.6, 0.3, 0.1]), np.array([0.2, 0.9, 1.4])

    def model():
        numpyro.sample("unused", dist.Normal())
        z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), np.log(weights)))
        numpyro.sample("y", dist.Normal(z), obs=y)

    mcmc = MCMC(
        DiscreteHMCGibbs(NUTS(model)), num_warmup=50, num_samples=20_000, progress_bar=False
    )
    mcmc.run(KEY)
    assert_mean(mcmc.get_samples()["z"], special.expit(special.logit(weights) + y - 0.5))
