"""Seeded property tests over the whole range of the parameters."""

import contextlib

import jax
import numpy as np
import pytest

import jaxcrm as crm

from . import oracles
from .support import KEY, extra, log_uniform
from .table import SEVEN, TABLE

BUILT_IN = [
    name for name in TABLE if name.split("-")[1][0].isupper() and not name.startswith("custom")
]


def settings(name, count, smallest_mass=1e-8):
    """Valid (mass, rate or concentration, discount, n), starting with the corners."""
    rng, found = np.random.default_rng(0), 0
    corners = [
        (m, a, d) for m in (smallest_mass, 1e6) for a in (1e-3, 1e4) for d in (0, 1e-12, 0.99)
    ]
    while found < count:
        d = rng.choice([0, 0, 1e-12, 0.1, 0.5, 0.99])
        a = log_uniform(rng, 1e-3, 1e4) if rng.random() < 0.8 else -d * rng.uniform(0.01, 0.99)
        parameters = corners.pop() if corners else (log_uniform(rng, smallest_mass, 1e6), a, d)
        if TABLE[name].family == "stable" and parameters[2] < 0.01 or -1e-3 < parameters[1] < 0:
            continue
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


@pytest.mark.parametrize(
    ("name", "bits"),
    grid(
        [
            ("gamma-InverseLevy", 64),
            ("gamma-InverseLevy", 32),
            ("gamma-Rejection", 64),
            ("gamma-PowerLaw", 64),
        ]
    ),
    indirect=["bits"],
)
def test_normalized_bounds_start_at_one_and_fall(name, bits):
    for parameters, _ in settings(name, 16, smallest_mass=1e-3):
        if bits == 32 and parameters[0] * abs(parameters[1]) < 0.01:
            continue  # a stated limit, which the next test covers
        own, slack = build(name, parameters), 1e-6 if bits == 64 else 2e-3
        values = np.array([crm.log_bound(own, crm.Categorical(), 1, level) for level in (0, 1, 50)])
        assert np.isfinite(values).all() and np.all(np.diff(values) < slack), parameters
        assert values[0] > -slack or name == "beta-split"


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


@pytest.mark.parametrize(
    ("name", "bits"),
    grid([("gamma-InverseLevy", 64), ("beta-InverseLevy", 32), ("beta-Rejection", 32)]),
    indirect=["bits"],
)
def test_draws_and_their_gradients_are_finite(name, bits):
    family = TABLE[name].family
    options = {"capacity": 16} if TABLE[name].representation()._has_capacity else {}

    @jax.jit
    def draw(parameters):
        def total(parameters):
            atoms = crm.sample(
                KEY, TABLE[name].build(oracles.make(family, *parameters)), 2, 30, **options
            )
            return jax.numpy.where(atoms.mask, atoms.log_weights, 0).sum(), atoms

        return jax.grad(total, has_aux=True)(parameters)

    for parameters, _ in settings(name, 40):
        gradient, atoms = draw(tuple(map(float, parameters)))
        assert not np.isnan(atoms.log_weights).any() and np.all(atoms.log_weights < np.inf), (
            parameters
        )
        assert np.isfinite(gradient).all(), parameters
        np.testing.assert_allclose(atoms.normalize().weights.sum(-1), ~atoms.empty, atol=1e-5)
