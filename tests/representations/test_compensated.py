"""Compensated weights: their law, and their stated error against the true one."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, special, stats

import jaxcrm as crm
from jaxcrm import plotting
from jaxcrm.distributions import TruncatedNCRM

from ..partitions import eppf, partitions, pitman_yor_eppf
from ..support import (
    KEY,
    Z,
    assert_mean,
    both_precisions,
    central_differences,
    extra,
    single_precision,
    slow,
)

CATEGORICAL = crm.Categorical()


def tempered(log_weight, params):
    return -1.3 * log_weight - jnp.exp(log_weight / 2)


def integral(process, function, low=-np.inf, high=np.inf):
    """∫ function(θ) ν(dθ) between two log-weights, by the trapezoid rule on a fine grid."""
    high = min(high, -1e-12 if isinstance(process, crm.BetaProcess) else 8.0)
    t = np.linspace(-30, np.log(high - max(low, high - 400)), 6000)
    x = high - np.exp(t)
    with jax.enable_x64():
        density = np.exp(np.asarray(process.log_density(x)) + x + t)
    return integrate.simpson(density * function(np.exp(x)), x=t)


@both_precisions
@pytest.mark.parametrize(
    "process",
    [
        crm.GammaProcess([1.0, 0.1, 300.0, 2.0], 2.0, [0.5, 0.0, 0.0, 0.9]),
        slow(crm.BetaProcess([3.0, 1e-3, 2.0], [1.0, 2.0, 5.0], [0.0, 0.5, 0.9])),
        extra(crm.StableProcess([1.0, 1e-3], [0.3, 0.9])),
        extra(crm.CustomProcess(tempered, {})),
    ],
    ids=["gamma", "beta", "stable", "custom"],
)
def test_the_largest_atoms_are_raised_alike_by_the_mean_of_the_rest(process, bits):
    atoms = crm.sample(KEY, crm.Compensated(process), 6, 3)
    plain = np.sort(np.asarray(crm.sample(KEY, crm.Exchangeable(process), 6, 3).log_weights, float))
    found = np.take_along_axis(np.asarray(atoms.log_weights), np.argsort(-atoms.levels), -1)
    chances = isinstance(process, crm.BetaProcess)
    size = (lambda x: -np.log1p(-x)) if chances else (lambda x: x)
    for index in np.ndindex(plain.shape[:-1]):
        member = jax.tree.map(lambda x, at=index[1:]: x[at] if np.ndim(x) else x, process)
        unit = np.exp(plain[index][0])
        sizes = size(np.exp(plain[index])) / unit
        mass = integral(member if index[1:] else process, size, high=plain[index][0]) / unit

        def gap(log_c, sizes=sizes, mass=mass):
            return np.sum(np.exp(2 * log_c) / (np.hypot(sizes, np.exp(log_c)) + sizes)) - mass

        raised = unit * np.hypot(sizes, np.exp(optimize.brentq(gap, -40, 40, xtol=1e-12)))
        expected = np.log(-np.expm1(-raised) if chances else raised)
        np.testing.assert_allclose(found[index], expected, atol=1e-7 if bits == 64 else 5e-5)


@single_precision
def test_no_slot_is_special_and_tiny_weights_keep_their_logs(bits):
    atoms = crm.sample(KEY, crm.Compensated(crm.GammaProcess(1e-4, 1)), 3, 6000)
    _, seen = np.unique(atoms.levels, axis=0, return_counts=True)
    assert len(seen) == 6 and stats.chisquare(seen).pvalue > 1e-4
    assert_mean(atoms.log_weights.max(-1), -1e4 - np.euler_gamma)


@pytest.mark.parametrize(
    "build",
    [lambda a, d: crm.PitmanYor(a, d), slow(lambda a, d: crm.BetaProcess(a, 2.0, d))],
    ids=["Pitman-Yor", "beta"],
)
@pytest.mark.float64
def test_gradients_of_a_draw(build):
    def f(z):
        log_w = crm.sample(KEY, crm.Compensated(build(*z)), 5, 2).log_weights
        return jnp.sum(jnp.sin(log_w))

    for point in ([1.0, 0.5], [0.3, 0.9], [4.0, 0.01]):
        slopes = jax.grad(f)(jnp.array(point))
        np.testing.assert_allclose(slopes, central_differences(f, point), rtol=1e-5)


def partition_error(process, chance, level, n=5):
    """The total-variation distance between the laws of the partition, and its standard error."""
    log_w = crm.sample(KEY, crm.Compensated(process), level, 200_000).normalize().log_weights
    sums = {k: np.exp(k * np.asarray(log_w)).sum(-1) for k in range(1, n + 1)}
    shapes = collections.Counter(tuple(sorted(map(len, p))) for p in partitions(list(range(n))))
    error = 0
    for sizes, count in shapes.items():
        # A sum over distinct slots, from power sums, by Möbius inversion.
        given = sum(
            math.prod((-1) ** (len(b) - 1) * math.factorial(len(b) - 1) * sums[sum(b)] for b in p)
            for p in partitions(list(sizes))
        )
        gaps = count * (given - chance(sizes))
        error += np.sign(gaps.mean()) * gaps / 2
    return error.mean(), error.std() / np.sqrt(len(error))


def beta_eppf(process):
    def chance(sizes):
        def log_f(u):
            factors = [
                integral(process, lambda x, k=k: (u * x) ** k / np.exp(u * x)) for k in sizes
            ]
            return np.sum(np.log(factors)) - integral(process, lambda x: -np.expm1(-u * x))

        logs = [log_f(u) for u in np.exp(np.arange(-4, 6.5, 0.3))]
        return 0.3 * np.exp(logs).sum() / math.gamma(sum(sizes))

    return chance


def assert_in_order(true, process, likelihood, n, level, within):
    """The true error is seen, and is under the Monte Carlo bound, which is under the majorant."""
    own = crm.Compensated(process)
    stated = crm.truncation_error(own, likelihood, n, level)
    drawn = crm.estimate_bound(KEY, own, likelihood, n, level, draws=30_000)
    assert Z * true[1] < true[0] < drawn.value < stated + Z * drawn.stderr
    assert true[0] < stated < within * true[0] and drawn.stderr < 0.03 * drawn.value


BETA = crm.BetaProcess(2, 2, 0.5)


@pytest.mark.parametrize(
    ("process", "chance", "level"),
    [
        slow(crm.PitmanYor(1, 0.5), lambda sizes: pitman_yor_eppf(sizes, 1, 0.5), 20),
        extra(crm.PitmanYor(1, 0.75), lambda sizes: pitman_yor_eppf(sizes, 1, 0.75), 32),
        extra(crm.PitmanYor(3, 0), lambda sizes: pitman_yor_eppf(sizes, 3, 0), 9),
        extra(crm.StableProcess(3, 0.5), lambda sizes: pitman_yor_eppf(sizes, 0, 0.5), 8),
        extra(crm.GammaProcess(2, 1, 0.25), lambda sizes: eppf(sizes, 2, 0.25), 11),
        extra(BETA, beta_eppf(BETA), 22),
    ],
    ids=lambda value: repr(value) if hasattr(value, "discount") else "",
)
def test_the_stated_error_of_a_partition_is_above_the_true_one(process, chance, level):
    assert_in_order(partition_error(process, chance, level), process, CATEGORICAL, 5, level, 25)


def pattern_error(process, chances, n, level, size=(64, 16)):
    """The same for the numbers of traits that n observations use once, and more than once.
    `chances` gives those of the counts 0 and 1."""

    def uses(weights):
        zero, one = chances(weights)
        once = n * one * zero ** (n - 1)
        return once, np.maximum(1 - zero**n - once, 0)

    means = [integral(process, lambda x, k=k: uses(x)[k], low=-60) for k in (0, 1)]
    exact = np.outer(
        *(stats.poisson.pmf(np.arange(s), m) for s, m in zip(size, means, strict=True))
    )
    weights = np.asarray(crm.sample(KEY, crm.Compensated(process), level, 30_000).weights)
    law = np.zeros((len(weights), level + 1, level + 1))
    law[:, 0, 0] = 1
    for once, more in zip(*(x.T[..., None, None] for x in uses(weights)), strict=True):
        law = law * (1 - once - more) + once * np.roll(law, 1, 1) + more * np.roll(law, 1, 2)
    gaps = law - exact[: level + 1, : level + 1]
    error = np.sum(gaps * (gaps.mean(0) > 0), axis=(1, 2))
    return error.mean(), error.std() / np.sqrt(len(error))


CHANCES = {
    crm.Poisson: lambda x: (np.exp(-x), x * np.exp(-x)),
    crm.Bernoulli: lambda x: (1 - x, x),
    crm.OddsBernoulli: lambda x: (1 / (1 + x), x / (1 + x)),
    crm.NegativeBinomial: lambda x: ((1 - x) ** 1.5, 1.5 * x * (1 - x) ** 1.5),
}


@pytest.mark.parametrize(
    ("process", "likelihood", "level"),
    [
        slow(crm.BetaProcess(1, 1, 0.5), crm.Bernoulli(), 6),
        extra(crm.BetaProcess(2, 1), crm.Bernoulli(), 5),
        extra(crm.GammaProcess(1, 1, 0.5), crm.Poisson(), 5),
        extra(crm.GammaProcess(1, 1, 0.8), crm.Poisson(), 10),
        extra(crm.BetaProcess(1, 1, 0.5), crm.Poisson(), 6),
        extra(crm.BetaProcess(1, 1, 0.5), crm.NegativeBinomial(1.5), 8),
        extra(crm.GammaProcess(1, 1, 0.5), crm.OddsBernoulli(), 5),
    ],
    ids=repr,
)
def test_the_stated_error_of_counts_is_above_the_true_one(process, likelihood, level):
    true = pattern_error(process, CHANCES[type(likelihood)], 3, level)
    assert_in_order(true, process, likelihood, 3, level, 25)


@pytest.mark.slow
@both_precisions
def test_the_bounds_of_the_stable_process_against_direct_simulation(bits):
    rng, level, n, d = np.random.default_rng(0), 40, 10, 0.5
    height = 1 / special.gamma(1 - d)
    atoms = (rng.exponential(size=(20_000, level)).cumsum(-1) / height) ** (-1 / d)
    mass, variance = (height * d * atoms[:, -1] ** (k - d) / (k - d) for k in (1, 2))
    low, high = mass / level, mass + atoms[:, -1]
    for _ in range(30):
        c = np.sqrt(low * high)
        over = np.sum(np.hypot(atoms, c[:, None]) - atoms, axis=-1) > mass
        low, high = np.where(over, low, c), np.where(over, c, high)
    direct = (math.comb(n, 2) * level * c**2 + n**2 * variance) / (atoms.sum(-1) + mass) ** 2
    own = crm.Compensated(crm.StableProcess(1, d))
    drawn = crm.estimate_bound(KEY, own, CATEGORICAL, n, level, draws=100_000)
    stderr = np.hypot(drawn.stderr, stats.sem(direct))
    assert abs(drawn.value - direct.mean()) < Z * stderr < 0.1 * direct.mean()
    assert 1 < crm.bound(own, CATEGORICAL, n, level) / direct.mean() < 1.7


@single_precision
@pytest.mark.parametrize(
    ("n", "levels"), [slow(82, {0: 13, 0.5: 279, 0.75: 4380}), extra(1000, {0.1: 33, 0.5: 1463})]
)
def test_levels_for_one_percent(n, levels, bits):
    for discount, level in levels.items():
        law = TruncatedNCRM.from_tolerance(crm.Compensated(crm.PitmanYor(1, discount)), n, 0.01)
        assert law.level == level
    errors = [crm.truncation_error(law.representation, CATEGORICAL, *at) for at in [(n, 0), (0, 9)]]
    assert errors == [1, 0]
    assert crm.truncation_error(law.representation, CATEGORICAL, n, 10**6) < 1e-5


@pytest.mark.exhaustive
def test_gradients_of_both_bounds():
    def stated(z):
        return crm.log_bound(crm.Compensated(crm.PitmanYor(z[0], z[1])), CATEGORICAL, 50, z[2])

    point = jnp.array([2.0, 0.4, 60.0])
    np.testing.assert_allclose(jax.grad(stated)(point), central_differences(stated, point), 1e-3)

    def drawn(mass):
        own = crm.Compensated(crm.StableProcess(mass, 0.5))
        return jnp.log(crm.estimate_bound(KEY, own, crm.Poisson(), 1, 50, draws=5000).value)

    np.testing.assert_allclose(jax.grad(drawn)(1.0), 4, rtol=0.01)  # weights go with mass²


@pytest.mark.exhaustive
def test_a_hyperprior_averages_the_bound():
    def build(mass):
        return crm.Compensated(crm.GammaProcess(mass, 1, 0.5))

    prior, poisson = crm.Hyperprior(build, mass=dist.Gamma(4.0, 4.0)), crm.Poisson()
    masses = np.linspace(0.01, 8, 200)
    each = crm.bound(build(masses), poisson, 20, 150) * stats.gamma.pdf(masses, 4, scale=0.25)
    stated = crm.truncation_error(prior, poisson, 20, 150)
    np.testing.assert_allclose(stated, integrate.simpson(each, x=masses), rtol=1e-3)
    drawn = crm.estimate_bound(KEY, prior, poisson, 20, 150, draws=20_000)
    assert 0.6 * stated < drawn.value < stated + Z * drawn.stderr
    level = crm.choose_level(prior, poisson, 20, 0.01)
    assert crm.bound(prior, poisson, 20, level) <= 0.01 < crm.bound(prior, poisson, 20, level - 1)


@pytest.mark.slow
@single_precision
def test_a_comparison_keeps_it_apart_from_the_plain_cuts(bits):
    process = crm.PitmanYor(1, 0.5)
    (plain,) = plans = crm.compare(process, CATEGORICAL, 82, 0.01)
    assert plain.level > 15_000 and plans.compensated.level == 279
    assert repr(plans).splitlines()[2].split()[:2] == ["Compensated", "279"]
    both = crm.compare(crm.Compensated(process), CATEGORICAL, 82, 0.01)
    assert [plan.level for plan in both] == [279, plain.level]
    assert sorted(repr(both).splitlines()) == sorted(repr(plans).splitlines())
    plans = crm.compare(process, CATEGORICAL, 82, 0.01, max_level=100)
    assert plans.compensated is None and "Compensated: the error is still" in repr(plans)


@pytest.mark.exhaustive
def test_its_curve_is_plotted():
    own = crm.Compensated(crm.StableProcess(1, 0.5))
    (line,) = plotting.plot_error([own], crm.Poisson(), 3, max_cost=4000).lines
    x, y = np.log(line.get_data())
    assert line.get_label() == "Compensated"
    np.testing.assert_allclose((y[-1] - y[-2]) / (x[-1] - x[-2]), 1 - 2 / 0.5, atol=0.05)


def test_what_is_not_proved_is_refused():
    class Other(crm.Poisson):
        pass

    own = crm.Compensated(crm.GammaProcess(1, 1, 0.5))
    with pytest.raises(ValueError, match="must be a built-in one for Compensated"):
        crm.bound(own, Other(), 5, 10)
    with pytest.raises(ValueError, match="needs weights of at most 1"):
        crm.bound(own, crm.Bernoulli(), 5, 10)
    with pytest.raises(ValueError, match="must not be Compensated"):
        crm.via_gamma(crm.BetaProcess(1, 1), crm.Compensated)
    with pytest.raises(TypeError, match="use truncation_error"):
        crm.posterior(own, CATEGORICAL, [3, 2])
    with pytest.raises(ValueError, match="closed"):
        crm.closed_form_bound(own, crm.Poisson(), 5, 10)
    with pytest.raises(TypeError, match="level must not be traced"):
        jax.jit(lambda k: crm.estimate_bound(KEY, own, crm.Poisson(), 5, k, draws=9))(5)
