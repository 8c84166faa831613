"""A prior draw of two slots, continued and weighed, has the moments of the whole prior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.handlers import reparam
from numpyro.infer import Predictive

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    GroupWeights,
    TruncatedCRM,
    TruncatedNCRM,
)
from jaxcrm.inference.checking import models_at, needed_sites
from jaxcrm.inference.standard import standardized
from jaxcrm.inference.weighing import Weigher

from ..partitions import eppf
from ..support import KEY, Z, assert_mean, extra, slow


def tie(process, level):
    """The chance that two observations pick one atom."""
    return jnp.sum(jnp.exp(2 * numpyro.sample("w", TruncatedNCRM(process, level))))


def total(representation, level):
    return jnp.sum(jnp.exp(numpyro.sample("w", TruncatedCRM(representation, level))))


def tie_in_a_row(level):
    """Of a transition matrix whose rows share their atoms, in a row that the top level picks."""
    top = numpyro.sample("top", DirichletProcess(1.5, level))
    with numpyro.plate("states", level):
        rows = numpyro.sample("w", GroupWeights(3.0, top))
    return jnp.exp(top) @ jnp.sum(jnp.exp(2 * rows), -1)


def tie_of_nested_measures(level):
    top = numpyro.sample("top", DirichletProcess(1.0, level))
    with numpyro.plate("measures", level):
        inner = numpyro.sample("w", DirichletProcess(0.5, level))
    return jnp.sum(jnp.exp(2 * (top[:, None] + inner)))


def bare(model):
    return model


def latent(model):
    return reparam(model, {"w": CRMReparam()})


def of(statistic, subject):
    return functools.partial(statistic, subject)


# A statistic, the form in which its model is fitted, and its mean with no truncation.
MOMENTS = {
    "gamma": (of(tie, crm.GammaProcess(0.4, 2, 0.3)), bare, eppf([2], 0.8, 0.3)),
    "stable": (of(tie, crm.StableProcess(1, 0.5)), bare, 0.5),
    "Pitman-Yor": (of(tie, crm.PitmanYor(1.5, 0.4)), bare, 0.6 / 2.5),
    "Pitman-Yor at 0": (of(tie, crm.PitmanYor(0.0, 0.5)), bare, 0.5),
    "Pitman-Yor's latents": (of(tie, crm.PitmanYor(1.5, 0.4)), latent, 0.6 / 2.5),
    "Pitman-Yor, compensated": (of(tie, crm.PitmanYor(1.5, 0.4)), standardized, 0.6 / 2.5),
    "ranked": (of(total, crm.InverseLevy(crm.GammaProcess(2, 1, 0.7))), bare, 2.0),
    "Bondesson": (of(total, crm.Bondesson(crm.GammaProcess(9, 1))), latent, 9.0),
    "rejection": (of(total, crm.Rejection(crm.GammaProcess(2, 1, 0.5))), latent, 2.0),
    "thinning": (of(total, crm.Thinning(crm.GammaProcess(2, 1))), latent, 2.0),
    "groups": (tie_in_a_row, bare, (1 + 3 / 2.5) / 4),
    "groups' latents": (tie_in_a_row, standardized, (1 + 3 / 2.5) / 4),
    "nested": (tie_of_nested_measures, bare, 1 / 2 / 1.5),
}


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        slow("Pitman-Yor", 32),
        slow("groups", 32),
        *[extra(name, bits) for name in MOMENTS for bits in (32, 64)],
    ],
    indirect=["bits"],
)
def test_moments(name, bits):
    statistic, form, exact = MOMENTS[name]

    @form
    def model(level):
        numpyro.factor("data", jnp.log(numpyro.deterministic("value", 0.01 + statistic(level))))

    draws = Predictive(model, num_samples=8000)(KEY, level=2)
    short, long, growth = models_at(model, (), 2)
    weigher = Weigher(short, long, growth, growth.to_sum_out(draws))
    given = jax.random.split(jax.random.key(1), 8000), {x: draws[x] for x in needed_sites(weigher)}
    weighed = jax.lax.map(lambda pair: weigher(*pair), given)
    values = draws["value"] * np.exp(weighed.continued).mean(-1) - 0.01
    assert_mean(values, exact)
    assert Z * values.std() / len(values) ** 0.5 < 0.05 * exact
