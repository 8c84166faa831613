"""Seeded property tests over the whole range of the parameters."""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcrm as crm

from ..support import KEY, Z, cases, extra, log_uniform
from ..table import SEVEN, TABLE

pytestmark = pytest.mark.slow

BUILT_IN = [
    name for name in TABLE if name.split("-")[1][0].isupper() and not name.startswith("custom")
]


def settings(name, count):
    """Valid (mass, rate or concentration, discount, n), starting with the corners."""
    rng, found = np.random.default_rng(0), 0
    corners = [(m, a, d) for m in (1e-8, 1e6) for a in (1e-3, 1e4) for d in (0, 1e-12, 0.99)]
    while found < count:
        d = rng.choice([0, 0, 1e-12, 0.1, 0.5, 0.99])
        a = log_uniform(rng, 1e-3, 1e4) if rng.random() < 0.8 else -d * rng.uniform(0.01, 0.99)
        parameters = corners.pop() if corners else (log_uniform(rng, 1e-8, 1e6), a, d)
        with contextlib.suppress(ValueError):
            build(name, parameters)
            found += 1
            yield parameters, round(log_uniform(rng, 1, 1e9))


def build(name, parameters):
    return TABLE[name]._replace(parameters=parameters).representation()


def grid(quick):
    return [
        (n, bits) if (n, bits) in quick else extra(n, bits) for n in BUILT_IN for bits in (64, 32)
    ]


PLAIN = [(name, 64) for name in BUILT_IN if name.startswith(("gamma", "beta"))] + [
    (name, 32) for name in SEVEN
]


@pytest.mark.parametrize(("name", "bits"), grid(PLAIN), indirect=["bits"])
def test_bounds_fall_with_the_level_and_rise_with_n(name, bits):
    for parameters, n in settings(name, 40):
        own, slack = build(name, parameters), 1e-6 if bits == 64 else 2e-3
        likelihood = own.process._partner()
        values = np.array([crm.log_bound(own, likelihood, n, level) for level in (0, 1, 2, 50)])
        assert np.isfinite(values).all() and np.all(np.diff(values) < slack), parameters
        assert crm.log_bound(own, likelihood, 1, 1) < values[1] + slack
        if isinstance(own, crm.Bondesson | crm.Thinning | crm.Rejection):
            assert crm.log_bound(own.process, likelihood, n, 2) < values[2] + slack


def beyond_the_limits(name, parameters, bits):
    """Where docs/precision.md says that a normalized bound may be refused."""
    (mass, a, d), family = parameters, TABLE[name].family
    if family == "stable":
        return d < 0.01
    steepness = a if family in ("gamma", "lomax") else a + d
    if bits == 64:
        return mass * steepness < 1e-8
    return mass * steepness < 0.01 or family == "beta_prime" and steepness < 0.01


@pytest.mark.parametrize("name", cases(BUILT_IN, ["gamma-InverseLevy", "gamma-PowerLaw"]))
def test_normalized_bounds_start_at_one_and_fall(name):
    def log_bound(parameters, level, bits):
        try:
            with jax.enable_x64(bits == 64):
                return float(crm.log_bound(build(name, parameters), crm.Categorical(), 1, level))
        except ArithmeticError:
            assert beyond_the_limits(name, parameters, bits), (parameters, level, bits)
            return np.nan

    for parameters, _ in settings(name, 20):
        double, single = (
            np.array([log_bound(parameters, level, bits) for level in (0, 1, 50)])
            for bits in (64, 32)
        )
        assert double[0] > -1e-6 and np.all(np.diff(double[~np.isnan(double)]) < 1e-6), parameters
        assert not np.any(np.abs(single - double) > 1e-3 + 2e-6 * np.abs(double)), parameters


@pytest.mark.parametrize("bits", [64, 32], indirect=True)
def test_beyond_the_limits_a_normalized_bound_is_right_or_refused(bits):
    for c in (1e-11, 1e-8, 1e-6, 1e-4, 1e-3):
        for level in (1, 50):
            with contextlib.suppress(ArithmeticError):
                value = crm.log_bound(
                    crm.Bondesson(crm.GammaProcess(c, 1)), crm.Categorical(), 1, level
                )
                assert value == pytest.approx(
                    -level * np.log1p(1 / c), abs=1e-6 if bits == 64 else 2e-3
                )


@pytest.mark.exhaustive
def test_normalized_thinning_of_a_very_heavy_tail_is_right_or_refused():
    def log_bound(discount):
        series = crm.Thinning(crm.BetaPrimeProcess(400, -discount / 2, discount))
        return float(crm.log_bound(series, crm.Categorical(), 1, 1))

    limit = log_bound(1e-8)
    for discount in (1e-10, 1e-11, 1e-12, 1e-13):
        with contextlib.suppress(ArithmeticError):
            assert log_bound(discount) == pytest.approx(limit, abs=1e-6)


@pytest.mark.exhaustive
def test_normalized_monte_carlo_at_a_tiny_mass_is_right_or_refused():
    question = (crm.Bondesson(crm.GammaProcess(1e-11, 1)), crm.Categorical(), 1, 3)
    value, stderr = crm.estimate_bound(KEY, *question, draws=20_000)
    assert abs(value - 1e-33) < Z * stderr < 0.2e-33
    with jax.enable_x64(False), pytest.raises(ArithmeticError, match="jax_enable_x64"):
        crm.estimate_bound(KEY, *question, draws=20_000)


def elasticities(function, point, step=1e-5):
    """Derivatives in the logs of the parameters. NaN where a step leaves their range."""
    moves = np.exp(step * np.eye(len(point)))
    return np.array([function(point * h) - function(point / h) for h in moves]) / (2 * step)


@pytest.mark.parametrize("name", cases(BUILT_IN, ["gamma-InverseLevy"]))
def test_gradients_of_bounds(name):
    def log_bound(p):
        own = build(name, p[:3])
        return crm.log_bound(own, own.process._partner(), p[3], p[4])

    value, gradient = jax.jit(log_bound), jax.jit(jax.grad(log_bound))
    for (parameters, n), level in zip(settings(name, 40), itertools.cycle([1, 50, 7])):
        point = np.array([*parameters, n, level])
        # The beta power-law bound has a kink at level 1, and reports the slope below it.
        exact = elasticities(value, point * [1, 1, 1, 1, 1 - 1e-4], 1e-4)
        slopes = np.asarray(gradient(point))
        with jax.enable_x64(False):
            single = np.asarray(gradient(point))
        assert np.isfinite(slopes).all() and np.isfinite(single).all(), point
        known, scale = ~np.isnan(exact), 1 + np.abs(point * slopes).max()
        assert np.all(np.abs(point * slopes - exact)[known] < 1e-3 * scale), point
        assert np.all(np.abs(point * (single - slopes)) < 1e-2 * scale), point


def with_capacity(name, capacity):
    return {"capacity": capacity} if TABLE[name].representation()._has_capacity else {}


@pytest.mark.parametrize("name", cases(BUILT_IN, ["gamma-InverseLevy", "beta-Rejection"]))
def test_gradients_of_draws(name):
    """They match differences for one key in float64, and have the same mean in float32."""
    options, keys = with_capacity(name, 8), list(jax.random.split(KEY, 30))

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def draw(parameters, key):
        atoms = crm.sample(key, build(name, parameters), 1, 30, **options)
        return jnp.where(atoms.mask, atoms.log_weights, 0).sum(), atoms.log_weights

    def slopes(point):
        gradients, log_weights = map(
            np.array, zip(*(draw(point, key) for key in keys), strict=True)
        )
        assert np.all(log_weights < np.inf) and np.isfinite(gradients).all(), point
        return gradients * point

    for parameters, _ in settings(name, 40):
        point = np.array(parameters, float)
        double = slopes(point)
        with jax.enable_x64(False):
            single = slopes(point)
        scale = 1 + np.abs(double).max()
        error = np.hypot(single.std(0), double.std(0)) / np.sqrt(len(keys))
        assert np.all(np.abs(single.mean(0) - double.mean(0)) < Z * error + 1e-3 * scale), point

        kept = np.isfinite(draw(point, keys[0])[1])

        def total(point, kept=kept):
            log_weights = np.asarray(draw(point, keys[0])[1])
            return log_weights[kept].sum() if np.all(np.isfinite(log_weights) == kept) else np.nan

        exact = elasticities(total, point)
        assert np.all(np.abs(double[0] - exact)[~np.isnan(exact)] < 1e-4 * scale), point


@pytest.mark.parametrize(
    ("name", "bits"),
    grid([("beta-InverseLevy", 32), ("gamma-SizeBiased", 32)]),
    indirect=["bits"],
)
def test_draws_hold_the_traits_that_the_bound_does_not_drop(name, bits):
    draws, level, options = 4000, 3, with_capacity(name, 40)
    for (mass, *others), _ in settings(name, 40):
        own = build(name, (mass, *others))
        if options:  # about 5 atoms, so that they fit
            own = build(name, (mass * 5 / float(crm.expected_atoms(own, level)), *others))
        pilot, atoms = (
            crm.sample(key, own, level, draws, **options) for key in jax.random.split(KEY)
        )
        assert np.all(atoms.log_weights < np.inf), own
        np.testing.assert_allclose(atoms.normalize().weights.sum(-1), ~atoms.empty, atol=1e-5)
        # The test is sharpest at the n that uses a typical atom half the time.
        typical = np.median(np.append(np.asarray(pilot.log_weights)[pilot.mask], 0))
        log_n = np.clip(-typical, -60, 60)
        used = -np.expm1(-np.exp(np.minimum(log_n + np.asarray(atoms.log_weights, float), 9)))
        with jax.enable_x64():
            whole, dropped = (crm.bound(own, crm.Poisson(), np.exp(log_n), k) for k in (0, level))
        traits, whole, dropped = used.sum(-1), float(whole), float(dropped)
        error = Z * np.sqrt(traits.var() / draws) + 10 / draws + 1e-6 * whole
        assert abs(traits.mean() - (whole - dropped)) < error, own
