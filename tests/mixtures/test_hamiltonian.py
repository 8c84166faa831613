"""The Hamiltonian move of overlapping clusters, and the runs that use it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxcrm as crm
from benchmarks.tables import read_table
from jaxcrm import mixtures
from jaxcrm.backend import platforms
from jaxcrm.inference.rounds import Watch
from jaxcrm.mixtures.families.units import Units
from jaxcrm.mixtures.sampler import run
from jaxcrm.mixtures.sampler.chains import Chains
from jaxcrm.mixtures.sampler.hamiltonian import HAMILTONIAN, STEPS, helps, moved_atoms, with_atoms
from jaxcrm.mixtures.sampler.marginal import MovingAtoms, only
from jaxcrm.mixtures.sampler.problem import problem_of
from jaxcrm.mixtures.sampler.starts import first_position
from jaxcrm.mixtures.sampler.sweep import Position, relabel
from jaxcrm.numerics.moves import hamiltonian_path

from .. import hierarchies as prior
from ..support import KEY, assert_mean, extra, single_precision, slow

FULL, DIAGONAL = mixtures.Gaussian, mixtures.DiagonalGaussian


def skewed(n, columns):
    return np.random.default_rng(0).gamma(2, size=(n, columns))


def settled(y, components=None, process=None, chains=1, slots=16):
    """A problem, and a position whose prior is about as strong as its posterior would have it."""
    problem = problem_of(y, process, components, None)[0]
    position = first_position(KEY, problem, chains, slots)
    position.shared["strength"][:] = 0.3
    return problem, position


@pytest.mark.parametrize("components", [FULL, DIAGONAL])
@pytest.mark.float64
def test_a_log_density_is_linear_in_the_statistics(components):
    rng, y = np.random.default_rng(0), skewed(9, 3)
    family = problem_of(y, None, components(scale=1.0), None)[0].family
    means, roots = rng.normal(size=(2, 3)), np.tril(rng.random((2, 3, 3))) + np.eye(3)
    roots = roots if components is FULL else roots * np.eye(3)
    whiteners = np.linalg.inv(roots)
    offsets, logs = np.einsum("sij,sj->si", whiteners, means), np.log(whiteners.diagonal(0, 1, 2))
    parameters = (whiteners, offsets, logs.sum(1)) if components is FULL else (offsets, logs)

    @jax.jit
    def log_densities(family):
        coordinates = family.coordinates()
        return (
            coordinates.coefficients(coordinates.position(parameters)) @ coordinates.statistics(y).T
        )

    laws = [stats.multivariate_normal(m, x @ x.T) for m, x in zip(means, roots, strict=True)]
    np.testing.assert_allclose(log_densities(family), [law.logpdf(y) for law in laws], rtol=1e-9)


@pytest.mark.parametrize(
    ("components", "platform"),
    [slow(FULL, platforms.CPU), slow(DIAGONAL, platforms.ACCELERATOR)],
)
def test_forces_are_the_slopes_and_a_path_is_retraced(components, platform):
    # Whole numbers, so that rounding has a large part in the forces.
    problem, position = settled(np.round(skewed(60, 3)), components(), crm.PitmanYor(1, 0.3))

    @jax.jit
    def measure(problem, position):
        target = with_atoms(jax.random.split(KEY), problem, position, 16)[1]
        start, still = target.start, jax.tree.map(jnp.zeros_like, target.start)
        flat, shaped = ravel_pytree(still)

        def height(x):
            return sum(map(jnp.sum, target.log_terms(target.drifted(start, shaped(x), 1.0))))

        steps = 1e-5 * jnp.eye(len(flat))
        heights = jax.lax.map(height, jnp.vstack([steps, -steps])).reshape(2, -1)
        slopes = shaped((heights[0] - heights[1]) / 2e-5)
        path = functools.partial(hamiltonian_path, target.forces, target.drifted)
        noise = MovingAtoms(*(jax.random.normal(KEY, x.shape) for x in start))
        end, last = path((start, only(target.moving, noise)), 0.3, STEPS)
        back = path((end, jax.tree.map(jnp.negative, last)), 0.3, STEPS)[0]
        return [only(target.moving, x) for x in (slopes, target.forces(start), start, end, back)]

    with platforms.assumed(platform):
        slopes, forces, start, end, back = measure(problem, jax.tree.map(lambda x: x[0], position))
    for part in range(2):
        assert np.abs(slopes[part]).max() > 0.5 and np.abs(end[part] - start[part]).max() > 0.5
        np.testing.assert_allclose(forces[part], slopes[part], atol=0.02)  # 0.3% of 60 points
        np.testing.assert_allclose(back[part], start[part], atol=1e-4)


@pytest.mark.parametrize(
    ("components", "discount", "bits"),
    [
        slow(FULL, 0.25, 32),
        extra(FULL, 0.0, 64),
        extra(DIAGONAL, 0.0, 32),
        extra(DIAGONAL, 0.25, 64),
    ],
    indirect=["bits"],
)
def test_a_step_keeps_the_joint_law_of_the_prior_and_its_data(components, discount, bits):
    rng, count, n, size, slots = np.random.default_rng(0), 10_000, 12, 2, 20
    mean, strength, df = np.array([0.5, -1.0]), 0.4, 5.0
    typical = np.array([[1, 0.6], [0.6, 2]]) if components is FULL else np.array([1.0, 2])
    shared = (np.array([x] * count) for x in (mean, strength, df, typical))
    labels = prior.restaurant(rng, count, n, 0.7, discount)
    y = prior.gaussian_data(rng, prior.Shared(*shared), labels)
    given = components(mean, strength, df, df * typical)
    problem = problem_of(y[0], crm.PitmanYor(0.7, discount), given, False)[0]
    plain = Units(np.zeros((3, size)), np.ones(size), np.arange(size))
    family = dataclasses.replace(problem.family, units=plain, mean=mean, scale=df * typical)

    def summary(chain, labels):
        maps, active = family._maps(chain.parameters), chain.weights.active
        logs, rows = chain.weights.logs, maps.reshape(slots, size, -1)
        log_roots = jnp.log(jnp.diagonal(maps[..., 1:], axis1=2, axis2=3)).reshape(slots, size)
        own = jnp.column_stack([logs, jnp.exp(logs), log_roots, rows[..., 0] ** 2, rows[:, 1, 1]])
        together = labels[:, None] == labels
        means = jnp.sum(jnp.where(active[:, None], own, 0), 0) / jnp.maximum(active.sum(), 1)
        return jnp.hstack([means, (1 / together.sum(0)).sum(), together.mean()])

    def change(given):
        keys, y, labels = given
        own = dataclasses.replace(problem, family=family, y=y, log_predictive=None)
        before, target = with_atoms(keys, own, Position(labels, jnp.zeros(1)), slots)
        after = moved_atoms(keys[2], before, target)
        return summary(after, relabel(keys[3], own, after)[0]) - summary(before, labels)

    given = jax.random.split(KEY, (count, 4)), y, labels
    changes = np.asarray(jax.jit(lambda x: jax.lax.map(change, x))(given))
    assert np.mean(changes[:, 0] != 0) > 0.5
    # 5% in a weight or in a width is 0.05 in its log.
    assert np.all(changes[:, [0, 2, 3]].std(0) / np.sqrt(count) < 0.05 / 4.5)
    assert_mean(changes, 0)


def with_gaps(y):
    return np.where(np.random.default_rng(1).random(y.shape) < [0.2, 0], np.nan, y)


@single_precision
@pytest.mark.parametrize(
    ("y", "process"),
    [
        slow(np.vstack([skewed(1500, 2), [[99_999, 1]]]), None, id="a stray value"),
        extra(
            with_gaps(skewed(1500, 2)),
            crm.Hyperprior(crm.PitmanYor, concentration=dist.Gamma(1.0, 2.0)),
            id="gaps and a hyperprior",
        ),
    ],
)
def test_most_steps_are_taken(y, process, bits):
    chains = Chains(KEY, *settled(y, process=process, chains=2), 16)
    kept = run.GibbsRun(chains, 300, 10, 0.01).finish(Watch())
    assert helps(chains.problem, kept.watched)
    for _ in range(30):
        chains.take(HAMILTONIAN)
    assert np.mean(chains.rates[HAMILTONIAN]) > 0.5


def test_which_fits_take_such_steps():
    y, restless = skewed(1100, 2), np.arange(24).reshape(2, 3, 4)
    assert helps(problem_of(y, None, None, None)[0], restless)
    assert not helps(problem_of(y, None, None, None)[0], 0 * restless)
    for given in (
        (y[:1000], None, None),
        (y, crm.BetaProcess(1, 2), None),
        (y.round(), None, mixtures.Poisson()),
    ):
        assert not helps(problem_of(*given, None)[0], restless)


@pytest.mark.slow
@single_precision
def test_chains_that_disagree_add_steps_until_they_agree(bits, monkeypatch, tmp_path):
    monkeypatch.setattr(run, "QUICK", 0)  # as for a table that is far larger
    y = skewed(3000, 2)
    fit = mixtures.fit(KEY, y, progress=False)
    exact = stats.gamma.logpdf(y, 2).sum(1)
    assert fit._draws.kept.extra_moves and abs(np.mean(fit.log_density(y) - exact)) < 0.02
    fit.save(tmp_path / "fit")
    assert mixtures.load(tmp_path / "fit").resume(KEY, 10, progress=False)._draws.kept.extra_moves


@pytest.mark.slow
@single_precision
def test_they_go_on_only_while_there_is_hope(bits, monkeypatch):
    monkeypatch.setattr(run, "QUICK", 0)
    ends = {1.04: (0, 1, "converged"), 2.0: (1, 1, "work"), 1.2: (1, 32, "work")}
    for r_hat, end in ends.items():
        chains = Chains(KEY, *settled(skewed(1500, 2)), 32)
        kept = run.GibbsRun(chains, 200, 20, 1.0, r_hat=lambda _, x=r_hat: x).finish(Watch())
        assert (len(kept.extra_moves), kept.stride, kept.stopped) == end


@pytest.mark.exhaustive
@single_precision
def test_chains_agree_on_thousands_of_cells(bits):
    fit = mixtures.fit(KEY, read_table("gvhd")[0], progress=False)
    assert fit.stopped == "converged" and "of Hamiltonian steps" in str(fit)
