"""`check_level` against distances that direct simulation gives, and what it refuses."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.handlers import reparam
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import special

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    TruncatedCRM,
    TruncatedNCRM,
)
from jaxcrm.inference import check_level
from jaxcrm.inference.checking import distance

from ..support import KEY, extra, single_precision, slow
from . import tiny
from .tiny import POINTS, mixture

GAMMA = crm.GammaProcess(1, 1)
DIRICHLET = mixture(lambda level: DirichletProcess(1.0, level))
CONFIG = {"log_w": CRMReparam()}


def shares(representation):
    return mixture(lambda level: TruncatedNCRM(representation, level))


def without_latents(draws):
    return {name: x for name, x in draws.items() if not name.startswith("log_w_")}


def with_labels(draws):
    return draws | {"z": np.zeros((len(draws["mu"]), len(POINTS)), int)}


# The model, its arguments, its simulation, and what to make of that one's draws.
TINY = {
    "bare": (DIRICHLET, (POINTS,), tiny.largest_weights, without_latents),
    "bare Pitman-Yor": (shares(crm.PitmanYor(1)), (POINTS,), tiny.largest_weights, without_latents),
    "reparametrized": (reparam(shares(GAMMA), CONFIG), (POINTS,), tiny.largest_weights, dict),
    "compensated": (shares(crm.Compensated(GAMMA)), (POINTS,), tiny.compensated_weights, dict),
    "as infer fits": (DIRICHLET, (POINTS,), tiny.compensated_weights, dict),
    "labels": (
        mixture(lambda level: DirichletProcess(1.0, level), labels=True),
        (POINTS,),
        tiny.largest_weights,
        with_labels,
    ),
    "sticks": (
        mixture(lambda level: DirichletProcess(1.0, level, sticks=True)),
        (POINTS,),
        tiny.sticks,
        dict,
    ),
    "two truncations": (tiny.two_totals, (), tiny.two_totals_simulated, dict),
    "features": (tiny.features, (tiny.SUMS,), tiny.features_simulated, dict),
}


@pytest.mark.parametrize(
    ("name", "level", "bits"),
    [
        ("sticks", 3, 32),
        slow("bare", 3, 32),
        slow("as infer fits", 3, 64),
        slow("two truncations", 5, 32),
        slow("features", 3, 32),
        *[extra(name, level, bits) for name in TINY for level, bits in [(2, 64), (6, 32)]],
    ],
    indirect=["bits"],
)
def test_it_is_near_the_true_distance(name, level, bits):
    model, args, simulate, prepare = TINY[name]
    simulation = simulate(level)
    found = check_level(KEY, model, prepare(simulation.draws()), *args, level=level)
    true = simulation.distance()
    # Two or three lifted slots stand in poorly for all the dropped atoms, and overstate the error.
    least, most = (0.95, 1.05) if level > 3 else (0.8, 2)
    assert least * true - 2 * found.stderr < found.value < most * true + 2 * found.stderr
    assert found.stderr < true / 2


@pytest.mark.slow
@single_precision
def test_it_sees_lone_points_that_only_a_dropped_atom_would_hold(bits):
    """Twelve far points and narrow components: no continuation puts an atom at a point."""
    rng, y, level = np.random.default_rng(0), np.arange(12) * 100.0, 19

    def model(level):
        log_w = numpyro.sample("log_w", DirichletProcess(1.0, level))
        mu = numpyro.sample("mu", dist.Normal(600, 400).expand([level]).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 0.01))
        numpyro.sample("y", law, obs=y)

    # In the whole posterior, each point has an atom of weight Exp(1), beside a gamma process.
    spare = tiny.gamma_weights(rng.exponential(size=(50_000, 25)).cumsum(-1))
    weights = np.hstack([rng.exponential(size=(50_000, 12)), spare])
    mu = np.hstack([rng.normal(y, 0.01, (50_000, 12)), rng.normal(600, 400, spare.shape)])
    order = np.argsort(-weights)[:, :level]
    kept, mu = np.take_along_axis(weights, order, -1), np.take_along_axis(mu, order, -1)
    holds_all = np.sum(order < 12, -1) == 12
    odds = holds_all * (weights.sum(-1) / kept.sum(-1)) ** 12
    true = np.abs(odds / odds.sum() - 1 / len(odds)).sum() / 2
    chosen = rng.choice(len(odds), 2000, p=odds / odds.sum())
    draws = {"log_w": special.log_softmax(np.log(kept[chosen]), -1), "mu": mu[chosen]}
    found = check_level(KEY, model, draws, level=level)
    assert found.value == pytest.approx(true, rel=0.4)


@pytest.mark.exhaustive
@single_precision
@pytest.mark.parametrize("name", ["bare", "as infer fits", "two truncations", "features"])
def test_no_trial_passes_at_half_the_true_distance(name, bits):
    model, args, simulate, prepare = TINY[name]
    simulation = simulate(7)
    for seed in range(10):
        draws = prepare(simulation.draws(seed, size=1000))
        found = check_level(jax.random.key(seed), model, draws, *args, level=7)
        assert found.value > simulation.distance() / 2


@pytest.mark.exhaustive
@single_precision
def test_it_takes_the_draws_of_a_guide(bits):
    def error(level):
        model = functools.partial(DIRICHLET, level=level)
        guide = AutoNormal(model)
        svi = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
        params = svi.run(KEY, 1000, POINTS, progress_bar=False).params
        draws = Predictive(guide, params=params, num_samples=500)(KEY, POINTS)
        return check_level(KEY, DIRICHLET, draws, POINTS, level=level).value

    assert error(2) > 0.05 > 0.005 > error(14)


def estimated(log_weights):
    return distance(log_weights, np.full_like(log_weights, -np.inf))


def test_the_estimate_and_its_noise_for_lognormal_weights():
    """Between two normal laws a distance s apart, the total variation is erf(s / √8)."""
    rng, exact = np.random.default_rng(0), special.erf(0.2 / 8**0.5)
    found = [estimated(0.2 * rng.normal(size=(1000, 1)).repeat(2, 1)) for _ in range(300)]
    values, stderrs, _ = np.transpose(found)
    assert values.mean() == pytest.approx(exact, rel=0.01)
    assert stderrs.mean() == pytest.approx(values.std(), rel=0.12)
    noisy = estimated(0.2 * rng.normal(size=(20_000, 1)) + 0.4 * rng.normal(size=(20_000, 4)))
    assert 0 < noisy.low < exact < noisy.value


def sticks_site(level):
    return numpyro.sample("log_w", DirichletProcess(1.0, level, sticks=True))


def names_its_slots(level):
    numpyro.factor("counts", jnp.array([5.0, 2.0]) @ sticks_site(level)[:2])


def by_loop(level):
    for slot in range(len(sticks_site(level))):
        numpyro.sample(f"mu_{slot}", dist.Normal())


def in_a_scan(level):
    def step(carry, _):
        return carry, numpyro.sample("mu", dist.Normal().expand([level]).to_event(1))

    scan(step, sticks_site(level), None, length=3)


def in_minibatches(level):
    with numpyro.plate("rows", 10, subsample_size=5):
        sticks_site(level)


def labels_in_no_plate(level):
    numpyro.sample("z", dist.Categorical(logits=sticks_site(level)).expand([4]))


def slots_with(law):
    return lambda level: (sticks_site(level), numpyro.sample("mu", law(level)))


def normals(level):
    return dist.Normal().expand([level]).to_event(1)


REFUSED = [
    (names_its_slots, "use observed_atoms"),
    (slots_with(lambda level: dist.Normal(jnp.arange(level) * 1.0).to_event(1)), "the same prior"),
    (by_loop, "as one array"),
    (in_a_scan, "inside scan"),
    (in_minibatches, "takes a subsample"),
    (labels_in_no_plate, "Draw them in plates"),
    (slots_with(lambda level: dist.Dirichlet(jnp.ones(level))), "use GroupWeights"),
    (slots_with(lambda level: normals(level).mask(False)), "it is masked"),
    (slots_with(lambda level: normals(level + 1)), "the level that it had"),
    (lambda level: numpyro.sample("other", normals(level)), "lack 'other'"),
    (lambda level: (sticks_site(level), numpyro.param("p", 1.0)), "has the parameter 'p'"),
    (lambda level: sticks_site(3), "does not grow"),
    (lambda level: numpyro.sample("mu", normals(3)), "none to check"),
    (lambda level: (sticks_site(level), numpyro.factor("f", jnp.nan)), "0 or NaN"),
    (
        lambda level: numpyro.sample("log_w", TruncatedCRM(crm.PowerLaw(GAMMA), level)),
        "Pass the process itself",
    ),
]


@pytest.mark.parametrize(("model", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_a_model_that_it_cannot_judge_is_refused(model, reason):
    rng = np.random.default_rng(0)
    draws = {"log_w": np.log(rng.dirichlet(np.ones(3), 20)), "mu": rng.normal(size=(20, 3))}
    with pytest.raises(ValueError, match=reason):
        check_level(KEY, model, draws | {"z": np.zeros((20, 4), int)}, level=3)
