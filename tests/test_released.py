"""What users stored with the first release still opens, and still gives the same answers."""

import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive

import jaxcrm as crm

from .support import KEY, cases

pytestmark = pytest.mark.filterwarnings("ignore:.*Exchangeable")


@pytest.fixture
def stored():
    return pickle.loads((Path(__file__).parent / "data" / "released.pickle").read_bytes())


@pytest.mark.parametrize("index", cases(range(8), [1, 2, 5]))
def test_representations_keep_their_bounds(stored, index):
    own, bound = stored["representations"][index]
    assert crm.bound(own, crm.Poisson(), 5, 10) == pytest.approx(bound, rel=1e-9)


def test_distributions_keep_their_densities_and_coordinates(stored):
    for law, value, density in stored["laws"]:
        assert law.log_prob(value) == pytest.approx(density, rel=1e-7)
        assert jax.jit(lambda law, x: law.log_prob(x))(law, value) == pytest.approx(density)
    for (law, value, _), transform in zip(stored["laws"], stored["transforms"], strict=False):
        assert transform.codomain.eq(law.support)
        np.testing.assert_array_equal(transform.inv(value), dist.biject_to(law.support).inv(value))


def test_results_open(stored):
    assert stored["atoms"].normalize().weights.sum() == pytest.approx(1)
    assert "InverseLevy" in repr(stored["comparison"]) and stored["estimate"].stderr > 0
    assert crm.choose_level(stored["hyperprior"], crm.Poisson(), 100, 0.01) == 26


@pytest.mark.slow
def test_numpyro_fits_go_on(stored):
    guide, params, prior, median = stored["svi"]
    jax.tree.map(np.testing.assert_allclose, guide.median(params), median)
    shares = Predictive(guide.model, guide=guide, params=params, num_samples=3)(KEY, prior)
    np.testing.assert_allclose(np.exp(shares["log_w"]).sum(-1), 1)
    mcmc = stored["mcmc"]
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(KEY, stored["laws"][0][0])
    assert np.all(np.diff(mcmc.get_samples()["log_w"]) <= 0)
