"""Answers against closed forms and SciPy. A check raises an error, or says what it found."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import integrate, special

import jaxcrm as crm
from jaxcrm import demo
from jaxcrm.distributions import TruncatedCRM

KINDS = (
    crm.InverseLevy,
    crm.Bondesson,
    crm.Thinning,
    crm.Rejection,
    crm.DecoupledBondesson,
    crm.SizeBiased,
    crm.PowerLaw,
)
MASS, RATE, DISCOUNT = 1.5, 2.0, 0.25
# A statistical check fails beyond this many standard errors.
Z = 4.5
# The accuracy that `bound` promises in float32.
ACCURACY = 1e-3
N, LEVEL = 5, 10


def representation(kind: Any, mass: Any = MASS) -> Any:
    """Of a gamma process, with a discount wherever the representation allows one."""
    plain = kind in (crm.Bondesson, crm.DecoupledBondesson)
    return kind(crm.GammaProcess(mass, RATE, 0.0 if plain else DISCOUNT))


def _rate_density(weight: float, discount: float) -> float:
    height = MASS * RATE ** (1 - discount) / math.gamma(1 - discount)
    return height * weight ** (-1 - discount) * math.exp(-RATE * weight)


def _tail(weight: float, discount: float) -> float:
    return integrate.quad(_rate_density, weight, np.inf, (discount,))[0]


def law(kind: Any) -> str:
    """The atoms above a weight are a Poisson number, whose mean is the tail of the rate measure."""
    own, edges, draws = representation(kind), np.array([0.06, 0.3, 0.7]), 40_000
    weights = np.exp(np.asarray(crm.sample(jax.random.key(0), own, 250, draws).log_weights))
    counts = np.stack([np.sum(weights > edge, axis=1) for edge in edges], axis=1)
    tails = np.array([_tail(edge, own.process.discount) for edge in edges])

    def worst_z(means: np.ndarray) -> float:
        of_means = (counts.mean(0) - means) / np.sqrt(means / draws)
        of_variances = (counts.var(0) - means) / np.sqrt((means + 2 * means**2) / draws)
        return np.abs([of_means, of_variances]).max()

    assert worst_z(tails) < Z < worst_z(1.05 * tails), (counts.mean(0), tails)
    return f"worst z {worst_z(tails):.1f}; with a mass 5% off, {worst_z(1.05 * tails):.0f}"


def bounds(kind: Any) -> str:
    """At level 0 every trait is missed. At a higher one, Monte Carlo must agree with quadrature."""
    own, likelihood = representation(kind), crm.Poisson()
    d = own.process.discount
    every_trait = MASS * RATE * special.boxcox1p(N / RATE, d)
    np.testing.assert_allclose(crm.bound(own, likelihood, N, 0), every_trait, rtol=ACCURACY)
    return _estimate_agrees(own, likelihood, crm.estimate_bound, N)


def _estimate_agrees(own: Any, likelihood: Any, estimator: Callable[..., Any], n: int) -> str:
    exact = float(crm.bound(own, likelihood, n, LEVEL))
    value, stderr = estimator(jax.random.key(0), own, likelihood, n, LEVEL, draws=50_000)
    assert abs(value - exact) < Z * stderr + ACCURACY * exact < 0.05 * exact, (value, exact)
    return f"{value:.5g} ± {stderr:.1g}, and {exact:.5g} by quadrature"


def normalized_miss(kind: Any) -> str:
    """One observation misses an atom with the chance B_K."""
    return _estimate_agrees(representation(kind), crm.Categorical(), crm.miss_probability, 1)


def _ranked_bound(mass: float, level: float) -> float:
    """An atom is dropped if at least `level` others are heavier. The process has no discount."""
    c = mass * RATE

    def integrand(x: float) -> float:
        weight = math.exp(x)
        dropped = special.gammainc(level, c * special.exp1(RATE * weight))
        return -dropped * math.expm1(-N * weight) * c * math.exp(-RATE * weight)

    return integrate.quad(integrand, -40, 3, epsabs=0, epsrel=1e-10)[0]


def _shrunken_bound(mass: float, level: float) -> float:
    """Bondesson drops the whole measure, shrunk by exp(-Γ_K / c)."""
    c = mass * RATE

    def integrand(time: float) -> float:
        density = math.exp((level - 1) * math.log(time) - time - math.lgamma(level))
        return density * c * math.log1p(N * math.exp(-time / c) / RATE)

    return integrate.quad(integrand, 0, 100, epsabs=0, epsrel=1e-10)[0]


def gradients(kind: Any, by_scipy: Callable[[float, float], float]) -> str:
    """The bound and its slopes in the mass and the level, against SciPy's `quad`."""

    def question(point: Any) -> tuple[Any, ...]:
        return kind(crm.GammaProcess(point[0], RATE)), crm.Poisson(), N, point[1]

    def estimate(point: Any) -> jax.Array:
        return crm.estimate_bound(jax.random.key(0), *question(point), draws=200_000).value

    point, step = np.array([MASS, LEVEL]), 1e-4
    slopes = [(by_scipy(*point + h) - by_scipy(*point - h)) / (2 * step) for h in step * np.eye(2)]
    value, found = jax.value_and_grad(lambda point: crm.bound(*question(point)))(point)
    np.testing.assert_allclose([value, *found], [by_scipy(*point), *slopes], rtol=ACCURACY)
    estimated = jax.grad(estimate)(point)
    np.testing.assert_allclose(estimated, slopes, rtol=0.02)
    errors = [np.abs(np.asarray(x) / slopes - 1).max() for x in (found, estimated)]
    return "slopes within {:.0e} by quadrature, and {:.0e} by Monte Carlo".format(*errors)


def own_model() -> str:
    """The total mass is Gamma(2, 1), and after a Poisson count of 40 it is Gamma(42, 2)."""

    def model(level: int) -> None:
        log_w = numpyro.sample("log_w", TruncatedCRM(crm.GammaProcess(2, 1), level))
        numpyro.sample("y", dist.Poisson(jnp.exp(log_w).sum()), obs=40)

    options = {"level": 12, "chains": 2, "draws": 400, "seconds": 240, "progress": False}
    result = crm.inference.infer(jax.random.key(0), model, **options)
    totals = np.exp(result.get_samples()["log_w"]).sum(-1)
    np.testing.assert_allclose(totals.mean(), 21, rtol=0.04)
    np.testing.assert_allclose(totals.std(), math.sqrt(42) / 2, rtol=0.2)
    return f"a total mass of {totals.mean():.1f} ± {totals.std():.1f}, for 21.0 ± 3.2"


def mixture() -> str:
    """Three groups, by two real columns and two of categories. One key must give one answer."""
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], [150, 100, 50])
    table = {
        "x": rng.normal(12 * groups),
        "y": rng.normal(12 * (groups == 1)),
        "side": np.array(["left", "right"])[rng.integers(2, size=300)],
        "colour": np.array(["red", "green", "blue"])[groups],
    }
    options = {"chains": 2, "draws": 300, "seconds": 240, "progress": False}
    first, second = (crm.mixtures.fit(jax.random.key(0), table, **options) for _ in range(2))
    np.testing.assert_array_equal(first.partition(), groups)
    np.testing.assert_array_equal(first.log_density(table), second.log_density(table))
    return "the three groups, and the same densities twice from one key"


def factors(counts: bool) -> str:
    """Three factors. The real matrix is large enough not to be fitted on the host."""
    rng = np.random.default_rng(0)
    truth = np.kron(np.eye(3), np.ones(10)) * rng.uniform(0.5, 1.5, 30)
    rows = 200 if counts else 1500
    means = (rng.random((rows, 3)) < 0.5) * rng.gamma(4, 5, (rows, 3)) @ truth
    y = rng.poisson(means) if counts else rng.normal(means)
    found = np.asarray(crm.factors.fit(jax.random.key(0), y, level=6, progress=False).factors)
    found, truth = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (found, truth))
    cosine = np.abs(truth @ found.T).max(1).min()
    assert len(found) == 3 and cosine > 0.99, (len(found), cosine)
    return f"3 factors, at a cosine of {cosine:.4f} or more"


def species() -> str:
    """From random quarters of a census of trees, 95% intervals for the species of the whole."""
    rng, trees = np.random.default_rng(0), demo.trees()
    parts = rng.multivariate_hypergeometric(trees, trees.sum() // 4, size=20)
    low, high = np.transpose([crm.species.fit(x[x > 0]).interval(trees.sum()) for x in parts])
    covered = np.sum((low <= len(trees)) & (len(trees) <= high))
    assert covered >= 15 and np.median(high - low) < len(trees) / 4, (low, high)
    return f"{covered} of 20 intervals cover, and are about {np.median(high - low):.0f} wide"


# The longest come first, so that the threads end together.
CHECKS: dict[str, Callable[[], str]] = {
    "`infer`": own_model,
    "`mixtures.fit`": mixture,
    "`factors.fit`, counts": functools.partial(factors, counts=True),
    "`factors.fit`, real cells": functools.partial(factors, counts=False),
    "`species.fit`": species,
    "gradients, InverseLevy": functools.partial(gradients, crm.InverseLevy, _ranked_bound),
    "gradients, Bondesson": functools.partial(gradients, crm.Bondesson, _shrunken_bound),
    "normalized miss, Bondesson": functools.partial(normalized_miss, crm.Bondesson),
    "normalized miss, SizeBiased": functools.partial(normalized_miss, crm.SizeBiased),
    **{f"bounds, {kind.__name__}": functools.partial(bounds, kind) for kind in KINDS},
    **{f"law, {kind.__name__}": functools.partial(law, kind) for kind in KINDS},
}
