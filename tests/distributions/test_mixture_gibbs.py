"""`SlotGibbs` on a user's mixture: which models it takes apart, and its chains."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from scipy import stats

from jaxcrm import mixtures as ready
from jaxcrm.distributions import CRMReparam, DirichletProcess, SlotGibbs
from jaxcrm.distributions.mixture_gibbs.layout import layout_of
from jaxcrm.inference import check_level

from ..partitions import LINE, Enumeration, eppf, normal_marginal
from ..support import KEY, assert_posterior_mean, extra, single_precision, slow
from . import mixtures

LEVEL = 5
ONES = np.ones(mixtures.ROWS)


def layout_for(model, y=ONES):
    return layout_of(functools.partial(handlers.reparam(model, {"log_w": CRMReparam()}), y, LEVEL))


@pytest.mark.parametrize(
    ("model", "y", "sites", "shares"),
    [
        (mixtures.regression, ONES, {"lines"}, True),
        slow(mixtures.hierarchical, ONES, {"rates"}, False),
        slow(mixtures.plane, np.ones((7, 2)), {"mu", "sigma", "factor"}, False),
    ],
)
@single_precision
def test_the_sites_of_the_slots_are_found(model, y, sites, shares, bits):
    layout = layout_for(model, y)
    assert (layout.sites.keys(), layout.shares) == (sites, shares)


@jax.custom_vjp
def backward_only(x):
    return x


backward_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


def changed(change):
    """A mixture of normal laws, with a change to its weights or its means."""

    def model(y, level):
        log_w = numpyro.sample("log_w", DirichletProcess(1.0, level))
        mu = numpyro.sample("mu", dist.Normal(0, 2).expand([level]))
        log_w, mu = change(log_w, mu)
        mixtures.observe(log_w, dist.Normal(mu, 1), y)

    return model


def repelled(log_w, mu):
    numpyro.factor("apart", jnp.var(mu))
    return log_w, mu


TIED = {
    "running sums": lambda log_w, mu: (log_w, jnp.cumsum(mu)),
    "sorted": lambda log_w, mu: (log_w, jnp.sort(mu)),
    "reversed": lambda log_w, mu: (log_w, mu[::-1]),
    "tied far out": lambda log_w, mu: (log_w, mu + jnp.maximum(mu[0] - 50, 0)),
    "repelled": repelled,
    "means by weight": lambda log_w, mu: (log_w, mu + log_w),
    "weights by mean": lambda log_w, mu: (log_w + mu, mu),
    "weights by row": lambda log_w, mu: (log_w * mixtures.X[:, None], mu),
    "squared weights": lambda log_w, mu: (2 * log_w, mu),
    "no forward derivative": lambda log_w, mu: (log_w, backward_only(mu)),
}


@pytest.mark.parametrize("name", [x if x == "sorted" else slow(x) for x in TIED])
@single_precision
def test_slots_that_are_tied_are_not_taken_apart(name, bits):
    assert layout_for(changed(TIED[name])) is None


@single_precision
def test_a_site_that_sets_the_process_is_no_slots(bits):
    def model(y, level):
        parts = numpyro.sample("parts", dist.Exponential().expand([level]))
        log_w = numpyro.sample("log_w", DirichletProcess(parts.mean(), level))
        mixtures.observe(log_w, mixtures.conjugate_slots(level), y)

    assert layout_for(model).sites.keys() == {"mu", "variance"}


@single_precision
def test_traced_data_cannot_be_tried(bits):
    found = []
    jax.eval_shape(lambda y: found.append(layout_for(mixtures.regression, y)), ONES)
    assert found == [None]


def run(model, y, level, draws, init_params=None, **options):
    kernel = SlotGibbs(NUTS(functools.partial(model, level=level)))
    mcmc = MCMC(
        kernel, num_warmup=min(draws, 300), num_samples=draws, progress_bar=False, **options
    )
    mcmc.run(KEY, y, init_params=init_params, extra_fields=["hmc_state.diverging"])
    return mcmc


def densities(draws, points):
    laws = stats.norm(draws["mu"][..., None], np.sqrt(draws["variance"])[..., None])
    return np.sum(np.exp(draws["log_w"])[..., None] * laws.pdf(points), axis=-2)


@pytest.mark.parametrize(
    ("method", "bits"), [slow("sequential", 32), extra("vectorized", 64)], indirect=["bits"]
)
def test_chains_match_enumeration_under_a_latent_concentration(method, bits):
    y, points = LINE / 3, np.array([-2.0, -0.8, 0.3, 3.0])
    mcmc = run(mixtures.latent_concentration, y, 24, 8000, num_chains=3, chain_method=method)
    draws = mcmc.get_samples(group_by_chain=True)

    grid = stats.gamma.ppf((np.arange(400) + 0.5) / 400, 4) / 4
    marginal = normal_marginal(*mixtures.BASE)
    exact = Enumeration(y, lambda sizes: np.array([eppf(sizes, c, 0) for c in grid]), marginal)
    assert_posterior_mean(draws["concentration"], exact.mean_of(grid), 0.012, chains=True)
    wanted = exact.density(points)
    assert_posterior_mean(densities(draws, points), wanted, 0.012 * wanted, chains=True)

    # What follows a run takes it as it takes one of NUTS.
    again = pickle.loads(pickle.dumps(mcmc))
    fit = ready.summarize(again)
    np.testing.assert_allclose(np.exp(fit.log_density(points)), wanted, rtol=0.05)
    some = {name: x[0, ::20] for name, x in draws.items()}
    assert check_level(KEY, mixtures.latent_concentration, some, y, level=24).value < 0.001


@pytest.mark.slow
@single_precision
def test_tied_slots_go_to_the_inner_kernel_and_stay_exact(bits):
    """To reverse the means changes no law."""
    y, model = np.array([-2.0, 1.0]), changed(TIED["reversed"])
    with pytest.warns(UserWarning, match="cannot move this mixture's slots one by one"):
        draws = run(model, y, 12, 6000).get_samples()

    def marginal(x):
        return stats.multivariate_normal(0 * x, 4 + np.eye(len(x))).logpdf(x)

    exact = Enumeration(y, lambda sizes: eppf(sizes, 1, 0), marginal).density([1.0])
    found = np.sum(np.exp(draws["log_w"]) * stats.norm.pdf(1.0, draws["mu"][:, ::-1]), axis=1)
    assert_posterior_mean(found, exact[0], 0.002)


@pytest.mark.slow
@single_precision
def test_a_bad_start_is_refused(bits):
    with pytest.raises(ValueError, match="init_params may have the sites"):
        run(mixtures.conjugate, LINE, LEVEL, 1, init_params={"log_w": np.zeros(LEVEL)})
    with pytest.raises(ValueError, match="density is 0 or NaN at the start"):
        run(mixtures.conjugate, np.append(LINE, np.nan), LEVEL, 1)
