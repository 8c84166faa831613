"""Plain NUTS and SVI where ranked slots fail: groups that are far apart and of unequal size."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import jaxcrm as crm
from jaxcrm.demo import galaxies
from jaxcrm.distributions import CRMReparam, DirichletProcess, TruncatedCRM, TruncatedNCRM

from ..partitions import Enumeration, eppf
from ..support import KEY, Z, assert_mean, assert_posterior_mean, extra, single_precision, slow
from . import swapping

PROCESS = crm.GammaProcess(1, 1, 0.25)


@pytest.mark.slow
def test_it_has_the_atoms_and_the_bounds_of_inverse_levy():
    atoms = crm.sample(KEY, crm.Exchangeable(PROCESS), 4, 60_000)
    ranked = crm.sample(jax.random.key(1), PROCESS, 4, 60_000)
    order = np.argsort(-np.asarray(atoms.log_weights), axis=-1)
    np.testing.assert_array_equal(np.argsort(order) + 1, atoms.levels)
    assert_mean(np.take_along_axis(atoms.log_weights, order, -1) - ranked.log_weights, 0)
    _, seen = np.unique(order, axis=0, return_counts=True)
    assert np.all(order[:, -1] == 3) and len(seen) == 6 and stats.chisquare(seen).pvalue > 1e-4
    assert crm.choose_level(crm.Exchangeable(PROCESS), crm.Categorical(), 82, 0.01) == 85


@pytest.mark.parametrize("kind", [TruncatedCRM, TruncatedNCRM])
def test_one_slot(kind):
    law = kind(crm.Exchangeable(crm.StableProcess(1, 0.5)), 1)
    value = law.support.feasible_like(law.sample(KEY))
    assert law.log_prob(value) == kind(crm.InverseLevy(law.representation.process), 1).log_prob(
        value
    )


@pytest.mark.parametrize(
    "law",
    [
        TruncatedCRM(crm.StableProcess(1, 0.5), 3),
        slow(TruncatedNCRM(crm.PitmanYor(1, 0.5), 3)),
        slow(DirichletProcess(2.0, 3)),
    ],
)
def test_a_bare_process_favours_no_slot(law):
    draws = law.sample(KEY, (20_000,))
    assert_mean(draws[:, 0] > draws[:, 1], 0.5)
    np.testing.assert_allclose(law.log_prob(draws[:5, [1, 0, 2]]), law.log_prob(draws[:5]))


def nuts(model, draws, gibbs=None, chains=4):
    mcmc = MCMC(
        gibbs(NUTS(model)) if gibbs else NUTS(model),
        num_warmup=500,
        num_samples=draws,
        num_chains=chains,
        chain_method="sequential" if gibbs else "vectorized",  # which Gibbs kernels refuse
        progress_bar=False,
    )
    mcmc.run(KEY)
    return mcmc.get_samples(group_by_chain=True)


def normal_mixture(log_w, y, centre=0.0, spread=8.0):
    mu = numpyro.sample("mu", dist.Normal(centre, spread).expand(log_w.shape).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 1))
    numpyro.sample("y", law, obs=y)
    return law


def density(samples, points):
    heights = stats.norm.pdf(np.array(points)[:, None], np.asarray(samples["mu"])[..., None, :])
    return np.sum(np.exp(samples["log_w"])[..., None, :] * heights, axis=-1)


GROUPS = np.array([-12.3, -12.0, -11.6, -12.5, 0.2, -0.3, 12.0])


@single_precision
@pytest.mark.parametrize(
    ("discount", "level", "reparametrize"),
    [slow(0.0, 14, False), extra(0.0, 14, True), extra(0.25, 60, False), extra(0.25, 60, True)],
)
def test_far_groups_match_the_enumeration_in_every_chain(discount, level, reparametrize, bits):
    def model():
        process = crm.GammaProcess(1, 1, discount)
        prior = TruncatedNCRM(process, level) if discount else DirichletProcess(1, level)
        normal_mixture(numpyro.sample("log_w", prior), GROUPS)

    exact = Enumeration(
        GROUPS,
        lambda sizes: eppf(sizes, 1.0, discount),
        lambda y: stats.multivariate_normal(cov=64 + np.eye(len(y))).logpdf(y),
    ).density([-12.0, 0.0, 12.0])
    model = numpyro.handlers.reparam(model, {"log_w": CRMReparam()} if reparametrize else {})
    ratios = density(nuts(model, 4000), [-12.0, 0.0, 12.0]) / exact
    assert_posterior_mean(ratios, 1, 0.05 / Z, chains=True)
    assert np.max(split_gelman_rubin(ratios)) < 1.01


@single_precision
@pytest.mark.parametrize("reparametrize", [slow(False), extra(True)])
def test_minibatch_svi_finds_unequal_shares(reparametrize, bits):
    rng, shares, centres = np.random.default_rng(0), [0.5, 0.3, 0.2], np.array([-10.0, 0, 10])
    y = jnp.asarray(rng.normal(rng.choice(centres, 50_000, p=shares)))

    def model():
        log_w = numpyro.sample("log_w", TruncatedNCRM(crm.Exchangeable(crm.GammaProcess(1, 1)), 15))
        mu = numpyro.sample("mu", dist.Normal(0, 8).expand([15]).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 1))
        with numpyro.plate("points", len(y), subsample_size=200) as rows:
            numpyro.sample("y", law, obs=y[rows])

    model = numpyro.handlers.reparam(model, {"log_w": CRMReparam()} if reparametrize else {})
    guide = AutoNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO())

    @jax.jit
    @jax.vmap
    def fitted(key):
        """Each run starts elsewhere, with the last slot nearest to the group at 10."""
        params = svi.get_params(first)
        for index, name in enumerate(name for name in sorted(params) if name.endswith("_loc")):
            own = jax.random.fold_in(key, index)
            params[name] = jax.random.uniform(own, params[name].shape, minval=-2, maxval=2)
        params["mu_auto_loc"] = jnp.sort(params["mu_auto_loc"])
        state = svi.init(key, init_params=params)
        state = jax.lax.scan(lambda state, _: svi.update(state), state, length=5000)[0]
        values = guide.median(svi.get_params(state))
        trace = numpyro.handlers.trace(
            numpyro.handlers.seed(numpyro.handlers.substitute(model, values), 0)
        ).get_trace()
        found = jnp.exp(trace["log_w"]["value"]) @ (jnp.abs(values["mu"][:, None] - centres) < 3)
        return found

    first = svi.init(KEY)
    np.testing.assert_allclose(fitted(jax.random.split(KEY, 8)), np.tile(shares, (8, 1)), atol=0.03)


@pytest.mark.slow
@single_precision
def test_features_of_unequal_popularity_in_fixed_slots(bits):
    """The rare feature sits before the common one, which ranked weights cannot fit."""
    rows, totals = 40, np.array([2, 30, 11] + [0] * 9)

    def model():
        mass = numpyro.sample("mass", dist.Gamma(4.0, 4.0))
        log_w = numpyro.sample(
            "log_w", TruncatedCRM(crm.Exchangeable(crm.BetaProcess(mass, 1)), 12)
        )
        log_rest = jnp.log(-jnp.expm1(log_w))
        numpyro.factor("rows", jnp.sum(totals * log_w + (rows - totals) * log_rest))

    samples = nuts(model, 3500)
    # Conjugacy: a weight is Beta(total, rows + 1 - total), and the mass is gamma.
    exact = np.append(totals[:3] / (rows + 1), 7 / (4 + np.sum(1 / np.arange(1, rows + 1))))
    found = np.concatenate([np.exp(samples["log_w"][..., :3]), samples["mass"][..., None]], -1)
    assert_posterior_mean(found / exact, 1, 0.05 / Z, chains=True)


@pytest.mark.exhaustive
@single_precision
def test_the_galaxies_agree_with_the_swap_sampler_on_ranks(bits):
    y = galaxies()

    def summaries(kind, draws, gibbs=None):
        samples = nuts(lambda: swapping.model(TruncatedNCRM(kind(PROCESS), 85), y), draws, gibbs)
        return np.stack(list(swapping.label_free(KEY, samples, y).values()), axis=-1)

    plain = summaries(crm.Exchangeable, 1000)
    swapped = summaries(crm.InverseLevy, 1500, lambda nuts: swapping.kernel(nuts, y))
    variance = sum(x.var((0, 1)) / effective_sample_size(x) for x in (plain, swapped))
    np.testing.assert_array_less(
        np.abs(plain.mean((0, 1)) - swapped.mean((0, 1))), Z * variance**0.5
    )
    assert np.max(split_gelman_rubin(plain)) < 1.01
