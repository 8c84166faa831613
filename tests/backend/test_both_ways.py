"""Each function that works one way on a CPU and another on an accelerator, against NumPy."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxcrm as crm
from jaxcrm.backend import blocks, devices, fusion, members, platforms, terms
from jaxcrm.numerics import elementary, matrices, points, shared_roots, sums

from ..support import KEY

RNG = np.random.default_rng(0)
X, LABELS = RNG.random((600, 9)), RNG.integers(5, size=600)
ONE_HOT = 1.0 * (np.arange(4)[:, None] == LABELS)
CASES = {}


def case_of(*names):
    """A case gives what these functions find, and what they should."""

    def register(function):
        CASES[names] = function
        return function

    return register


@case_of("behind_a_boundary", "few_steps", "stored")
def steps():
    found = fusion.apart(fusion.stored(fusion.few_steps(3, jnp.sin, jnp.asarray(X))))
    return found, np.sin(np.sin(np.sin(X)))


@case_of("each", "in_parts", "over_points")
def maps():
    x = jnp.asarray(X)
    found = members.each(jnp.sum, x), points.over_points(lambda x: x.sum(1), x, 10**6, False)
    return found, [X.sum(1)] * 2


@case_of("Chunks")
def chunks():
    def chunk(index):
        return (jnp.where(index < 7, jnp.asarray(X).reshape(10, 60, 9)[index], 0),)

    found = terms.Chunks(chunk, lambda x: (x.sum(0),), (jnp.ones(9),), jnp.int32(7)).summed(10)
    return found, [1 + X[:420].sum(0)]


@case_of("reduce_terms")
def terms_after_trials():
    def term(index, setting):
        return setting * jnp.asarray(X)[index], setting + 1

    count, trials = jnp.int32(500), (2, jnp.zeros(()))
    found = terms.reduce_terms(term, lambda x: x.sum(-2), jnp.zeros(9), count, 600, 10**4, trials)
    return found, 2 * X[:500].sum(0)


@case_of("in_blocks")
def rows():
    own = [jax.random.uniform(jax.random.fold_in(KEY, index), (8,)) for index in range(3)]
    found = blocks.in_blocks(lambda key, rows: jax.random.uniform(key, (rows,)), KEY, 23, 8)
    return found, np.concatenate([own[0], own[1][:7], own[2]])


@case_of("_define")
def logarithms():
    return elementary.log1p(X), np.log1p(X)


@case_of("cumsum", "suffix_log_sums", "run_sums", "node_sum")
def running_sums():
    x = jnp.asarray(X)
    by_nodes = sums.node_sum(jnp.multiply, x[0], x[1], x)
    found = sums.cumsum(x), sums.suffix_log_sums(x), sums.run_sums(x, (2, 4, 3)), by_nodes
    suffixes = np.logaddexp.accumulate(X[:, ::-1], 1)[:, ::-1]
    expected = X.cumsum(1), suffixes, np.add.reduceat(X, [0, 2, 6], 1), X[0] @ X[1] * X
    return np.hstack(found), np.hstack(expected)


@case_of("group_sums", "group_squares")
def groups():
    x = jnp.asarray(X)
    found = points.group_sums(x, LABELS, 4)[:, None], points.group_squares(x, LABELS, 4)
    expected = (ONE_HOT @ X)[:, None], np.einsum("ki,ij,il->kjl", ONE_HOT, X, X)
    return np.hstack(found), np.hstack(expected)


@case_of("over_active_slots")
def active_slots():
    active = LABELS[:12] < 2
    return points.over_active_slots(jnp.sqrt, jnp.asarray(X[:12]), active)[active], X[:12][
        active
    ] ** 0.5


@case_of("choose")
def choices():
    uniforms = RNG.random(600)
    expected = np.sum(special.softmax(X, 1).cumsum(1) < uniforms[:, None], axis=1)
    return points.choose(jnp.asarray(X.T), uniforms), expected


@case_of("_by_lapack")
def determinants():
    squares = X.reshape(10, 60, 9).mT @ X.reshape(10, 60, 9)
    return matrices.log_determinant(jnp.asarray(squares)), np.linalg.slogdet(squares)[1]


@case_of("fit_or_solve")
def a_table_that_fails():
    def fit(roots):
        return roots.T, jnp.bool_(False)

    return shared_roots.fit_or_solve(jnp.sqrt, jnp.ones((4, 3)), fit, jnp.asarray(X))[2], X**0.5


def ranked_atoms():
    """A stable process has the weights (d Γ / c)^(-1/d), so their logs are linear in 1 / d."""

    def logs(discount):
        atoms = crm.sample(KEY, crm.StableProcess(1.0, discount), 100, 1400)
        return discount * (atoms.log_weights - atoms.log_weights[:, :1])

    with jax.enable_x64():
        (value, slope), other = jax.jvp(logs, (0.5,), (1.0,)), logs(0.25)
        return np.asarray(value + slope), np.asarray(other)


CASES["_at_many", "_"] = pytest.param(ranked_atoms, marks=pytest.mark.slow)


@pytest.mark.parametrize("platform", [platforms.CPU, platforms.ACCELERATOR])
@pytest.mark.parametrize("case", CASES.values())
def test_each_way_is_right(case, platform):
    with platforms.assumed(platform):
        np.testing.assert_allclose(*case(), rtol=1e-5, atol=1e-7)


def test_every_function_that_has_two_ways_has_a_case():
    found = {
        node.name
        for path in Path(crm.__file__).parent.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and any(getattr(part, "id", "") == "by_platform" for part in ast.walk(node))
    }
    assert found == {name for names in CASES for name in names}


def test_an_accelerator_scatters_no_sums_and_takes_all_chains_at_once():
    """The order of a scatter is not fixed there, so one key could give two answers."""

    def both(x):
        return sums.run_sums(x, (2, 4, 3)), points.group_sums(x, LABELS, 4)

    for platform, scatters, teams in ((platforms.CPU, True, 4), (platforms.ACCELERATOR, False, 1)):
        with platforms.assumed(platform):
            assert ("scatter" in str(jax.make_jaxpr(both)(X))) == scatters
            assert devices.teams(4, None) == teams
