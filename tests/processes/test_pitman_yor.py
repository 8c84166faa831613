"""Truncations of the Pitman-Yor process, against its sticks and its partitions."""

import json

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import jaxcrm as crm
from jaxcrm.cli import main
from jaxcrm.distributions import CRMReparam, TruncatedCRM, TruncatedNCRM

from ..distributions.test_exchangeable import nuts
from ..support import KEY, Z, assert_mean, assert_posterior_mean, extra, single_precision

CATEGORICAL = crm.Categorical()
PARAMETERS = [(2.0, 0.3), (0.0, 0.4), (3.0, 0.0), (0.01, 0.2), (40.0, 0.1)]


def largest_sticks(a, d, level, draws=40_000, sticks=300):
    rng = np.random.default_rng(0)
    breaks = rng.beta(1 - d, a + d * np.arange(1, sticks + 1), (draws, sticks))
    weights = breaks * np.cumprod(
        np.pad(1 - breaks[:, :-1], [(0, 0), (1, 0)], constant_values=1), 1
    )
    return -np.sort(-weights)[:, :level]


@pytest.mark.parametrize("bits", [32, extra(64)], indirect=True)
def test_draws_are_the_largest_sticks(bits):
    for a, d in PARAMETERS:
        sticks = largest_sticks(a, d, 4)
        weights = crm.sample(KEY, crm.PitmanYor(a, d), 4, len(sticks)).weights
        assert_mean(weights - sticks / sticks.sum(-1, keepdims=True), 0)


@pytest.mark.slow
def test_the_bound_is_the_dropped_share():
    for a, d in PARAMETERS:
        assert_mean(
            1 - largest_sticks(a, d, 4).sum(-1), crm.bound(crm.PitmanYor(a, d), CATEGORICAL, 1, 4)
        )
    for level in (0, 20, 5000):
        own, other = crm.PitmanYor(300, 0), crm.GammaProcess(300, 1)
        assert crm.log_bound(own, CATEGORICAL, 1, level) == pytest.approx(
            float(crm.log_bound(other, CATEGORICAL, 1, level)), abs=1e-6
        )


@pytest.mark.exhaustive
def test_bounds_agree_with_one_another():
    process, stable = crm.PitmanYor(1, 0.5), crm.StableProcess(1, 0.5)
    exact = float(crm.bound(process, CATEGORICAL, 1, 30))
    assert crm.posterior(process, CATEGORICAL, [1]).miss_probability(30) == pytest.approx(
        exact, rel=1e-6
    )
    assert crm.bound(crm.PitmanYor(0, 0.5), CATEGORICAL, 1, 1e4) == pytest.approx(
        float(crm.bound(stable, CATEGORICAL, 1, 1e4)), rel=1e-6
    )
    for kind in (crm.estimate_bound, crm.miss_probability):
        value, stderr = kind(KEY, process, CATEGORICAL, 1, 30, draws=200_000)
        assert abs(value - exact) < Z * stderr < 0.05 * exact
    prior = crm.Hyperprior(crm.PitmanYor, concentration=dist.Gamma(4.0, 4.0), discount=0.5)
    nodes, weights = special.roots_genlaguerre(12, 3)
    mean = np.average(
        [crm.bound(crm.PitmanYor(a / 4, 0.5), CATEGORICAL, 1, 30) for a in nodes], weights=weights
    )
    assert crm.bound(prior, CATEGORICAL, 1, 30) == pytest.approx(mean, rel=1e-5)


@pytest.mark.slow
def test_the_density_integrates_to_one_and_matches_the_sticks():
    axis, step = np.arange(-30, 30, 0.2), 0.2
    z = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    for a, d in PARAMETERS[:4]:
        law = TruncatedNCRM(crm.Exchangeable(crm.PitmanYor(a, d)), 3)
        transform = dist.biject_to(law.support)
        values = transform(z)
        mass = np.exp(law.log_prob(values) + transform.log_abs_det_jacobian(z, values)) * step**2
        assert mass.sum() == pytest.approx(1, abs=2e-3)
        sticks = largest_sticks(a, d, 3)
        assert_mean(sticks[:, 2] / sticks.sum(-1), mass @ np.exp(values[:, 2]))


@single_precision
@pytest.mark.parametrize("reparametrize", [extra(False), extra(True)])
def test_both_parameters_latent_under_nuts(reparametrize, bits):
    """The data are six points in one cluster. Weighted sticks give the truncated posterior."""

    def model():
        a, d = numpyro.sample("a", dist.Gamma(2.0, 2.0)), numpyro.sample("d", dist.Uniform(0, 0.3))
        w = jnp.exp(
            numpyro.sample("log_w", TruncatedNCRM(crm.Exchangeable(crm.PitmanYor(a, d)), 6))
        )
        numpyro.factor("sizes", jnp.log(jnp.sum(w**6)))

    rng = np.random.default_rng(1)
    a, d = rng.gamma(2, 0.5, 200_000), rng.uniform(0, 0.3, 200_000)
    sticks = largest_sticks(a[:, None], d[:, None], 6, len(a), sticks=100)
    joint = np.sum((sticks / sticks.sum(-1, keepdims=True)) ** 6, axis=-1)
    samples = nuts(
        numpyro.handlers.reparam(model, {"log_w": CRMReparam()} if reparametrize else {}), 3000
    )
    for name, values in (("a", a), ("d", d)):
        assert_posterior_mean(
            samples[name] / np.average(values, weights=joint), 1, 0.015, chains=True
        )


@pytest.mark.slow
def test_the_plan(capsys):
    main(["plan", "pitman-yor", "--concentration", "1", "--discount", "0.25", "-n", "82", "--json"])
    result = json.loads(capsys.readouterr().out)
    (plan,) = result["plans"]
    assert (
        plan["representation"] == "InverseLevy" and "needs a CRM" in result["excluded"]["Bondesson"]
    )
    assert plan["level"] == crm.choose_level(crm.PitmanYor(1, 0.25), CATEGORICAL, 82, 0.01)


PROCESS = crm.PitmanYor(1, 0.5)
REFUSED = [
    (lambda: crm.PitmanYor(-0.5, 0.5), "above -discount"),
    (lambda: crm.sample(KEY, crm.PitmanYor(-0.2, 0.5), 5), "at least 0 to truncate"),
    (lambda: crm.bound(PROCESS, crm.Poisson(), 5, 5), r"must be Categorical\(\) for PitmanYor"),
    (lambda: crm.posterior(PROCESS, crm.Poisson(), [1], 5), "which is no CRM"),
    (lambda: crm.Bondesson(PROCESS), "PitmanYor is no CRM"),
    (lambda: crm.Mapped(PROCESS, crm.Kernel(max)), "is no CRM: pass it alone"),
    (lambda: TruncatedCRM(PROCESS, 5), "Use TruncatedNCRM"),
    (lambda: crm.closed_form_bound(PROCESS, CATEGORICAL, 5, 5), "no closed form"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
