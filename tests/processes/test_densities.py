"""Densities, tails and inverses against mpmath."""

import itertools
import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxcrm as crm
from jaxcrm.backend.compiling import compiled_briefly
from jaxcrm.numerics import dense_table, inversion
from jaxcrm.representations.inverse_levy import _TAIL

from .. import oracles
from ..support import KEY, both_precisions, extra

FAMILIES = ["gamma", "beta", "beta_prime", "lomax", "stable", "custom"]
SETTINGS = [
    (1, 1, 0),
    (2.5, 2, 0.25),
    (1e-3, 0.01, 1e-12),
    (1e3, 300, 0.5),
    (1, 0.3, 0.99),
    (2, -0.2, 0.5),
]
WEIGHTS = np.array([1e-60, 1e-25, 1e-9, 1e-4, 3e-3, 0.05, 0.4, 0.9, 0.999, 2.5, 14.0])


def settings(family):
    for mass, a, d in SETTINGS:
        if (a > 0 or family.startswith("beta")) and (d > 0.1 or family != "stable"):
            yield mass, a, d


@both_precisions
@pytest.mark.parametrize("family", FAMILIES)
def test_tail_and_its_inverse(family, bits):
    tolerance, floor = (1e-10, 1e-250) if bits == 64 else (1e-4, 1e-25)
    for parameters in settings(family):
        process = oracles.make(family, *parameters)
        weights = np.clip(WEIGHTS, floor, 0.9999 if family == "beta" else np.inf).astype(
            f"f{bits // 8}"
        )
        exact = np.array([float(oracles.tail(family, *parameters, float(w))) for w in weights])
        fits = (exact > floor) & (exact < 1 / floor)
        np.testing.assert_allclose(process.tail(weights)[fits], exact[fits], rtol=tolerance)
        if bits == 64:
            u = np.where(fits, exact, 1.0)
            np.testing.assert_allclose(process.inverse_tail(u)[fits], weights[fits], rtol=tolerance)


@pytest.mark.parametrize("family", ["gamma", "beta"])
@pytest.mark.float64
def test_the_inverse_table_is_as_accurate_as_newtons_method(family):
    for parameters in settings(family):
        process = oracles.make(family, *parameters)
        weights = np.geomspace(1e-60, 0.3 / max(parameters[1] / 100, 1), 3000)
        np.testing.assert_allclose(process.inverse_tail(process.tail(weights)), weights, rtol=1e-10)


def test_a_weight_too_small_for_float32_has_the_tail_of_0():
    assert np.all(crm.GammaProcess(1, 2, 0.4).tail([0.0, 1e-60, 1e-40]) == np.inf)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.float64
def test_density_and_laplace_exponent(family):
    parameters = (2.5, 2, 0.25)
    process, nu = oracles.make(family, *parameters), oracles.density(family, *parameters)
    weights = np.array([1e-40, 0.01, 0.7])
    np.testing.assert_allclose(
        process.log_density(np.log(weights)), np.log([nu(w) for w in weights])
    )
    t = np.array([1e-3, 1.0, 1e6])
    exact = [oracles.integral(family, parameters, lambda x, s=s: -math.expm1(-s * x)) for s in t]
    np.testing.assert_allclose(process.laplace_exponent(t), exact, rtol=1e-9)


def test_limits():
    process = crm.BetaProcess(1, 2)
    np.testing.assert_array_equal(process.tail([0, 1, 2]), [np.inf, 0, 0])
    np.testing.assert_array_equal(process.inverse_tail([0, np.inf, 0]), [1, 0, 1])
    assert process.log_density(0.1) == -np.inf
    assert process.laplace_exponent(0) == 0


@pytest.mark.float64
def test_derivatives_of_tails():
    def gamma_tail(d):
        return crm.GammaProcess(1, 1, d).tail(0.3)

    exact = mp.diff(lambda d: oracles.tail("gamma", 1, 1, d, 0.3), 0.5, 2)
    np.testing.assert_allclose(jax.grad(jax.grad(gamma_tail))(0.5), float(exact), rtol=1e-10)
    value, slope = jax.value_and_grad(lambda a: crm.BetaProcess(1, a).tail(1e-6))(2.0)
    np.testing.assert_allclose(value, float(oracles.tail("beta", 1, 2, 0, 1e-6)), rtol=1e-10)
    exact = mp.diff(lambda a: oracles.tail("beta", 1, a, 0, 1e-6), 2)
    np.testing.assert_allclose(slope, float(exact), rtol=1e-10)


@pytest.mark.parametrize("family", ["gamma", "beta", "lomax"])
@pytest.mark.float64
def test_the_inverse_is_smooth_through_discount_zero(family):
    u = 9.0
    weight, slope = jax.value_and_grad(lambda d: oracles.make(family, 1.5, 2, d).inverse_tail(u))(
        0.0
    )
    step = mp.mpf("1e-12")
    tails = [oracles.tail(family, 1.5, 2, d, float(weight)) for d in (0, step)]
    exact = (tails[1] - tails[0]) / step / oracles.density(family, 1.5, 2, 0)(float(weight))
    np.testing.assert_allclose(slope, float(exact), rtol=1e-8)


@both_precisions
@pytest.mark.parametrize(
    ("mass", "discount", "level"), [(1, 0, 100), (1, 0.7, 200), (1e-3, 0, 100)]
)
def test_every_atom_is_right_far_below_the_smallest_float(mass, discount, level, bits):
    """One key gives the same arrivals for every process, and the stable one reveals them."""
    keys = jax.random.split(KEY, 12)

    def log_weights(process):
        return np.asarray(
            jax.vmap(lambda key: crm.sample(key, process, level).log_weights)(keys), float
        )

    atoms = log_weights(crm.GammaProcess(mass, 1, discount))
    arrivals = np.exp(-log_weights(crm.StableProcess(math.sqrt(math.pi), 0.5)) / 2)
    assert np.all(np.diff(atoms[0]) < 0)
    assert discount or atoms[:, -1].min() < math.log(1e-45) / mass
    tails = [float(oracles.tail("gamma", mass, 1, discount, mp.exp(x))) for x in atoms[0]]
    np.testing.assert_allclose(tails, arrivals[0], rtol=1e-10 if bits == 64 else 1e-4)


def _very_many_atoms(process):
    return crm.sample(KEY, process, 70, 2000).log_weights


@pytest.mark.parametrize("family", ["gamma", pytest.param("beta", marks=pytest.mark.slow)])
@pytest.mark.float64
def test_each_of_very_many_atoms_is_right(family):
    """The last beta process bends too sharply for their table."""
    arrivals = np.exp(-_very_many_atoms(crm.StableProcess(math.sqrt(math.pi), 0.5)) / 2).ravel()
    picked = np.argsort(arrivals)[np.geomspace(1, len(arrivals), 15).astype(int) - 1]
    for parameters in [(1, 2, 0), (1e-3, 1, 0), (2, 1, 0.7), (1, 0.05, 0), (1, 0.02, 0)]:
        atoms = np.asarray(_very_many_atoms(oracles.make(family, *parameters)))
        assert np.all(np.diff(atoms) < 0)
        with mp.workdps(250):
            weights = [mp.exp(x) for x in atoms.ravel()[picked]]
            tails = [float(oracles.tail(family, *parameters, weight)) for weight in weights]
        np.testing.assert_allclose(tails, arrivals[picked], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("panels", [inversion.PANELS, extra(3)], ids=["panels", "too few panels"])
def test_very_many_atoms_across_a_sharp_bend(panels, monkeypatch):
    def tail(a, x):  # of a beta process, at the log odds x
        if x < -40:
            return a * (-x - mp.euler - mp.digamma(a))
        rest = 1 / (1 + mp.exp(x))
        return rest**a * mp.hyp2f1(a, 1, a + 1, rest)

    monkeypatch.setattr(inversion, "PANELS", panels)
    offsets = np.geomspace(1e-12, 0.99, 500)
    arrivals = np.concatenate([1 - offsets[::-1], 1 + 50 * offsets] * 40).reshape(40, -1)
    solve = jax.jit(lambda process, x: dense_table._at_many(_TAIL, process, x))
    for a in (2, 1e-2, 1e-3, 1e-6):
        every_logit = np.asarray(solve(crm.BetaPrimeProcess(1, a), arrivals))
        log_weights = solve(crm.BetaProcess(1, a), arrivals)
        np.testing.assert_allclose(log_weights, -np.logaddexp(0, -every_logit), 1e-10, 1e-300)
        logits = every_logit[-1, ::7]
        with mp.workdps(40):
            tails = [float(tail(mp.mpf(a), mp.mpf(x))) for x in logits]
        np.testing.assert_allclose(tails, arrivals[-1, ::7], rtol=1e-11)


@pytest.mark.slow
def test_the_gradient_of_very_many_atoms():
    def mean(discount):
        return jnp.mean(_very_many_atoms(crm.GammaProcess(1, 2, discount)))

    exact = (mean(0.3 + 1e-5) - mean(0.3 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(mean)(0.3), exact, rtol=1e-7)


@pytest.mark.float64
def test_array_parameters_broadcast():
    process = crm.GammaProcess([[1], [2]], [1, 2, 3])
    exact = [[float(oracles.tail("gamma", m, r, 0, 0.5)) for r in (1, 2, 3)] for m in (1, 2)]
    np.testing.assert_allclose(process.tail(0.5), exact)
    gradient = jax.grad(lambda p: jnp.sum(p.tail(0.5)))(
        process
    )  # a pytree, though not a valid process
    assert np.all(gradient.rate < 0)


@both_precisions
@pytest.mark.parametrize(
    "setting", [(1, 1, 0), (2.5, 2, 0.25), (1e-8, 0.5, 0.99), (1e6, 1e4, 1e-12)]
)
def test_beta_rejection_proposals(setting, bits):
    process, arrivals = crm.BetaProcess(*setting), np.geomspace(1e-7, 1e6, 120)
    mass, a, d = (mp.mpf(float(x)) for x in jax.tree.leaves(process))
    with mp.workdps(60):
        u = [t / mass * mp.beta(1 - d, a + d) for t in arrivals]
        exact = [-mp.log1p(d * x) / d if d else -x for x in u]
        chances = [(a + d - 1) * mp.log(-mp.expm1(x)) for x in exact]
    found = crm.Rejection(process)._propose(jnp.asarray(arrivals))
    rtol = 1e-12 if bits == 64 else 1e-5
    np.testing.assert_allclose(found[0], np.array(exact, float), rtol=rtol)
    np.testing.assert_allclose(found[1], np.array(chances, float), rtol=rtol, atol=rtol)


def test_the_table_serves_ordinary_draws(monkeypatch):
    """Where its error check fails, each atom falls back to Newton's method, which is slow."""
    verdicts = []

    def observed(root, nodes, fit, target):
        powers, accurate = fit(root(nodes))
        verdicts.append(accurate)
        return powers, accurate, target

    def is_accurate(process):
        inversion._by_table(process._curve(), jnp.linspace(-9.0, 5.0, 8))
        return verdicts[-1]

    monkeypatch.setattr(inversion, "fit_or_solve", observed)
    check = compiled_briefly(is_accurate)
    for parameters in itertools.product((1, 100), (0.5, 2, 300), (0, 0.25, 0.9)):
        assert check(crm.GammaProcess(*parameters)), parameters
    for concentration in 10.0 ** -np.arange(10):
        assert check(crm.BetaProcess(1, concentration)), concentration
