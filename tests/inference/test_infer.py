"""`infer`: its posteriors against exact ones, its levels, and how it stops."""

import os
import pickle
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

import jaxcrm as crm
from benchmarks import mixture_kernel
from benchmarks.own_models import manual
from jaxcrm import mixtures
from jaxcrm.distributions import DirichletProcess, GroupWeights, TruncatedCRM, TruncatedNCRM
from jaxcrm.inference import chains, check_level, infer, rounds
from jaxcrm.inference.diagnostics import Unconverged

from ..partitions import Enumeration, eppf
from ..support import KEY, Z, assert_posterior_mean, extra, single_precision, slow
from . import tiny

pytestmark = single_precision
GROUPS = np.array([-6.3, -6.0, -5.6, 0.2, -0.3, 6.0])


def normal_mean():
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.deterministic("twice", 2 * mean)
    numpyro.sample("y", dist.Normal(mean), obs=np.array([1.0, 2.0]))


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")  # it announces its next version
def test_a_model_with_no_level(bits, capsys):
    result = infer(KEY, normal_mean, draws=3000, chains=2)
    assert (result.level, result.error, result.stopped) == (None, 0, "converged")
    draws = result.get_samples(group_by_chain=True)
    assert_posterior_mean(draws["twice"], 2, 0.1 / Z + 0.005, chains=True)
    assert result.get_samples()["mean"].shape == (6000,) and "100%" in capsys.readouterr().err
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    np.testing.assert_array_equal(result.to_arviz().posterior["mean"], draws["mean"])


@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_rounds(bits, monkeypatch):
    first = infer(KEY, normal_mean, draws=200, progress=False)
    monkeypatch.setattr(chains, "ROUND", 0.002)
    second = infer(KEY, normal_mean, draws=200, progress=False)
    np.testing.assert_array_equal(first.get_samples()["mean"], second.get_samples()["mean"])


@pytest.mark.parametrize(
    ("prior", "discount", "labels"),
    [
        slow(lambda level: DirichletProcess(1.0, level), 0.0, False),
        extra(lambda level: DirichletProcess(1.0, level), 0.0, True),
        extra(lambda level: TruncatedNCRM(crm.GammaProcess(1, 1, 0.4), level), 0.4, False),
    ],
)
def test_it_raises_the_level_until_the_posterior_is_the_exact_one(prior, discount, labels, bits):
    model, points = tiny.mixture(prior, labels), np.array([-6.0, 0.0, 6.0])
    level, draws = (12, 3500) if discount else (7, 2400)
    result = infer(KEY, model, GROUPS, level=level, draws=draws, progress=False)
    assert result.level > level and result.error <= 0.01 and result.stopped == "converged"
    exact = Enumeration(
        GROUPS,
        lambda sizes: eppf(sizes, 1.0, discount),
        lambda y: stats.multivariate_normal(cov=4 + np.eye(len(y))).logpdf(y),
    ).density(points)
    draws = result.get_samples(group_by_chain=True)
    heights = stats.norm.pdf(points[:, None], draws["mu"][..., None, :])
    ratios = np.sum(np.exp(draws["log_w"])[..., None, :] * heights, axis=-1) / exact
    assert_posterior_mean(ratios, 1, 0.015, chains=True)
    if not labels:
        fit = mixtures.summarize(result, GROUPS, model=model)
        np.testing.assert_allclose(fit.density(points), ratios * exact, rtol=1e-3)


@pytest.mark.exhaustive
def test_thousands_of_points_need_no_more_draws_to_agree(bits):
    """With this many, a posterior mean is within a few of its own deviations of the truth."""
    y, points = mixture_kernel.three_groups(2000), mixture_kernel.POINTS
    result = infer(KEY, mixture_kernel.model, y, progress=False)
    assert result.stopped == "converged" and "SlotGibbs" in str(result)
    truth = [0.5, 0.3, 0.2] @ stats.norm([[-3], [0], [4]], [[1], [0.6], [1.4]]).pdf(points)
    densities = mixtures.summarize(result, y, model=mixture_kernel.model).density(points)
    np.testing.assert_array_less(np.abs(densities.mean((0, 1)) - truth), 3 * densities.std((0, 1)))
    assert np.all(effective_sample_size(densities) > 1000)


@pytest.mark.exhaustive
def test_the_guess_is_at_most_twice_the_least_level_that_would_do(bits):
    model = tiny.mixture(lambda level: DirichletProcess(1.0, level))
    result = infer(KEY, model, tiny.POINTS, progress=False)
    assert tiny.compensated_weights(result.level // 2).distance() > 0.01
    assert tiny.compensated_weights(result.level).distance() < 0.01
    again = check_level(KEY, model, result.get_samples(), tiny.POINTS, level=result.level)
    assert 0 < again.value < 0.01


@pytest.mark.exhaustive
def test_latent_features_have_their_exact_posterior(bits):
    """Under the Indian buffet, each set of rows shares a Poisson number of features."""
    result = infer(KEY, tiny.features, tiny.SUMS, draws=4000, progress=False)
    rng, rows = np.random.default_rng(0), np.array(list(np.ndindex(2, 2, 2))[1:])
    sums = rng.poisson(1.5 * special.beta(rows.sum(1), 4 - rows.sum(1)), (400_000, 7)) @ rows
    exact = special.softmax(stats.norm.logpdf(tiny.SUMS - sums).sum(-1)) @ sums
    assert_posterior_mean(result.get_samples(True)["z"].sum(-1), exact, 0.02, chains=True)


@pytest.mark.exhaustive
def test_a_representation_with_discrete_latents(bits):
    def model(level):
        log_w = numpyro.sample("log_w", TruncatedCRM(crm.Rejection(crm.GammaProcess(2, 1)), level))
        numpyro.sample("y", dist.Poisson(jnp.exp(log_w).sum() + 1e-9), obs=4)

    draws = infer(KEY, model, draws=3000, progress=False).get_samples(group_by_chain=True)
    assert_posterior_mean(np.exp(draws["log_w"]).sum(-1), 3, 0.035, chains=True)


@pytest.mark.exhaustive
def test_states_that_scan_sums_out_give_the_forward_recursions_posterior(bits):
    y = np.tile([-1.0, -1, 1], 3) + np.random.default_rng(0).normal(0, 0.3, 9)

    def scanned(level):
        top = numpyro.sample("top", DirichletProcess(0.5, level))
        with numpyro.plate("states", level):
            moves = numpyro.sample("moves", GroupWeights(3.0, top))
            mu = numpyro.sample("mu", dist.Normal(0, 1))
        noise = numpyro.sample("noise", dist.LogNormal(-1, 0.5))

        def step(state, seen):
            # Enumeration multiplies these chances, and has no gradient where they underflow.
            law = dist.Categorical(logits=jnp.logaddexp(jnp.vstack([moves, top]), -15.0)[state])
            state = numpyro.sample("state", law, infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(mu[state], noise), obs=seen)
            return state, None

        scan(step, level, y)

    ours, theirs = (
        infer(KEY, *given, chains=2, progress=False).get_samples(True)["noise"]
        for given in ([scanned], [manual()["hidden_markov"], y])
    )
    assert_posterior_mean(ours - theirs, 0, 0.01, chains=True)


def never_enough(level):
    """The prior of its mean moves with the level."""
    numpyro.sample("slots", dist.Normal().expand([level]))
    numpyro.sample("mean", dist.Normal(np.log(level)))


@pytest.mark.slow
def test_it_stops_at_the_highest_level_and_says_so(bits):
    with pytest.warns(Unconverged, match="At level 1000 the truncation's error is about 0.4"):
        result = infer(KEY, never_enough, level=600, draws=200, progress=False)
    assert result.stopped == "work" and "limit on its work" in str(result)


@pytest.mark.slow
def test_chains_in_different_modes_reach_the_limit_on_the_work(bits):
    def model():
        numpyro.sample("y", dist.Normal(abs(numpyro.sample("x", dist.Normal())), 0.01), obs=2.0)

    with pytest.warns(Unconverged, match="The chains disagree on x"):
        result = infer(KEY, model, draws=100, chains=12, progress=False)
    assert result.stopped == "work" and result.get_samples()["x"].shape == (1200,)


@pytest.mark.slow
def test_steps_that_are_refused_without_diverging_are_shortened(bits):
    """With no warm-up the step is 1, which is just stable here."""

    def model():
        numpyro.sample("x", dist.Normal(0, 0.55).expand([100]))

    result = infer(KEY, model, warmup=0, progress=False)
    assert result.stopped == "converged" and result.divergences == 0
    assert_posterior_mean((result.get_samples(True)["x"] ** 2).mean(-1), 0.55**2, 0.003, True)


@pytest.mark.slow
def test_divergences_that_shorter_steps_do_not_cure_get_a_warning(bits):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x < 0.5, 0.0, -jnp.inf))

    with pytest.warns(Unconverged, match="NUTS diverged"):
        result = infer(KEY, model, progress=False)
    assert result.divergences > 40 and result.get_samples()["x"].shape == (4000,)


@pytest.mark.slow
def test_draws_at_a_lower_level_are_the_answer_if_time_runs_out(bits, monkeypatch):
    notes = []
    monkeypatch.setattr(rounds.Progress, "update", lambda *given: notes.append(given[-1]))
    monkeypatch.setattr(rounds.Watch, "is_late", lambda _: "level 6" in notes)
    with pytest.warns(Unconverged, match="At level 3"):
        result = infer(KEY, never_enough, level=3, chains=1, progress=False)
    assert result.stopped == "time" and result.get_samples()["slots"].shape == (200, 3)


def test_seconds_stop_it_even_in_the_warm_up(bits):
    with pytest.warns(Unconverged) as seen:
        result = infer(KEY, never_enough, level=3, warmup=10**7, seconds=0.01, progress=False)
    assert result.stopped == "time" and "fewer than 4 draws" in str(seen[0].message)
    assert result.get_samples()["slots"].shape == (4, 3)


@pytest.mark.slow
def test_ctrl_c_stops_it(bits, monkeypatch, request):
    # A run of the tests in the background starts with Ctrl-C ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))

    def interrupt(*_):
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        monkeypatch.undo()

    monkeypatch.setattr(rounds.Progress, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        infer(KEY, normal_mean, warmup=10**8, progress=False)
    time.sleep(2 * chains.ROUND)
    assert not [x for x in threading.enumerate() if x.name.startswith("ThreadPoolExecutor")]


def graph(level):
    log_w = numpyro.sample("log_w", TruncatedCRM(crm.StableProcess(1, 0.5), level))
    numpyro.factor("edges", np.array([9.0, 1, 1, 2]) @ log_w[:4] - jnp.exp(log_w).sum() ** 2)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        slow(graph, {"level": 6, "warmup": 10**8}, ValueError, "use observed_atoms"),
        (graph, {"level": 3}, TypeError, "use observed_atoms"),
        (
            lambda: (normal_mean(), numpyro.sample("n", dist.Poisson(3.0))),
            {},
            ValueError,
            "no fixed limit",
        ),
        (lambda: numpyro.sample("w", DirichletProcess(1.0, 5)), {}, ValueError, "does not grow"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), {}, ValueError, "no latent site"),
        slow(lambda: (normal_mean(), numpyro.factor("f", jnp.nan)), {}, ValueError, "0 or NaN"),
        (normal_mean, {"level": 3}, TypeError, "level"),
        (normal_mean, {"draws": 0}, ValueError, "draws must be"),
        (normal_mean, {"tolerance": 1.5}, ValueError, "tolerance must"),
        (normal_mean, {"seconds": 0}, ValueError, "seconds must"),
        ("model", {}, TypeError, "model must be"),
    ],
)
def test_refusals(model, options, error, message, bits):
    with pytest.raises(error, match=message):
        infer(jax.random.key(0), model, progress=False, **options)
