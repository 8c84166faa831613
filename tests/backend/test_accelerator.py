"""The accelerator's code path, run on whatever device there is, through the usual tests."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxcrm as crm
from benchmarks.launches import count
from jaxcrm.backend import platforms, terms
from jaxcrm.distributions import DirichletProcess

from ..bounds import test_exact, test_monte_carlo
from ..reference import GROUPS
from ..representations import test_laws
from ..support import KEY, cases, extra
from ..table import SEVEN, TABLE


@pytest.fixture(autouse=True)
def accelerator():
    with platforms.assumed(platforms.ACCELERATOR):
        yield


def both_ways(function):
    found = function()
    with platforms.assumed(platforms.CPU):
        return found, function()


@pytest.mark.parametrize("name", cases(list(TABLE), [], ["gamma-InverseLevy"]))
def test_law(name):
    test_laws.check_law(TABLE[name])


@pytest.mark.slow
def test_marks_of_a_custom_process_are_bracketed_in_little_memory():
    own = TABLE["custom-Bondesson"].representation()
    draw = jax.jit(lambda key: crm.sample(key, own, 100, 10_000).log_weights)
    memory = draw.lower(KEY).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20 * memory.output_size_in_bytes


@pytest.mark.parametrize("name", cases(list(GROUPS), [], ["gamma-bondesson-poisson"]))
def test_reference_bounds(name):
    test_exact.test_reference_table(name, 64)


@pytest.mark.parametrize("name", cases(SEVEN, []))
def test_a_large_batch_of_bounds(name):
    test_exact.test_a_large_batch_agrees_with_single_calls(name)


@pytest.mark.parametrize("name", cases(list(GROUPS), [], ["gamma-inverse_levy-poisson"]))
def test_reference_estimates(name):
    test_monte_carlo.test_reference_table(name)


@pytest.mark.parametrize(
    ("kind", "likelihood"),
    [
        (crm.estimate_bound, crm.Poisson()),
        extra(crm.miss_probability, crm.Poisson()),
        extra(crm.miss_probability, crm.Categorical()),
    ],
)
@pytest.mark.float64
def test_one_key_gives_one_estimate(kind, likelihood, monkeypatch):
    monkeypatch.setattr(terms, "DRAWS_TOGETHER", 4096)  # so that there are several steps
    own = crm.Bondesson(crm.GammaProcess(1, 2))
    np.testing.assert_allclose(
        *both_ways(lambda: kind(KEY, own, likelihood, 5, 9, draws=10_500)), rtol=1e-9
    )


@pytest.mark.slow
def test_laps_hold_all_the_atoms_of_each_superposition_in_a_batch(monkeypatch):
    monkeypatch.setattr(terms, "DRAWS_TOGETHER", 4096)  # so that there are several steps
    own = crm.SizeBiased(crm.GammaProcess(np.array([0.1, 12.0]), 2, 0.25))  # 1 and 50 atoms
    estimates = both_ways(
        lambda: crm.miss_probability(KEY, own, crm.Categorical(), 5, 9, draws=5000)
    )
    np.testing.assert_allclose(*estimates, rtol=1e-9)


def loops_of_unknown_length(jaxpr):
    """How many are started in one run, if each is left after one step."""
    count = 0
    for equation in jaxpr.eqns:
        trips = equation.params["length"] if equation.primitive.name == "scan" else 1
        inner = sum(map(loops_of_unknown_length, jaxprs_in_params(equation.params)))
        count += (equation.primitive.name == "while") + trips * inner
    return count


@pytest.mark.parametrize("name", cases(["SizeBiased", "PowerLaw"], ["SizeBiased"]))
def test_a_batch_of_superpositions_seldom_makes_the_host_wait(name):
    def miss(masses):
        own = getattr(crm, name)(crm.GammaProcess(masses, 2, 0.25))
        return crm.miss_probability(KEY, own, crm.Categorical(), 5, 20, draws=10_000)

    assert loops_of_unknown_length(jax.make_jaxpr(miss)(np.ones(10_000)).jaxpr) <= 5


@pytest.mark.float64
def test_sticks_have_the_same_draws_and_density():
    law = DirichletProcess(2.0, 50, sticks=True)
    found, expected = both_ways(lambda: law.sample(KEY, (7001,)))
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    np.testing.assert_allclose(*both_ways(lambda: jax.grad(law.log_prob)(found[0])), atol=1e-12)


def test_launches_and_waits_are_counted_through_loops():
    text = """
%inner (p: f32[]) -> f32[] {
  %a = f32[] fusion(%p), kind=kLoop, calls=%fused
}
%body (p: f32[]) -> f32[] {
  %b = f32[] custom-call(%p)
  %c = f32[] while(%b), condition=%test, body=%inner
}
ENTRY %main (p: f32[]) -> f32[] {
  %d = f32[] while(%p), body=%body, backend_config={"known_trip_count":{"n":"7"}}
  %e = f32[] conditional(%d), branch_computations={%inner}
}
"""
    assert count(text) == (15, 8, 7)
