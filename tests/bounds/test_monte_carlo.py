"""Monte Carlo estimates against the reference table and against direct simulation of data."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcrm as crm
from jaxcrm.representations.dropped import laplace_probes

from ..reference import GROUPS
from ..support import KEY, Z, assert_mean, cases, central_differences, extra, single_precision
from ..table import SEVEN, TABLE

pytestmark = pytest.mark.slow

QUICK = ["gamma-inverse_levy-poisson", "gamma-size_biased-poisson", "beta-power_law-negbin"]
QUICK += ["gamma-bondesson-categorical"]


def check(question, exact, key=KEY):
    value, stderr = crm.estimate_bound(key, *question, draws=100_000)
    assert stderr < 0.02 * exact
    assert abs(value - exact) < Z * stderr


@pytest.mark.parametrize("name", cases(list(GROUPS), QUICK))
def test_reference_table(name):
    for index, row in enumerate(GROUPS[name]):
        check(*row, jax.random.key(index))


@single_precision
@pytest.mark.parametrize("name", cases(list(GROUPS), ["gamma-size_biased-poisson"]))
def test_reference_table_in_float32(name, bits):
    for index, row in enumerate(GROUPS[name]):
        check(*row, jax.random.key(index))


@pytest.mark.parametrize(
    "name", cases(list(GROUPS), ["gamma-inverse_levy-poisson", "gamma-bondesson-categorical"])
)
def test_intervals_cover_as_often_as_they_claim(name):
    question, exact = GROUPS[name][1]
    estimates = [
        crm.estimate_bound(key, *question, draws=4096) for key in jax.random.split(KEY, 300)
    ]
    value, stderr = np.array(estimates).T
    assert 0.9 < np.mean(np.abs(value - exact) < 1.96 * stderr) < 0.99
    assert_mean(value, exact)


GRADIENTS = [f"{name}-{likelihood}" for name in SEVEN for likelihood in ("Poisson", "Categorical")]


@pytest.mark.parametrize("name", cases(GRADIENTS, ["gamma-InverseLevy-Poisson"]))
def test_gradients_are_unbiased(name):
    name, likelihood = name.rsplit("-", 1)
    point, likelihood = np.array([1.5, 2.0, 0.4]), getattr(crm, likelihood)()

    def question(p):
        process = crm.GammaProcess(p[0], p[1], 0.0 if "Bondesson" in name else p[2])
        return TABLE[name].build(process, *[p[2]] * ("Decoupled" in name)), likelihood, 5, 4

    estimate = jax.jit(
        jax.grad(lambda p, key: crm.estimate_bound(key, *question(p), draws=8192).value)
    )
    exact = jax.grad(lambda p: crm.bound(*question(p)))(point)
    slopes = np.array([estimate(point, key) for key in jax.random.split(KEY, 40)])
    assert_mean(slopes, np.asarray(exact))
    assert np.all(slopes.std(0) / np.sqrt(40) <= 0.05 * np.abs(exact).max())


@pytest.mark.parametrize("likelihood", [crm.Poisson(), extra(crm.Categorical())])
def test_vmap_over_parameters_and_levels(likelihood):
    def estimate(mass, level):
        series = crm.Bondesson(crm.GammaProcess(mass, 2))
        return crm.estimate_bound(KEY, series, likelihood, 5, level, draws=20_000)

    masses, levels = np.array([0.2, 1.0, 3.0, 1.0, 1.0]), np.array([10, 1, 40, 0, 2])
    value, stderr = jax.jit(jax.vmap(estimate))(masses, levels)
    exact = crm.bound(crm.Bondesson(crm.GammaProcess(masses, 2)), likelihood, 5, levels)
    assert np.all(np.abs(value - exact) <= Z * stderr)  # at level 0 a share is exactly 1


def test_progress_bar_leaves_the_estimate_alone(capsys):
    question, _ = GROUPS["gamma-inverse_levy-poisson"][0]
    quiet = crm.estimate_bound(KEY, *question, draws=100_001)
    np.testing.assert_allclose(
        crm.estimate_bound(KEY, *question, draws=100_001, progress=True), quiet
    )
    assert "100%" in capsys.readouterr().err


MISSES = [
    f"{name}-{likelihood}"
    for name in [*SEVEN, "beta-split"]
    for likelihood in ("Poisson", "Categorical")
]


@pytest.mark.parametrize(
    "name", cases(MISSES, ["gamma-InverseLevy-Poisson", "gamma-Bondesson-Categorical"])
)
def test_miss_probability_matches_simulated_data(name):
    name, likelihood = name.rsplit("-", 1)
    entry, likelihood, n, level, far = TABLE[name], getattr(crm, likelihood)(), 3, 5, 200
    representation = entry._replace(parameters=(*entry.parameters[:2], 0.0)).representation()
    atoms = crm.sample(KEY, representation, far, 12_000)
    traits, late = (
        crm.sample_traits(jax.random.key(1), atoms, likelihood, n),
        np.asarray(atoms.levels > level),
    )
    if isinstance(likelihood, crm.Categorical):
        missed = np.take_along_axis(late, np.asarray(traits), -1).any(-1)
    else:
        missed = np.any((np.asarray(traits) > 0) & late[:, None], axis=(1, 2))
    value, stderr = crm.miss_probability(KEY, representation, likelihood, n, level, draws=20_000)
    error = Z * np.hypot(stderr, missed.std() / np.sqrt(len(missed)))
    # The simulation itself ends at `far`, and can only miss less often.
    unseen = crm.truncation_error(representation, likelihood, n, far)
    assert -error < value - missed.mean() < error + unseen
    assert value < crm.truncation_error(representation, likelihood, n, level) + Z * stderr + 1e-9


@pytest.mark.exhaustive
def test_the_gradient_of_the_miss_probability():
    """For a beta process of concentration 1 the last kept weight is exp(-Γ_K / mass)."""

    def exact(mass):
        def given(u):  # one observation uses a Poisson(mass · θ_K) number of dropped atoms
            return -np.expm1(-mass * np.exp(-u / mass))

        return stats.gamma(4).expect(given, epsabs=1e-13)

    def estimate(mass, key):
        process = crm.BetaProcess(mass, 1)
        return crm.miss_probability(key, process, crm.Bernoulli(), 1, 4, draws=4096).value

    slope = jax.jit(jax.grad(estimate))
    slopes = [slope(1.5, key) for key in jax.random.split(KEY, 40)]
    assert_mean(slopes, central_differences(lambda mass: exact(mass[0]), [1.5])[0])


def test_miss_probability_is_tighter_than_the_theorem():
    """For a Dirichlet process the dropped share is exp(-Γ_K / α), which gives the exact chance."""
    exact = stats.gamma(30).expect(lambda u: 1 - (-np.expm1(-u / 5)) ** 100)
    series = crm.Bondesson(crm.GammaProcess(5, 1))
    value, stderr = crm.miss_probability(KEY, series, crm.Categorical(), 100, 30, draws=100_000)
    assert exact == pytest.approx(0.290, abs=1e-3)
    assert abs(value - exact) < Z * stderr


@pytest.mark.parametrize("name", cases(SEVEN, []))
@pytest.mark.parametrize("bits", [32, 64], indirect=True)
def test_one_observation_misses_as_often_as_the_bound_says_at_any_level(name, bits):
    """From shares near 1 to 1e-12, and from a few heavy atoms to a great many light ones."""
    scores = []
    for (mass, rate), discount in itertools.product([(0.05, 1), (1, 2), (30, 3)], [0, 0.05, 0.7]):
        if discount and "Bondesson" in name:
            continue
        own = TABLE[name].build(crm.GammaProcess(mass, rate, discount))
        for level in (2.3, 7.5, 20.5, 60.25):
            if (exact := crm.bound(own, crm.Categorical(), 1, level)) < 1e-12:
                continue
            for estimate in (crm.estimate_bound, crm.miss_probability):
                key = jax.random.key(len(scores))
                value, stderr = estimate(key, own, crm.Categorical(), 1, level, draws=20_000)
                assert stderr < 0.04 * exact
                scores.append((value - exact) / np.hypot(stderr, 1e-4 * exact))
    assert np.abs(scores).max() < Z
    assert np.std(scores) < 1.5


ROUNDS = ["SizeBiased", "DecoupledBondesson", "PowerLaw"]


@pytest.mark.parametrize("name", cases(ROUNDS, [], ROUNDS))
@pytest.mark.parametrize("family", [crm.GammaProcess, extra(crm.BetaProcess)])
def test_fixed_panels_give_the_dropped_exponent_of_a_superposition(name, family):
    """The adaptive rule, with which they share no nodes, is the oracle."""

    @jax.jit
    @jax.vmap
    def both(mass, scale, discount, level, xi, log_t):
        if name == "DecoupledBondesson":
            own = crm.DecoupledBondesson(family(mass, 1 + scale), xi)
        else:
            own = getattr(crm, name)(family(mass, scale, discount))
        dropped = own._dropped(level)
        probe = laplace_probes(own._shrunken_process(level), False)(log_t)
        return dropped.by_panels(probe), dropped.integrate(probe).resolved()

    rng = np.random.default_rng(0)
    mass, scale, level, xi = 10 ** rng.uniform(-2, 3, (4, 200))
    discount, log_t = rng.uniform(-0.4, 0.95, 200).clip(0), np.sinh(rng.uniform(-4, 7, 200))
    found, expected = np.array(both(mass, scale, discount, level, xi, log_t))
    matters = ~(expected < -200)
    np.testing.assert_allclose(found[matters], expected[matters], atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_batch_of_superpositions_takes_little_memory():
    def miss(masses):
        own = crm.SizeBiased(crm.GammaProcess(masses, 2, 0.25))
        return crm.miss_probability(KEY, own, crm.Categorical(), 5, 20, draws=1000)

    memory = jax.jit(miss).lower(np.ones(11_000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50e6


@pytest.mark.exhaustive
def test_a_tiny_miss_that_comes_from_rejected_proposals():
    """Here the first kept atom is light because the proposals before it were refused."""
    question = crm.Rejection(crm.GammaProcess(0.05, 1, 0.05)), crm.Categorical(), 1, 20
    check(question, crm.bound(*question))


@pytest.mark.parametrize("name", cases(SEVEN, ["gamma-DecoupledBondesson"]))
@pytest.mark.parametrize("estimate", [crm.estimate_bound, extra(crm.miss_probability)])
def test_gradients_at_a_real_level_agree_with_quadrature(name, estimate):
    def question(p):
        process = crm.GammaProcess(p[0], 2.0, 0.0 if "Bondesson" in name else p[1])
        own = TABLE[name].build(process, *[3 * p[1]] * ("Decoupled" in name))
        return own, crm.Categorical(), 1, p[2]

    point = np.array([0.8, 0.3, 5.4])
    slope = jax.jit(jax.grad(lambda p, key: estimate(key, *question(p), draws=8192).value))
    exact = central_differences(lambda p: crm.bound(*question(p)), point)
    slopes = np.array([slope(point, key) for key in jax.random.split(KEY, 40)])
    assert_mean(slopes, exact)
    assert np.all(slopes.std(0) / np.sqrt(40) <= 0.05 * np.abs(exact) + 1e-12)


@pytest.mark.exhaustive
def test_compensated_has_a_gradient_in_its_level():
    def estimate(level, key):
        own = crm.Compensated(crm.GammaProcess(1, 2, 0.25))
        return crm.estimate_bound(key, own, crm.Categorical(), 5, level, draws=50_000).value

    keys = jax.random.split(KEY, 10)
    slopes = np.array([jax.grad(estimate)(12.5, key) for key in keys])
    steps = np.array([estimate(12.9, key) - estimate(12.1, key) for key in keys]) / 0.8
    assert slopes.mean() == pytest.approx(steps.mean(), rel=0.03)
    with pytest.raises(TypeError, match="level must not be traced"):
        jax.jit(estimate)(12.5, KEY)
