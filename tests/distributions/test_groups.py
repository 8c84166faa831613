"""Hierarchies, against Dirichlet laws and the enumerated Chinese restaurant franchise."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    GroupCounts,
    GroupWeights,
    TruncatedNCRM,
)

from ..partitions import eppf, partitions
from ..support import KEY, assert_mean, assert_posterior_mean, single_precision

TOP = np.log([0.6, 0.3, 0.1])
EXTREME = np.array([math.log(0.7), -100, math.log(0.3), -np.inf, -30, -1e30])
CONFIG = {"group": CRMReparam(), "group within": CRMReparam()}


def test_the_densities_are_dirichlets():
    w, counts = np.array([0.2, 0.5, 0.3]), np.array([4, 0, 2])
    exact = stats.dirichlet(3 * np.exp(TOP)).logpdf(w) + np.log(w).sum()
    assert GroupWeights(3, TOP).log_prob(np.log(w)) == pytest.approx(exact)
    exact = stats.dirichlet_multinomial.logpmf(counts, 3 * np.exp(TOP), 6)
    assert GroupCounts(3, TOP, 6).log_prob(counts) == pytest.approx(exact)


@single_precision
def test_tiny_and_empty_slots_in_nested_groups(bits):
    def model(a):
        with numpyro.plate("draws", 20_000):
            outer = numpyro.sample("group", GroupWeights(a, EXTREME))
            return numpyro.sample("group within", GroupWeights(a, outer))

    # One observation, and two, fall in the first slot with the chances of a Pólya urn.
    square = 0.7 * (0.7 * 3 + 1) / 4
    for own in (model, numpyro.handlers.reparam(model, CONFIG)):
        values = jax.tree.map(lambda x: x[0], Predictive(own, num_samples=1)(KEY, 3.0))
        weights = np.exp(values["group within"])
        assert_mean(weights[:, :1] ** [1, 2], [0.7, (3 * square + 0.7) / 4])
        assert np.all(values["group within"][:, [1, 3, 5]] == np.float32(-1e30))
        density = jax.jit(
            jax.value_and_grad(lambda a, x, own=own: log_density(own, (a,), {}, x)[0], (0, 1))
        )
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(density(3.0, values)))
    counts = GroupCounts(3, EXTREME, 2)
    assert counts.log_prob(np.array([1, 1, 0, 0, 0, 0])) == pytest.approx(
        -100 + math.log(2 * 0.7 * 3 / 4)
    )


def test_the_latent_coordinates_give_a_beta_law():
    site = numpyro.handlers.reparam(
        lambda: numpyro.sample("group", GroupWeights(3, TOP[::2])), CONFIG
    )
    law = numpyro.handlers.trace(numpyro.handlers.seed(site, KEY)).get_trace()["group_gammas"]["fn"]
    x = np.stack(np.meshgrid(*[np.arange(-8, 9, 0.1)] * 2), -1).reshape(-1, 2)
    mass, first = np.exp(law.log_prob(x)) * 0.01, np.exp(law.assemble(x)[:, 0])
    exact = [stats.beta(1.8, 0.3).moment(power) for power in range(3)]
    np.testing.assert_allclose(mass @ first[:, None] ** np.arange(3), exact, rtol=1e-6)
    assert_mean(law.sample(KEY, (40_000,)), mass @ x)


def test_a_bare_site_says_which_line_to_add():
    with pytest.raises(ValueError, match=r"@numpyro.handlers.reparam\(config"):
        NUTS(lambda: numpyro.sample("group", GroupWeights(3, TOP))).init(KEY, 1, None, (), {})


def nuts(model, draws):
    mcmc = MCMC(
        NUTS(numpyro.handlers.reparam(model, CONFIG)),
        num_warmup=500,
        num_samples=draws,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(KEY)
    assert np.mean(mcmc.get_extra_fields()["diverging"]) < 0.005
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.exhaustive
@single_precision
def test_the_prior_under_nuts(bits):
    samples = nuts(
        lambda: numpyro.sample(
            "group", GroupWeights(3, numpyro.sample("top", DirichletProcess(1, 15, sticks=True)))
        ),
        3000,
    )
    assert_posterior_mean(np.exp(samples["group"][..., 0]), 0.5, 0.005, chains=True)
    assert_posterior_mean(samples["top"][..., -1], -14, 0.1, chains=True)


POINTS = np.array([[-4.2, -3.7, 4.0], [3.6, 4.4, 0.1]])
PAIRS = [(0, 1), (2, 3), (3, 4), (4, 5), (0, 5)]


def franchise():
    """The chance that each pair shares a dish, and the means of both concentrations."""
    (nodes, weights), y = special.roots_genlaguerre(20, 3), POINTS.ravel()
    top, group, total = nodes / 4, nodes / 2, 0
    for seats in itertools.product(partitions([0, 1, 2]), partitions([3, 4, 5])):
        seating = weights * [
            math.prod(eppf(list(map(len, own)), a, 0) for own in seats) for a in group
        ]
        for menu in partitions(sum(seats, [])):
            serving = weights * [eppf(list(map(len, menu)), a, 0) for a in top]
            dishes = [sum(tables, []) for tables in menu]
            evidence = math.prod(
                stats.multivariate_normal(cov=9 + np.eye(len(x))).pdf(y[x]) for x in dishes
            )
            shared = [any(i in x and j in x for x in dishes) for i, j in PAIRS]
            means = [np.average(top, weights=serving), np.average(group, weights=seating)]
            total += evidence * seating.sum() * serving.sum() * np.array([1, *shared, *means])
    return total[1:] / total[0]


def hierarchy(y, level):
    top = TruncatedNCRM(
        crm.Exchangeable(crm.GammaProcess(numpyro.sample("a", dist.Gamma(4.0, 4.0)), 1)), level
    )
    log_w, b = numpyro.sample("top", top), numpyro.sample("b", dist.Gamma(4.0, 2.0))
    mu = numpyro.sample("mu", dist.Normal(0, 3).expand([level]).to_event(1))
    with numpyro.plate("plate", len(y)):
        own = numpyro.sample("group", GroupWeights(b, log_w))
        logs = own[:, None] + dist.Normal(mu).log_prob(y[..., None])
        numpyro.factor("y", jax.nn.logsumexp(logs, -1).sum(-1))
    return logs


@pytest.mark.exhaustive
@single_precision
def test_two_groups_against_the_franchise(bits):
    def model():
        shares = jax.nn.softmax(hierarchy(POINTS, 16)).reshape(6, -1)
        numpyro.deterministic("shared", jnp.stack([shares[i] @ shares[j] for i, j in PAIRS]))

    samples = nuts(model, 3500)
    found = np.concatenate(
        [samples["shared"], samples["a"][..., None], samples["b"][..., None] / 2], -1
    )
    assert_posterior_mean(found, franchise() / [1, 1, 1, 1, 1, 1, 2], 0.011, chains=True)


@pytest.mark.exhaustive
@single_precision
def test_larger_groups_neither_diverge_nor_lose_their_loss(bits):
    rng = np.random.default_rng(0)
    y = rng.normal([rng.choice([-5, 0, 5], 25, p=p) for p in rng.dirichlet([0.7] * 3, 4)])
    nuts(lambda: hierarchy(y, 20), 500)
    model = numpyro.handlers.reparam(lambda: hierarchy(y, 60), CONFIG)
    svi = SVI(model, AutoNormal(model), numpyro.optim.Adam(0.02), Trace_ELBO())
    losses = svi.run(KEY, 3000, progress_bar=False).losses
    assert np.isfinite(losses).all() and np.median(losses[-200:]) < np.median(losses[:200])


@pytest.mark.exhaustive
@single_precision
def test_groups_of_a_hundred_in_few_clusters_do_not_diverge(bits):
    counts = np.pad([[51, 0, 0], [44, 123, 0], [56, 0, 68]], [(0, 0), (0, 3)])

    def model():
        b = numpyro.sample("b", dist.Gamma(4.0, 2.0))
        with numpyro.plate("plate", 3):
            own = numpyro.sample(
                "group", GroupWeights(b, np.log([0.6, 0.2, 0.15, 0.04, 0.01, 1e-9]))
            )
        numpyro.factor("y", jnp.sum(counts * own))

    grid = np.arange(0.005, 12, 0.01)
    shapes = grid[:, None, None] * [0.6, 0.2, 0.15, 0.04, 0.01, 1e-9]
    logs = stats.dirichlet_multinomial.logpmf(counts, shapes, counts.sum(1)).sum(1)
    exact = special.softmax(logs + stats.gamma(4, scale=0.5).logpdf(grid)) @ grid
    assert_posterior_mean(nuts(model, 1000)["b"] / exact, 1, 0.011, chains=True)


@pytest.mark.slow
def test_n_times_the_top_bound_covers_a_miss():
    """Four groups of five observations, under sticks that are cut after 8 of 30 entries."""
    keys, draws = jax.random.split(KEY), 20_000
    top = DirichletProcess(1, 30, sticks=True).sample(keys[0], (draws, 1))
    late = np.sum(GroupCounts(3, top, np.full(4, 5)).sample(keys[1])[..., 8:], axis=(1, 2))
    bound = 20 * 0.5**8
    assert_mean(late, bound)
    assert 0.5 * bound < np.mean(late > 0) < bound
