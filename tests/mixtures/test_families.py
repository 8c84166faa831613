"""Users' families, with each of the abilities that they may add."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.inference.rounds import Watch
from jaxcrm.mixtures.sampler.chains import Chains
from jaxcrm.mixtures.sampler.hamiltonian import HAMILTONIAN
from jaxcrm.mixtures.sampler.problem import problem_of
from jaxcrm.mixtures.sampler.run import GibbsRun
from jaxcrm.mixtures.sampler.starts import first_position

from ..partitions import Enumeration, eppf
from ..released_tables import MINUTES, Hours
from ..support import KEY, Z, assert_mean, assert_posterior_mean, single_precision
from .test_sampler import Waiting

pytestmark = [single_precision, pytest.mark.usefixtures("bits")]


def test_a_family_with_gaps_and_a_shared_prior():
    rates = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 2)

    def log_marginal(y):
        y = y[~np.isnan(y), None]
        shapes, scales = 2 + np.arange(len(y))[:, None], rates + np.cumsum(y, 0) - y
        return stats.lomax.logpdf(y, shapes, scale=scales).sum(0)

    exact = Enumeration(MINUTES / 60, lambda sizes: eppf(sizes, 1.0, 0), log_marginal)
    options = {"draws": 10_000, "warmup": 200, "level": 16, "progress": False}
    fit = mixtures.fit(KEY, MINUTES, crm.PitmanYor(1), Hours(50.0), **options)
    assert_posterior_mean(fit.clusters / exact.clusters(), 1, 0.05 / Z, chains=True)
    assert_posterior_mean(fit.learned["rate"] / exact.mean_of(rates), 1, 0.05 / Z, chains=True)
    # A new row may open a cluster, whose prior is the learned one, and not that of the start.
    grid = np.linspace(0, 120, 400)
    chance = np.trapezoid(np.exp(fit.log_density(grid)), grid)
    assert_mean(fit.sample(KEY, 20_000) < 120, chance)


class LogRates(mixtures.Coordinates):
    def position(self, parameters):
        return jnp.log(parameters)[:, None]

    def parameters(self, position):
        return jnp.exp(position[:, 0])

    def log_prior(self, position):
        return 2 * position[:, 0] - jnp.exp(position[:, 0])

    def statistics(self, y):
        return jnp.column_stack([jnp.ones_like(y), y])

    def coefficients(self, position):
        return jnp.hstack([position, -jnp.exp(position)])


class Moving(Waiting):
    def coordinates(self):
        return LogRates()


@pytest.mark.exhaustive
def test_a_family_with_coordinates_takes_hamiltonian_steps():
    y = np.random.default_rng(0).exponential(np.repeat([1, 4], 750))
    problem = problem_of(y, None, Moving(2.0, 1.0), None)[0]
    chains = Chains(KEY, problem, first_position(KEY, problem, 2, 16), 16)
    GibbsRun(chains, 200, 10, 0.01).finish(Watch())
    for _ in range(30):
        chains.take(HAMILTONIAN)
    assert np.mean(chains.rates[HAMILTONIAN]) > 0.5


@pytest.mark.exhaustive
def test_a_skewed_group_is_joined_beside_a_column_of_text():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], 400)
    y = {"x": 30 * groups + rng.gamma(3, size=800), "kind": rng.choice(["a", "b", "c"], 800)}
    fit = mixtures.fit(jax.random.key(1), y, progress=False)
    assert np.median(fit.clusters) > 2 and np.bincount(fit.partition())[:2].min() > 380
