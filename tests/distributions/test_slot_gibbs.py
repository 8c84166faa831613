"""`SlotGibbs` against exact enumeration, and what it refuses."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import HMC, MCMC, NUTS
from scipy import special, stats

import jaxcrm as crm
from benchmarks.features import common_by_chain, found_by_chain, run_buffet, shapes
from jaxcrm import factors
from jaxcrm.backend.unstable import gibbs
from jaxcrm.distributions import CRMReparam, LikelihoodProcess, SlotGibbs, TruncatedCRM

from ..support import KEY, assert_posterior_mean, extra, single_precision, slow

Y, EFFECTS, SEEN = np.array([0.3, 2.4, 1.1]), np.array([1.0, 1.5]), np.array([True, True, False])
W = np.array([0.6, 0.3])


def run(model, draws=20_000, chains=1, inner=None):
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    kernel = SlotGibbs(inner or HMC(model, num_steps=3, trajectory_length=None))
    mcmc = MCMC(kernel, num_warmup=min(draws, 500), num_samples=draws, **options)
    mcmc.run(KEY)
    return mcmc


LAWS = {
    "bernoulli": (crm.Bernoulli(), stats.bernoulli(W)),
    "odds": (crm.OddsBernoulli(), stats.bernoulli(W / (1 + W))),
    "poisson": (crm.Poisson(), stats.poisson(W)),
    "negative binomial": (crm.NegativeBinomial(2.0), stats.nbinom(2, 1 - W)),
}


@pytest.mark.parametrize(
    ("name", "bits"),
    [("poisson", 32), slow("negative binomial", 64), extra("odds", 32), extra("bernoulli", 64)],
    indirect=["bits"],
)
def test_masked_rows_have_their_exact_posterior(name, bits):
    likelihood, prior = LAWS[name]

    def model():
        numpyro.sample("unused", dist.Normal())
        with numpyro.plate("rows", 3):
            z = numpyro.sample("z", LikelihoodProcess(likelihood, np.log(W)))
            numpyro.sample("y", dist.Normal(z @ EFFECTS.copy(), 0.8).mask(SEEN), obs=Y.copy())

    counts = np.array(list(itertools.product(range(40), repeat=2)))
    logs = prior.logpmf(counts).sum(1) + SEEN[:, None] * stats.norm.logpdf(
        Y[:, None], counts @ EFFECTS, 0.8
    )
    exact = special.softmax(logs, axis=1) @ counts
    draws = run(model, 100_000).get_samples()["z"]
    assert_posterior_mean(draws, exact, 0.004 + 0.007 * exact)


@pytest.mark.parametrize("bits", [slow(32), extra(64)], indirect=True)
def test_a_row_trades_a_feature_for_its_parts(bits):
    """The noise is so low that any single flip is refused."""
    effects, chances = np.array([1.0, 2.0, 3.0, 3.0, 9.0]), np.array([0.6, 0.5, 0.2, 0.1, 0.3])
    y = np.array([3.0, 12.0, 6.0])

    def model():
        numpyro.sample("unused", dist.Normal())
        with numpyro.plate("rows", 3):
            z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), np.log(chances)))
            numpyro.sample("y", dist.Normal(z @ effects.copy(), 0.2), obs=y.copy())

    patterns = np.array(list(itertools.product(range(2), repeat=5)))
    logs = stats.bernoulli(chances).logpmf(patterns).sum(1)
    exact = special.softmax(logs + stats.norm.logpdf(y[:, None], patterns @ effects, 0.2), axis=1)
    draws = run(model, 60_000).get_samples()["z"][:, :2, :4]
    assert_posterior_mean(draws, (exact @ patterns)[:2, :4], 0.005)


@pytest.mark.parametrize(("bits", "reparam"), [extra(64, False), slow(32, True)], indirect=["bits"])
def test_latent_weights_and_a_latent_mass(bits, reparam):
    """The weights of this process are products of Beta(mass, 1) sticks, in order."""

    def model():
        mass = numpyro.sample("mass", dist.Gamma(4.0, 2.0))
        log_w = numpyro.sample("log_w", TruncatedCRM(crm.Exchangeable(crm.BetaProcess(mass, 1)), 2))
        with numpyro.plate("rows", 3):
            z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), log_w))
            numpyro.sample("y", dist.Normal(z @ EFFECTS.copy(), 0.5), obs=Y.copy())

    grid = (np.arange(60) + 0.5) / 60
    mass, *sticks = (
        x.ravel() for x in np.meshgrid(stats.gamma.ppf(grid, 4, scale=0.5), grid, grid)
    )
    weights = np.cumprod(np.stack(sticks, 1) ** (1 / mass[:, None]), axis=1)
    rows = np.array(list(itertools.product([0, 1], repeat=2)))
    joint = stats.bernoulli.pmf(rows, weights[:, None]).prod(2)[:, None]
    joint = joint * stats.norm.pdf(
        Y[:, None], rows @ EFFECTS.copy(), 0.5
    )  # by point, row and value
    chances = joint.sum(2).prod(1) / joint.sum(2).prod(1).sum()
    model = handlers.reparam(model, {"log_w": CRMReparam()}) if reparam else model
    draws = run(model, chains=4, inner=NUTS(model)).get_samples(group_by_chain=True)
    z = np.tensordot(chances, joint / joint.sum(2, keepdims=True) @ rows, 1)
    assert_posterior_mean(draws["z"], z, 0.005, chains=True)
    assert_posterior_mean(draws["mass"], chances @ mass, 0.02, chains=True)
    assert_posterior_mean(np.exp(draws["log_w"]), chances @ weights, 0.004, chains=True)


@pytest.mark.slow
@single_precision
def test_labels_and_other_discrete_sites(bits):
    def model():
        numpyro.sample("unused", dist.Normal())
        shift = numpyro.sample("shift", dist.Bernoulli(0.5))
        with numpyro.plate("rows", 3):
            z = numpyro.sample("z", LikelihoodProcess(crm.Categorical(), np.log([0.5, 0.3, 0.2])))
            numpyro.sample("y", dist.Normal(z + shift, 1), obs=Y.copy())

    joint = [0.5, 0.3, 0.2] * stats.norm.pdf(
        Y[:, None] - np.arange(3) - np.arange(2)[:, None, None]
    )
    chances = joint.sum(2).prod(1) / joint.sum(2).prod(1).sum()
    draws = run(model, 50_000).get_samples()
    assert_posterior_mean(draws["shift"], chances[1], 0.005)
    assert_posterior_mean(draws["z"], chances @ (joint @ np.arange(3) / joint.sum(2)), 0.01)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda z: z.sum(), "no term for each row"),
        slow(lambda z: jnp.cumsum(z @ EFFECTS), "ties some rows together"),
    ],
)
@single_precision
def test_rows_that_depend_on_each_other_are_refused(mean, message, bits):
    def model():
        scale = numpyro.sample("scale", dist.HalfNormal())
        with numpyro.plate("rows", 20):
            z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), np.log(W)))
        numpyro.sample("y", dist.Normal(mean(z), scale), obs=jnp.ones_like(mean(z), float))

    with pytest.raises(ValueError, match=message):
        run(model, 1)


def impossible():
    scale = numpyro.sample("scale", dist.HalfNormal())
    with numpyro.plate("rows", 30):
        z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), np.log(W)))
        numpyro.factor("both", jnp.log(z.prod(-1)) - scale)


@pytest.mark.slow
@single_precision
def test_an_impossible_start_that_cannot_be_refused_gives_nan(bits):
    """Like "parallel", this method traces the start."""
    kernel = SlotGibbs(HMC(impossible, num_steps=3, trajectory_length=None))
    options = {"num_chains": 2, "chain_method": jax.vmap, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=2, num_samples=3, **options)
    mcmc.run(KEY)
    assert np.isnan(mcmc.get_samples()["scale"]).all() and np.all(mcmc.get_samples()["z"] == -1)


def test_it_refuses_to_be_a_block():
    with pytest.raises(ValueError, match="Pass it to MCMC by itself"):
        gibbs("Gibbs")([(SlotGibbs(HMC(impossible)), None)])


def test_a_model_with_no_such_site_is_refused():
    with pytest.raises(ValueError, match="found no latent LikelihoodProcess"):
        run(lambda: numpyro.sample("x", dist.Normal()), 1)


@pytest.mark.slow
@single_precision
def test_the_shapes_and_their_summary(bits):
    y, truth, held = shapes(0)
    mcmc = run_buffet(y, chains=4, draws=50)
    assert found_by_chain(mcmc, truth) == [4] * 4 and np.sum(common_by_chain(mcmc) == 4) >= 3
    with pytest.warns(UserWarning, match="features"):  # so few draws cannot agree on rare ones
        summary = factors.summarize(mcmc)
    used = np.asarray(mcmc.get_samples(group_by_chain=True)["z"])
    np.testing.assert_array_equal(summary.features, used.any(2).sum(2))
    assert np.corrcoef(summary.sharing().ravel(), (1 * held @ held.T).ravel())[0, 1] > 0.8
    assert "Features in each chain" in str(summary)
