"""The sampler of a prior that the clusters learn, against enumeration and direct simulation."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.mixtures.families.base import with_fields
from jaxcrm.mixtures.families.diagonal_normal import DiagonalNormal
from jaxcrm.mixtures.families.full_normal import FullNormal
from jaxcrm.mixtures.families.units import Units
from jaxcrm.mixtures.sampler.problem import problem_of
from jaxcrm.mixtures.sampler.starts import first_position
from jaxcrm.mixtures.sampler.sweep import KEYS, Position, given_labels, relabel

from .. import hierarchies as prior
from ..partitions import Enumeration, eppf
from ..support import KEY, Z, assert_mean, assert_posterior_mean, extra, slow
from .test_sampler import Waiting

LINE = np.array([-6.1, -5.2, -5.6, 0.3, 1.4])
PLANE = np.array([[-3.0, 1], [-2.2, 0.4], [-2.8, 1.9], [0.5, 0], [1.5, 1.2]])


def gaussian(components, y, new):
    """Each case gives its components, data, new points, marginal, and shared values by name."""
    family, rows = problem_of(y, None, components, None)[0].family, y.reshape(len(y), -1)
    centre, spread, blur = family.units.centre, rows.std(0), family.blur
    if isinstance(family, FullNormal):
        shared = prior.full_prior(20, blur)
        variances = shared.typical[:, 0, 0]
    else:
        shared = prior.diagonal_prior(17, len(blur))
        variances = shared.typical[:, 0]

    def log_marginal(block):
        block = block.reshape(len(block), -1)
        rounded = np.isin(block[:, 0], rows[:, 0]).sum()  # new points are taken as they are
        logs = prior.gaussian_marginal(shared, (block - centre) / spread, rounded * blur)
        return logs - len(block) * np.log(spread).sum()

    values = {"strength": shared.strength, "df": shared.df, "width": spread[0] * variances**0.5}
    values["mean"] = centre[0] + spread[0] * shared.mean[:, 0]
    return components, y, np.array(new), log_marginal, values


def counts():
    y, u = np.array([[0, 4], [1, 6], [0, 3], [7, 1], [15, 4]]), prior.uniforms(14, 2)[..., None]
    shape = prior.log_normal_from(u[0], 1, 1.5)
    rate = shape / (prior.log_normal_from(u[1], 1, 1) * (y.sum(0) + 1) / len(y))

    def log_marginal(block):
        before = np.cumsum(block, 0) - block
        chances = [1 - 1 / (rate + 1 + i) for i in range(len(block))]
        return sum(map(stats.nbinom.logpmf, block, shape + before[:, None], chances)).sum(-1)

    return mixtures.Poisson(), y, y[[0, 4]], log_marginal, {"shape": shape, "rate": rate[:, 0]}


def _dirichlet_marginal(block, everything, concentration):
    shares = everything.sum(0) + 1
    a = concentration[:, None] * shares / shares.mean()
    orders = special.gammaln(block.sum(1) + 1).sum() - special.gammaln(block + 1).sum()
    whole = np.log(special.poch(a.sum(1), block.sum()))
    return orders + np.log(special.poch(a, block.sum(0))).sum(1) - whole


def multinomial(categories):
    y = np.array([[5, 0, 1], [3, 1, 0], [4, 0, 0], [0, 6, 2], [1, 2, 2]])
    y = np.array([[0, 0], [0, 0], [0, 1], [1, 2], [1, 2]]) if categories else y
    concentration = prior.log_normal_from(prior.uniforms(12, 1)[0], 0.5, 1.5)

    def vectors(rows):
        return [np.eye(k)[rows[:, j]] for j, k in enumerate(categories)] if categories else [rows]

    def log_marginal(block):
        pairs = zip(vectors(block), vectors(y), strict=True)
        return sum(_dirichlet_marginal(*pair, concentration) for pair in pairs)

    components = mixtures.Multinomial(categories=categories)
    return components, y, y[[0, 4]], log_marginal, {"concentration": concentration}


class LearningWaits(Waiting):
    def shared_priors(self):
        return {"rate": dist.Gamma(2.0, 1.0)}


def custom():
    y, rate = np.array([0.1, 0.2, 0.05, 3.0, 30.0]), prior.gamma_from(prior.uniforms(12, 1)[0], 2)

    def log_marginal(block):
        scales = rate[:, None] + np.cumsum(block) - block
        return stats.lomax.logpdf(block, 2.0 + np.arange(len(block)), scale=scales).sum(1)

    return LearningWaits(2.0, 1.0), y, y[[0, 3]], log_marginal, {"rate": rate}


CASES = {
    "line": lambda: gaussian(mixtures.Gaussian(), LINE, [-5.5, 1.0]),
    "plane": lambda: gaussian(mixtures.Gaussian(), PLANE, [[-2.5, 1], [1, 0.5]]),
    "diagonal": lambda: gaussian(mixtures.DiagonalGaussian(), PLANE, [[-2.5, 1], [1, 0.5]]),
    "counts": counts,
    "words": lambda: multinomial(None),
    "categories": lambda: multinomial((2, 3)),
    "custom": custom,
}
CHOSEN = {("line", 32): slow}


@pytest.mark.parametrize(
    ("name", "bits"),
    [CHOSEN.get((name, bits), extra)(name, bits) for name in CASES for bits in (32, 64)],
    indirect=["bits"],
)
def test_against_enumeration_with_the_shared_parameters_integrated(name, bits):
    components, y, new, log_marginal, values = CASES[name]()
    exact = Enumeration(y, lambda sizes: eppf(sizes, 1.0, 0), log_marginal)
    options = {"draws": 32_000, "warmup": 400, "chains": 16, "level": 16, "progress": False}
    fit = mixtures.fit(KEY, y, crm.PitmanYor(1), components, **options)
    assert_posterior_mean(fit.clusters / exact.clusters(), 1, 0.025 / Z, chains=True)
    assert_posterior_mean(fit.density(new) / exact.density(new), 1, 0.025 / Z, chains=True)
    np.testing.assert_allclose(fit.coclustering(), exact.coclustering(), atol=0.015)
    assert set(fit.learned) == set(values)
    for field, x in values.items():
        draws = fit.learned[field].reshape(*fit.clusters.shape, -1)[..., 0]
        draws, x = (draws, x) if field == "mean" else (np.log(draws), np.log(x.ravel()))
        assert_posterior_mean(draws, exact.mean_of(x), 0.025, chains=True)


class TameFull(FullNormal):
    """Its data are not rounded, and its prior's tails are light enough to simulate."""

    DIAGONAL_PRIOR = 3.0
    _blurred = False


class TameDiagonal(DiagonalNormal):
    SCALE_PRIOR = 2.0


@pytest.mark.parametrize(
    ("full", "bits"),
    [extra(True, 64), extra(True, 32), extra(False, 64), extra(False, 32)],
    indirect=["bits"],
)
def test_sweeps_keep_the_joint_law_of_the_prior_and_its_data(full, bits):
    rng, power, n, size, slots = np.random.default_rng(0), 13, 12, 3, 16
    blur, basis = np.array([0.1, 0.2, 0.4]), np.array([[1, 0, 0], [0.5, 0.7, 0], [-0.3, 0.2, 2]])
    shared = prior.full_prior(power, blur, 3.0) if full else prior.diagonal_prior(power, size, 2.0)
    labels = prior.restaurant(rng, 2**power, n, 1.0)
    y, mean, scale = prior.gaussian_data(rng, shared, labels), shared.mean, shared.typical
    if full:
        inverse = np.linalg.inv(basis)
        y, mean, scale = y @ inverse.T, mean @ inverse.T, inverse @ scale @ inverse.T
    fields = {"mean": mean, "strength": shared.strength, "scale": scale}
    fields["excess"] = shared.df - (size if full else 1)
    family = (TameFull if full else TameDiagonal)(
        units=Units(np.zeros((3, size)), np.ones(size), np.arange(size), basis if full else None),
        blur=blur if full else None,
        learned=tuple(fields),
        **{name: x[0] for name, x in fields.items()},
    )
    problem = dataclasses.replace(problem_of(y[0], crm.PitmanYor(1), None, True)[0], family=family)
    # The weights' latent variable is drawn afresh in each sweep under a Dirichlet process.
    latent = first_position(KEY, problem, 1, slots).latent[0]

    def summary(y, labels, fields):
        scale, together = fields["scale"], labels[:, None] == labels
        variances = jax.numpy.diag(scale) if full else scale
        logs = jax.numpy.log(jax.numpy.hstack([fields["strength"], fields["excess"], variances]))
        bounded = jax.numpy.tanh(y - fields["mean"])
        density = with_fields(family, fields).log_prior_predictive(y)
        return jax.numpy.hstack(
            [
                (1 / together.sum(0)).sum(),
                together.mean(),
                (together * (bounded @ bounded.T)).mean(),
                density.mean(),
                logs,
                logs**2,
                fields["mean"] ** 2,
                scale[0, 1] ** 2 / variances[:2].prod() if full else (bounded**2).mean(),
            ]
        )

    def change(given):
        key, y, labels, fields = given
        own, guides = dataclasses.replace(problem, y=y), (y > y.mean(0)).T.astype(np.uint8)

        def sweep(position, keys):
            chain = given_labels(keys, own, position, slots, guides=guides)[0]
            return chain.position._replace(labels=relabel(keys[-1], own, chain)[0]), None

        keys = jax.random.split(key, (30, KEYS))
        end = jax.lax.scan(sweep, Position(labels, latent, fields), keys)[0]
        return summary(y, end.labels, end.shared) - summary(y, labels, fields)

    given = jax.random.split(KEY, len(y)), y, labels, fields
    changes = np.asarray(jax.jit(lambda x: jax.lax.map(change, x, batch_size=32))(given))
    assert np.all(changes.std(0) > 0)
    # 5% in the strength or in a variance is 0.05 in its log.
    assert np.all(changes[:, [4, 6, 7, 8]].std(0) / np.sqrt(len(y)) < 0.05 / 3)
    assert_mean(changes, 0)
