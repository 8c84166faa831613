"""`summarize` on models as people write them, and the warnings that such models get."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.distributions import (
    CRMReparam,
    GroupCounts,
    TruncatedNCRM,
)

from ..support import KEY, assert_mean, single_precision

Y = np.array([-3.0, -2.9, 3.0, 3.1, 0.2])
DRAWS = {"mu": np.tile([-3.0, 3.0, 0.0], (40, 1))}


def mixture(width=0.2, law=dist.Normal, logits=(0.0, 0.0, -2.0)):
    mu = numpyro.sample("mu", dist.Normal(0, 5).expand([3]).to_event(1))
    return dist.MixtureSameFamily(dist.Categorical(logits=jnp.asarray(logits)), law(mu, width))


def plain(y):
    numpyro.sample("y", mixture(), obs=y)


def test_a_parameter_takes_its_fitted_value_or_is_refused():
    def model():
        width = numpyro.param("width", 2.0, constraint=dist.constraints.positive)
        numpyro.sample("y", mixture(width), obs=Y)

    with pytest.raises(ValueError, match="no value of the parameter width.*result.params"):
        mixtures.summarize(DRAWS, model=model)
    exact = stats.norm.logpdf(0, 0, 0.2) - np.log(2 + np.exp(-2))
    for fit in (
        mixtures.summarize(DRAWS | {"width": 0.2}, model=model),
        mixtures.summarize(DRAWS | {"width": np.full(40, 0.2)}, model=model),
        mixtures.summarize(DRAWS, model=handlers.substitute(model, {"width": 0.2})),
    ):
        np.testing.assert_allclose(fit.log_density([3.0]), exact)


@pytest.mark.parametrize(
    ("law", "at_zero"), [(dist.LogNormal, 0), (lambda mu, _: dist.Exponential(mu**0), 1)]
)
@pytest.mark.float64
def test_the_density_is_zero_outside_the_support(law, at_zero):
    draws = {"mu": np.tile(DRAWS["mu"], (20, 1))}  # the labels are random, and R-hat needs many
    fit = mixtures.summarize(draws, model=lambda: numpyro.sample("y", mixture(1, law), obs=abs(Y)))
    np.testing.assert_allclose(fit.density([-1.0, 0.0])[0, 0], [0, at_zero])
    assert fit.log_density([-1.0]) == -np.inf


def scaled(times):
    law = mixture()
    with numpyro.plate("rows", len(Y)), handlers.scale(scale=times):
        numpyro.sample("y", law, obs=Y)


def masked(times):
    law = mixture()
    with numpyro.plate("rows", len(Y)), handlers.mask(mask=times > 0):
        numpyro.sample("y", law, obs=np.where(times > 0, Y, 1e3))


def as_one_event(times):
    numpyro.sample("y", mixture().expand([len(Y)]).mask(times > 0).to_event(1), obs=Y)


@pytest.mark.parametrize(
    ("model", "times"),
    [(scaled, [3, 1, 2, 1, 9]), (masked, [1, 1, 0, 1, 0]), (as_one_event, [1, 1, 0, 1, 0])],
)
def test_it_is_as_for_the_rows_that_count(model, times):
    fit = mixtures.summarize(DRAWS, np.array(times), model=model)
    same = mixtures.summarize(DRAWS, np.repeat(Y, times), model=plain)
    np.testing.assert_array_equal(fit.clusters, same.clusters)
    np.testing.assert_array_equal(fit.coclustering(), same.coclustering())


def test_a_scale_that_is_no_count_warns():
    with pytest.warns(UserWarning, match="not whole"):
        assert len(mixtures.summarize(DRAWS, 0.5, model=scaled).coclustering()) == len(Y)


@pytest.mark.parametrize(
    ("kind", "rows", "message"),
    [
        (crm.Exchangeable, Y, "last slot holds data"),
        (crm.Compensated, Y, "Every slot holds data"),
        (crm.Compensated, Y[2:], None),
    ],
)
def test_a_level_that_is_too_low_warns_under_a_reparametrization(kind, rows, message):
    @handlers.reparam(config={"w": CRMReparam()})
    def model():
        log_w = numpyro.sample("w", TruncatedNCRM(kind(crm.StableProcess(1, 0.5)), 3))
        numpyro.sample("y", mixture(logits=log_w), obs=rows)

    arrivals = np.zeros((40, 2 + (kind is crm.Compensated)))
    with warnings.catch_warnings(record=True, action="always") as seen:
        mixtures.summarize(DRAWS | {"w_last": np.zeros(40), "w_arrivals": arrivals}, model=model)
    assert [(message in str(one.message), one.filename) for one in seen] == [
        (True, __file__)
    ] * bool(message)


@single_precision
def test_group_counts_keep_a_total_that_float32_cannot_hold(bits):
    law = GroupCounts(50.0, np.log([0.6, 0.3, 0.1]), total := 30_000_001)
    counts = law.sample(KEY, (2000,))
    assert np.all(np.asarray(counts, np.int64).sum(-1) == total)
    assert np.all(np.isfinite(law.log_prob(counts)))
    assert_mean(counts, total * np.array([0.6, 0.3, 0.1]))
    with pytest.raises(ValueError, match="total_count must fit"):
        GroupCounts(1.0, np.log([0.5, 0.5]), 3e9)
