import math

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from scipy import special, stats

import jaxcrm as crm

from ..support import KEY, Z, both_precisions, extra

pytestmark = pytest.mark.slow

POISSON, CATEGORICAL = crm.Poisson(), crm.Categorical()
GAMMA = crm.GammaProcess(1, 2)


@both_precisions
def test_known_levels(bits):
    assert crm.choose_level(crm.GammaProcess(1, 1), CATEGORICAL, 200, 0.01) == 14
    assert crm.choose_level(crm.GammaProcess(1, 1, 0.25), CATEGORICAL, 82, 0.01) == 85
    assert crm.choose_level(crm.Bondesson(crm.GammaProcess(1, 1)), CATEGORICAL, 200, 0.01) == 15


@pytest.mark.parametrize("kind", [crm.InverseLevy, crm.SizeBiased])
def test_the_level_is_the_smallest_that_serves(kind):
    for n, tolerance in [(1, 0.9), (1, 0.3), (100, 0.01), (3, 1e-5)]:
        level = crm.choose_level(kind(GAMMA), POISSON, n, tolerance)
        assert type(level) is int
        assert crm.truncation_error(kind(GAMMA), POISSON, n, level) <= tolerance
        assert level == 0 or crm.truncation_error(kind(GAMMA), POISSON, n, level - 1) > tolerance


def test_a_tolerance_out_of_reach_reports_the_error_reached():
    reached = -math.expm1(-2 * math.log1p(1e5 / (2 + 1e6)))
    with pytest.raises(ValueError, match=f"still {reached:.3g} at level 1,000,000"):
        crm.choose_level(crm.SizeBiased(GAMMA), POISSON, 1e5, 0.01)


def decoupled_error(likelihood, n, level, xi):
    """For the gamma process of mass 1 and rate 2, by Gauss-Legendre rules over quantiles."""
    nodes, weights = np.polynomial.legendre.leggauss(120)
    tilted = stats.gamma.ppf((nodes + 1) / 2, level)[:, None] / (xi + 1)
    shrink = np.exp(-tilted)  # under the tilted law, the integrand is bounded and smooth
    given = 2 * np.log1p(n * shrink / 2) if likelihood is POISSON else _share(shrink)
    bound = (xi / (xi + 1)) ** level * (weights / 2 @ (given / shrink))
    return -np.expm1(-bound) if likelihood is POISSON else 1 - (1 - np.minimum(bound, 1)) ** n


def _share(s):
    """∫ 2s / ((1 + t)² (1 + st)) dt, the dropped share when the rest is the process shrunk by s."""
    s = np.minimum(s, 1 - 1e-4)
    return 2 * s * (1 - s + s * np.log(s)) / (1 - s) ** 2


XIS = np.geomspace(0.02, 50, 4000)


def exhaustive_search(likelihood, n, tolerance):
    costs = [
        np.min(
            (1 + 6 / XIS) * level,
            where=decoupled_error(likelihood, n, level, XIS) <= tolerance,
            initial=np.inf,
        )
        for level in range(1, 80)
    ]
    return min(costs)


@pytest.mark.parametrize(
    ("likelihood", "optimizer"),
    [
        (POISSON, None),
        extra(CATEGORICAL, None),
        extra(POISSON, optax.sgd(50.0)),
        extra(POISSON, optax.lbfgs()),
    ],
)
def test_tuning_matches_an_exhaustive_search(likelihood, optimizer):
    best = exhaustive_search(likelihood, 1000, 0.01)
    for start in (None, 1e-3, 1e3) if likelihood is POISSON and not optimizer else (300.0,):
        plan = crm.tune(
            crm.DecoupledBondesson(GAMMA, start), likelihood, 1000, 0.01, optimizer=optimizer
        )
        assert plan.error <= 0.01
        assert plan.cost == pytest.approx(best, rel=0.01)
        xi = np.array([plan.representation.xi])
        assert decoupled_error(likelihood, 1000, plan.level, xi)[0] == pytest.approx(
            plan.error, rel=1e-3
        )


def test_tuning_keeps_nothing_if_that_is_enough():
    rounds = crm.DecoupledBondesson(crm.GammaProcess(1e-4, 2))
    plan = crm.tune(rounds, POISSON, 1, 0.01)
    assert plan.representation is rounds
    assert (plan.level, plan.cost, plan.atoms) == (0, 0, 0)
    assert plan.error == pytest.approx(-math.expm1(-2e-4 * math.log(1.5)), rel=1e-3)


def test_the_descent_itself_finds_the_optimum():
    from jaxcrm.planning.descent import DEFAULT_OPTIMIZER, descend
    from jaxcrm.planning.level import set_goal

    for start, level in [(1e-3, 2), (1e3, 11_000)]:
        goal = set_goal(crm.DecoupledBondesson(GAMMA, start), POISSON, 1000, 0.01)
        log_xi, level = descend(goal, start, level, DEFAULT_OPTIMIZER)
        cost = (1 + 6 / math.exp(log_xi)) * level
        assert cost == pytest.approx(exhaustive_search(POISSON, 1000, 0.01), rel=0.01)


def test_least_error_for_a_cost():
    plan = crm.tune_for_cost(crm.DecoupledBondesson(GAMMA), POISSON, 1000, 120)
    errors = [
        decoupled_error(POISSON, 1000, k, np.array([6 / (120 / k - 1)]))[0] for k in range(1, 100)
    ]
    assert plan.cost <= 120
    assert plan.error == pytest.approx(min(errors), rel=1e-3)
    assert [crm.tune_for_cost(GAMMA, POISSON, 1000, cost).level for cost in (1, 120, 121)] == [
        0,
        60,
        60,
    ]


def test_compare_ranks_and_explains():
    plans = crm.compare(crm.GammaProcess(1, 2, 0.1), POISSON, 1000, 0.01, max_level=10_000)
    assert [type(plan.representation) for plan in plans] == [
        crm.InverseLevy,
        crm.Rejection,
        crm.PowerLaw,
    ]
    assert all(plan.error <= 0.01 for plan in plans)
    assert "discount must be 0" in plans.excluded["Bondesson"]
    assert "at level 10,000" in plans.excluded["Thinning"]
    assert len(plans) + len(plans.excluded) == 7
    assert "InverseLevy" in str(plans).splitlines()[1]


def dirichlet(concentration):
    return crm.Bondesson(crm.GammaProcess(concentration, 1))


@pytest.mark.exhaustive
def test_the_papers_normalized_hyperprior():
    prior = crm.Hyperprior(
        dirichlet,
        concentration=dist.TransformedDistribution(
            dist.Pareto(1.0, 3.0),
            dist.transforms.AffineTransform(-1.0, 1.0, domain=dist.constraints.greater_than(1.0)),
        ),
    )
    levels = np.arange(1, 100)
    exact = 1 / special.comb(levels + 3, 3)
    assert crm.bound(prior, CATEGORICAL, 1, 20) == pytest.approx(exact[19], rel=1e-6)
    assert (
        crm.choose_level(prior, CATEGORICAL, 10, 0.01)
        == levels[np.argmax(1 - (1 - exact) ** 10 <= 0.01)]
    )


def decoupled(mass, rate):
    return crm.DecoupledBondesson(crm.GammaProcess(mass, rate), 1.5)


def test_the_papers_plain_hyperprior():
    prior = crm.Hyperprior(decoupled, mass=dist.Gamma(2.0, 4.0), rate=1.0)
    closed = 5 * 2 / 4 * 0.6**30
    assert crm.closed_form_bound(prior, POISSON, 5, 30) == pytest.approx(closed, rel=1e-6)
    assert 0.99 * closed < crm.bound(prior, POISSON, 5, 30) < closed


@pytest.mark.exhaustive
def test_priors_on_two_parameters_by_quadrature_and_monte_carlo():
    prior = crm.Hyperprior(
        crm.GammaProcess, mass=dist.Gamma(2.0, 2.0), rate=1.0, discount=dist.Beta(2.0, 8.0)
    )
    masses, mass_weights = special.roots_genlaguerre(20, 1)
    discounts, discount_weights = special.roots_sh_jacobi(20, 9, 2)
    grid = [
        [crm.bound(crm.GammaProcess(m / 2, 1, d), POISSON, 50, 20) for d in discounts]
        for m in masses
    ]
    exact = mass_weights @ np.array(grid) @ discount_weights / discount_weights.sum()
    assert crm.bound(prior, POISSON, 50, 20) == pytest.approx(exact, rel=1e-3)
    value, stderr = crm.estimate_bound(KEY, prior, POISSON, 50, 20, draws=200_000)
    assert abs(value - exact) < Z * stderr < 0.1 * exact


@pytest.mark.exhaustive
def test_normalized_monte_carlo_under_a_hyperprior():
    prior, law = (
        crm.Hyperprior(dirichlet, concentration=dist.Gamma(2.0, 2.0)),
        stats.gamma(2, scale=0.5),
    )
    value, stderr = crm.estimate_bound(KEY, prior, CATEGORICAL, 1, 10, draws=100_000)
    exact = law.expect(lambda c: (c / (1 + c)) ** 10)
    assert abs(value - exact) < Z * stderr < 0.15 * exact


def test_a_prior_that_leaves_the_parameter_range_is_refused():
    prior = crm.Hyperprior(crm.GammaProcess, mass=dist.Normal(1.0, 1.0), rate=1.0)
    with pytest.raises(ValueError, match="puts prior mass where"):
        crm.bound(prior, POISSON, 5, 3)
    with pytest.raises(TypeError, match="estimate_bound can be traced"):
        jax.jit(lambda level: crm.bound(prior, POISSON, 5, level))(3)
