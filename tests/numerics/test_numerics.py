import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from jaxcrm.backend import compiling, effort, platforms
from jaxcrm.backend.blocks import in_blocks
from jaxcrm.backend.fusion import in_bulk
from jaxcrm.bounds.solving import FINE
from jaxcrm.numerics import elementary, sweeps, variates
from jaxcrm.numerics.bits import random_bits, split_mix, uniform
from jaxcrm.numerics.cumulative import OFFSETS
from jaxcrm.numerics.delay import Delay
from jaxcrm.numerics.incomplete_gamma import log_gamma_cdf
from jaxcrm.numerics.inversion import invert, odds_curve
from jaxcrm.numerics.precision import eps, real
from jaxcrm.numerics.quadrature import Axis, Quick, integrate
from jaxcrm.numerics.special import log_sum
from jaxcrm.planning.search import first_success

from ..support import KEY, assert_mean, both_precisions

MAGNITUDES = np.geomspace(1e-30, 60, 200)


@both_precisions
@pytest.mark.parametrize(
    ("name", "oracle", "points"),
    [
        ("log", mp.log, np.append(np.geomspace(1e-35, 1e35, 100), np.linspace(0.5, 2, 100))),
        ("log1p", mp.log1p, np.append(MAGNITUDES, -MAGNITUDES[MAGNITUDES < 1])),
        ("exp", mp.exp, np.append(MAGNITUDES, -MAGNITUDES)),
        ("expm1", mp.expm1, np.append(MAGNITUDES, -MAGNITUDES)),
        ("softplus", lambda x: mp.log1p(mp.exp(x)), np.append(MAGNITUDES, -MAGNITUDES)),
        ("log_sigmoid", lambda x: -mp.log1p(mp.exp(-x)), np.append(MAGNITUDES, -MAGNITUDES)),
        (
            "log1mexp",
            lambda x: mp.log(-mp.expm1(x)) if x > -1 else mp.log1p(-mp.exp(x)),
            -MAGNITUDES,
        ),
    ],
)
def test_elementary_functions_are_accurate(name, oracle, points, bits):
    x = real(points)
    exact = [float(oracle(mp.mpf(float(point)))) for point in x]
    function = getattr(elementary, name)
    np.testing.assert_allclose(function(x), exact, rtol=4 * eps())
    many = jax.jit(in_bulk(function))(np.tile(x, (400, 1)))
    np.testing.assert_allclose(many[-1], exact, rtol=4 * eps())


@both_precisions
def test_exponentials_of_a_bulk_draw_have_their_limits(bits):
    x = np.tile(real([0.0, -np.inf, -1e4, 1e4, np.inf, np.nan, 0.1]), 10_000)
    for name, limits in {
        "exp": [1, 0, 0, np.inf, np.inf, np.nan],
        "expm1": [0, -1, -1, np.inf, np.inf, np.nan],
        "log1mexp": [-np.inf, 0, 0, np.nan, np.nan, np.nan, np.nan],
    }.items():
        found = jax.jit(in_bulk(getattr(elementary, name)))(x)
        np.testing.assert_array_equal(found[: len(limits)], limits)


def test_elementary_limits_and_tail_gradients():
    x = np.tile([0.0, np.inf, -1.0, np.nan], 20)
    np.testing.assert_array_equal(elementary.log(x)[:4], [-np.inf, np.inf, np.nan, np.nan])
    np.testing.assert_allclose(jax.grad(elementary.expm1)(-40.0), np.exp(-40.0))
    np.testing.assert_allclose(jax.grad(elementary.log1mexp)(-40.0), -np.exp(-40.0))
    for x in (-40.0, 0.0, 40.0):
        low, high = 1 / (1 + np.exp(x)), 1 / (1 + np.exp(-x))
        for function, slope, sign in (
            (elementary.softplus, high, 1),
            (elementary.log_sigmoid, low, -1),
        ):
            np.testing.assert_allclose(jax.grad(function)(x), slope)
            np.testing.assert_allclose(jax.hessian(function)(x), sign * low * high)


@pytest.mark.parametrize("width", [32, 64])
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.float64
def test_random_bits_are_jaxs_own(width, impl):
    key = jax.random.key(7, impl=impl)
    np.testing.assert_array_equal(
        random_bits(key, (100, 70), width), jax.random.bits(key, (100, 70), f"uint{width}")
    )


@pytest.mark.float64
def test_many_uniform_numbers_are_those_of_split_mix_seeded_by_the_key():
    # The outputs of Vigna's splitmix64.c for this seed.
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert split_mix(np.uint64(1234567), 4).tolist() == known
    key = jax.random.key(7)
    leading = np.asarray(split_mix(jax.random.bits(key, (), "uint64"), 7000)) >> 12
    np.testing.assert_array_equal(uniform(key, (100, 70)).ravel(), (leading + 0.5) / 2**52)


@both_precisions
def test_uniform_numbers_are_independent_within_an_array_and_between_neighbouring_keys(bits):
    draws = jax.vmap(lambda seed: uniform(jax.random.key(seed), (8192,)))(np.arange(192))
    digits = (np.asarray(draws) * 16).astype(int)
    along, across = digits[:, :8190].reshape(-1, 3), digits.T.reshape(-1, 3)
    for triples in (along, across):
        assert stats.chisquare(np.bincount(triples @ [256, 16, 1], minlength=4096)).pvalue > 1e-4


@pytest.mark.parametrize("shape", [0.01, 1, 7.5, 1000])
@pytest.mark.float64
def test_gamma_cdf(shape):
    x = (shape + 6) * np.array([1e-9, 0.3, 0.9, 0.999, 1.001, 1.2, 3])
    exact = [float(mp.log(mp.gammainc(shape, 0, point, regularized=True))) for point in x]
    np.testing.assert_allclose(
        jax.jit(log_gamma_cdf)(real(shape), np.log(x)), exact, atol=2e-9, rtol=0
    )


@pytest.mark.slow
def test_a_table_of_quantiles_is_accurate_wherever_its_law_lies():
    def curve(law):  # of the log of a gamma variate
        shape, knee = law
        return odds_curve(lambda x: shape * (x - knee) - jnp.exp(x - knee), knee + OFFSETS, knee)

    odds = np.linspace(0.01, 25, 2000)
    quantiles = jax.jit(lambda *law: invert(curve, law, np.append(odds, -odds)))
    for shape, knee in itertools.product([0.1, 0.75, 3.0], [0.0, -20.0, 300.0]):
        chances = special.expit(-odds)
        exact = np.append(special.gammaincinv(shape, chances), special.gammainccinv(shape, chances))
        np.testing.assert_allclose(quantiles(shape, knee) - knee, np.log(exact), 1e-7, 1e-7)


@pytest.mark.parametrize("rule", [integrate, Quick(), FINE])
@pytest.mark.float64
def test_quadrature_is_right_or_says_that_it_is_not(rule):
    @jax.jit
    def gaussian(centre, width):
        return rule(lambda x: -(((x - centre) / width) ** 2) / 2, Axis(0.0, 4.0)).resolved()

    rng = np.random.default_rng(0)
    centres, widths = rng.standard_cauchy(300) * 10, np.exp(rng.uniform(-7, 7, 300))
    centres[:60], widths[:60] = rng.normal(size=60), rng.uniform(1, 5, 60)  # the hint suits these
    errors = np.abs(jax.vmap(gaussian)(centres, widths) - np.log(widths * np.sqrt(2 * np.pi)))
    assert np.nanmax(errors) < 1e-6
    assert not np.isnan(errors[: None if rule is integrate else 60]).any()
    assert np.isnan(rule(lambda x: -jnp.log1p(jnp.abs(x)), Axis(0.0, 4.0)).resolved())  # diverges


@pytest.mark.slow
@both_precisions
def test_gamma_variates_and_their_gradients(bits):
    @jax.jit
    def log_gamma(a):
        def draw(a):
            return jnp.log(a) + variates.log_gamma_over_shape(KEY, 1 / a, (50_000,))

        return jax.jvp(draw, (a,), (jnp.ones_like(a),))

    for a in (0.01, 1.0, 1e4):
        draws, slopes = np.asarray(log_gamma(real(a)), float)
        assert stats.kstest(draws, stats.loggamma(a).cdf).pvalue > 1e-4
        assert_mean(slopes, float(mp.polygamma(1, a)))
    shapes = np.repeat([1, 5, 127, 128, 9000], 20_000).astype(np.int32)
    draws = np.asarray(variates.integer_gamma(KEY, shapes, 9000), float)
    assert stats.kstest(stats.gamma.cdf(draws, shapes), "uniform").pvalue > 1e-4


@both_precisions
@pytest.mark.parametrize("rate", [0.3, 900.0, 1100.0, 1e8])
def test_poisson_variates(rate, bits):
    counts = np.asarray(jax.jit(variates.poisson)(KEY, jnp.full(200_000, rate)), float)
    assert_mean(counts, rate)
    assert_mean((counts - rate) ** 2, rate)


@pytest.mark.float64
def test_delay_density_is_that_of_a_transformed_beta():
    t = np.array([0.3, 2.0, 9.0])
    for count, rate, step in [(0.4, 2.0, 0.5), (30.0, 1.0, 0.2), (5.0, 2.0, 1e-4)]:
        exact = (
            stats.beta(rate / step, count).logpdf(np.exp(-step * t)) + np.log(step * t) - step * t
        )
        delay = Delay(real(count), real(rate), real(step))
        np.testing.assert_allclose(delay.log_density(jnp.log(t)), exact, rtol=1e-9)


@both_precisions
@pytest.mark.parametrize("means", [[0, 1e-8, 3, 40, 70, 1e30], np.linspace(0.9e6, 1e6, 8)])
def test_bounded_poisson_counts_have_their_law(means, bits):
    most = 48 if means[0] == 0 else 1_000_000
    draw = jax.jit(lambda log_mean: variates.bounded_poisson(KEY, log_mean, most, (200_000,)))
    for mean in means:
        counts = np.sort(draw(jnp.log(real(mean))))
        assert stats.poisson.cdf(counts[0], mean) > 1e-9 or counts[0] == most + 1 == counts[-1]
        points = np.minimum(counts[::1000], most)
        seen = np.searchsorted(counts, points, side="right") / len(counts)
        np.testing.assert_allclose(seen, stats.poisson.cdf(points, mean), atol=0.005)


@pytest.mark.parametrize("needed", [5, 17, 23])
@pytest.mark.float64
def test_blocks_keep_their_rows_and_derivatives(needed):
    def rows(scale, needed):
        def draw(key, size):
            return jnp.exp(scale * jax.random.uniform(key, (size, 2))), jnp.ones(size, int)

        return in_blocks(draw, KEY, 23, 6, jnp.asarray(needed))

    def values(scale):
        return rows(scale, needed)[0][:needed]

    u = np.log(values(1.0))
    assert len(np.unique(u)) == u.size and np.all(rows(1.0, needed)[1][:needed] == 1)
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derivative(values)(2.0), u * np.exp(2 * u))
    np.testing.assert_allclose(jax.hessian(values)(2.0), u * u * np.exp(2 * u))
    batch = jax.vmap(rows)(jnp.array([1.0, 3.0]), jnp.array([1, needed]))[0]
    np.testing.assert_allclose(batch[1, :needed], np.exp(3 * u))


@pytest.mark.parametrize("options", [effort.USUAL, effort.BRIEF, (("xla_cpu_no_such_option", 1),)])
def test_options_work_under_any_transformation_and_any_xla(options):
    power = compiling._compiled(lambda x, k: x**k, (1,), lambda *_: options)
    assert platforms.outermost() and not jax.jit(platforms.outermost)()
    assert power(2.0, 3) == jax.jit(lambda: power(2.0, 3))() == 8
    assert jax.grad(power)(2.0, 3) == 12
    assert jax.vmap(power, (0, None))(jnp.arange(3.0), 3).tolist() == [0, 1, 8]


@pytest.mark.parametrize(
    "function", [np.sqrt, lambda x: np.abs(x - 40.3), lambda x: np.where(x > 90, np.nan, x)]
)
def test_a_sweep_is_accurate_or_declined(function):
    x = np.linspace(0, 100, 600).reshape(20, 30)
    values = sweeps.interpolated(function, x)
    if function is np.sqrt:
        np.testing.assert_allclose(values, function(x), atol=1e-8)
    else:
        assert values is None


@pytest.mark.parametrize("answer", [0, 1, 9, 700, 999_999, None])
@pytest.mark.parametrize("shape", [np.log1p, np.sqrt, lambda k: (k / 1e3) ** 4])
def test_the_search_finds_the_first_success(shape, answer):
    def excess(level):
        return shape(2e6 if answer is None else answer) - shape(level)

    assert first_success(excess, 10**6) == answer


@both_precisions
@pytest.mark.parametrize("others", [np.nan, -np.inf, 0.0])
def test_a_large_sum_of_logs_keeps_a_nan(others, bits):
    logs = np.full((1024, 32), others)
    logs[:, 1] = np.nan
    assert np.isnan(jax.jit(log_sum)(logs)).all()
