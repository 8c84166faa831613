"""`observed_atoms`, and the density of the total behind it."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxcrm as crm
from benchmarks import exact_answers
from benchmarks.own_models import manual
from jaxcrm.inference import infer, observed_atoms
from jaxcrm.processes.total import log_total_density

from .. import oracles
from ..partitions import pitman_yor_eppf
from ..support import KEY, assert_posterior_mean, central_differences, extra, single_precision, slow


def zolotarev(mass, d, total):
    """The log density of the log total of GammaProcess(mass, 1, d), a tilted stable law."""
    if d == 0:
        return stats.gamma(mass).logpdf(total) + np.log(total)
    angles = (np.arange(50_000) + 0.5) / 50_000 * np.pi
    sines = [np.log(np.sin(x * angles)) for x in (d, 1 - d, 1)]
    logs = (d * sines[0] + (1 - d) * sines[1] - sines[2] + np.log(mass / d) - d * np.log(total)) / (
        1 - d
    )
    mean = special.logsumexp(logs - np.exp(np.minimum(logs, 600))) - np.log(len(angles))
    return np.log(d / (1 - d)) + mean + mass / d - total


def gamma_density(mass, d, log_total):
    return log_total_density(crm.GammaProcess(mass, 1.0, d), log_total)


@pytest.mark.parametrize("bits", [32, slow(64)], indirect=True)
def test_the_total_of_a_gamma_process_has_its_exact_density(bits):
    """At the mean total under tilts t, from far above the prior's mean to far below it."""
    density = jax.jit(gamma_density)
    for mass in (0.1, 1.0, 30.0, 1e4):
        for d in (0.0, 0.02, 0.5, 0.9):
            totals = mass * (1 + np.array([-0.99, -0.2, 0, 0.01, 3, 1000])) ** (d - 1)
            found = [density(mass, d, np.log(total)) for total in totals]
            exact = [zolotarev(mass, d, total) for total in totals]
            np.testing.assert_allclose(found, exact, rtol=1e-4, atol=5e-3, err_msg=str((mass, d)))


@pytest.mark.slow
@single_precision
def test_its_gradient(bits):
    gradient = jax.jit(jax.grad(lambda x: gamma_density(*x)))
    for point in ([0.1, 0.3, -3.0], [5.0, 0.8, 1.5], [3000.0, 0.1, 7.5]):
        exact = central_differences(lambda x: zolotarev(x[0], x[1], np.exp(x[2])), point)
        np.testing.assert_allclose(gradient(np.array(point)), exact, rtol=0.01, atol=0.005)


@pytest.mark.parametrize(
    ("family", "bits"),
    [slow("beta", 32)]
    + [
        extra(family, bits)
        for family in ("gamma", "beta", "beta_prime", "stable", "lomax", "custom")
        for bits in (32, 64)
    ],
    indirect=["bits"],
)
def test_the_total_of_any_process_has_its_laplace_transform(family, bits):
    @jax.jit
    def parts(mass, shape, d, log_t, steps):
        process = oracles.make(family, mass, shape, d)
        # Around the tilted mean, on a scale that narrows as the atoms grow in number.
        log_count = process._log_laplace(log_t, slope=True)
        scale = jax.numpy.exp(-log_count / 2) + jax.numpy.exp(-log_count)
        x = jax.numpy.minimum(log_count - log_t + scale * steps, 30)
        densities = jax.lax.map(lambda x: log_total_density(process, x), x)
        return x, densities, process._log_laplace(log_t)

    steps = np.sinh(np.linspace(-3.3, 2.6, 500))
    for mass, shape, d, t in [
        (0.3, 2.0, 0.02, 3.0),
        (1.0, 1.0, 0.5, 1.0),
        (2.0, 0.6, 0.2, 2.0),
        (0.1, 3.0, 0.9, 5.0),
        (1e4, 1.5, 0.3, 0.5),
    ]:
        x, logs, log_exponent = (
            np.asarray(x, float) for x in parts(mass, shape, d, np.log(t), steps)
        )
        transform = np.trapezoid(np.exp(logs - t * np.exp(x) + np.exp(log_exponent)), x)
        assert transform == pytest.approx(1, abs=0.02), (mass, shape, d)


def test_pitman_yor_shares_integrate_to_the_chance_of_a_partition():
    sizes, (a, d) = np.array([3, 1]), (-0.1, 0.4)

    def model():
        log_w, _ = observed_atoms("w", crm.PitmanYor(a, d), 2)
        numpyro.factor("sizes", sizes @ log_w)

    axis = np.arange(-24, 4, 0.5)
    grid = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    logs = jax.jit(jax.vmap(lambda x: log_density(model, (), {}, {"w_coordinates": x})[0]))(grid)
    assert np.exp(logs).sum() / 8 == pytest.approx(pitman_yor_eppf(sizes, a, d), rel=1e-3)


def test_there_is_no_prior_to_draw_from():
    with pytest.raises(NotImplementedError, match="Pass posterior draws"):
        Predictive(lambda: observed_atoms("w", crm.GammaProcess(1, 1), 3), num_samples=1)(KEY)


@pytest.mark.exhaustive
@single_precision
def test_a_graph_has_the_posterior_of_quadrature(bits):
    degrees = np.repeat([1, 2, 3, 6, 20], [30, 8, 4, 2, 1])
    result = infer(KEY, manual()["graph"], degrees, draws=3500, progress=False)
    axes = np.linspace(-3, 7, 50), np.linspace(-22, 5, 60), (np.arange(40) + 0.5) / 40
    mean, spread = exact_answers.graph_discount(degrees, *axes)
    found = result.get_samples(group_by_chain=True)["discount"]
    assert_posterior_mean(found, mean, mean / 90, chains=True)
    assert found.std() == pytest.approx(spread, rel=0.1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("bits", [32, 64], indirect=True)
def test_features_of_a_beta_process_have_their_conjugate_posterior(bits):
    """Rows use no other atom: under this likelihood that has the chance exp(-rows · rest)."""
    totals, rows = np.array([5.0, 2.0, 1.0]), 6

    def model():
        mass = numpyro.sample("mass", dist.Gamma(4.0, 4.0))
        log_w, log_rest = observed_atoms("w", crm.BetaProcess(mass, 1.0), 3)
        weights = jax.numpy.exp(log_w).sum() + jax.numpy.exp(log_rest)
        numpyro.factor("counts", totals @ log_w - rows * weights)

    draws = infer(KEY, model, progress=False).get_samples(group_by_chain=True)
    exponent = special.exp1(rows) + np.log(rows) + np.euler_gamma
    assert_posterior_mean(draws["mass"], 7 / (4 + exponent), 0.012, chains=True)
    means = totals / rows * special.gammainc(totals + 1, rows) / special.gammainc(totals, rows)
    assert_posterior_mean(np.exp(draws["w"]), means, 0.006, chains=True)
