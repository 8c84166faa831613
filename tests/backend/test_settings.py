"""JAX's stricter settings and other generators change no result."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxcrm as crm
from jaxcrm.distributions import (
    CRMReparam,
    DirichletProcess,
    LikelihoodProcess,
    TruncatedCRM,
    TruncatedNCRM,
)

from .. import oracles
from ..support import KEY, assert_mean, cases, extra

POISSON, CATEGORICAL = crm.Poisson(), crm.Categorical()


def gamma(mass=1.0):
    return crm.GammaProcess(mass, 2, 0.2)


def density_and_gradient(law):
    def potential(z, a):
        transform = dist.biject_to(law(a).support)
        value = transform(z)
        return jnp.sum(law(a).log_prob(value) + transform.log_abs_det_jacobian(z, value))

    z = dist.biject_to(law(1.0).support).inv(law(1.0).sample(jax.random.key(0), (2,)))
    return jax.jit(jax.value_and_grad(potential, (0, 1)))(z, 1.0)


def latent(key):
    def model():
        with numpyro.handlers.reparam(config={"w": CRMReparam()}), numpyro.plate("rows", 2):
            return numpyro.sample("w", TruncatedNCRM(crm.Rejection(gamma()), 4))

    return numpyro.handlers.seed(model, key)()


def rows(key):
    law = LikelihoodProcess(POISSON, np.log([0.5, 0.2]))
    return (
        law.log_prob(law.sample(key, (3,))),
        law.mean,
        POISSON.log_prob(np.ones((2, 1), int), np.zeros(3)),
    )


CALLS = {
    "sample": lambda key: crm.sample(key, crm.PowerLaw(gamma()), 30, 3000).normalize().weights,
    "gradient": lambda key: jax.grad(lambda a: crm.sample(key, gamma(a), 5).weights.sum())(1.0),
    "bound": lambda _: jax.value_and_grad(lambda a: crm.bound(gamma(a), POISSON, 5, 9))(1.0),
    "level": lambda _: crm.choose_level(gamma(), CATEGORICAL, 5, 0.1),
    "custom": lambda _: oracles.make("custom", 1.5, 2.0, 0.4).tail([0.1, 1.0]),
    "progress": lambda key: crm.estimate_bound(
        key, crm.SizeBiased(gamma()), POISSON, 5, 9, draws=1e5, progress=True
    ),
    "race": lambda key: crm.miss_probability(key, gamma(), CATEGORICAL, 5, 9, draws=2000),
    "tune": lambda _: crm.tune(crm.DecoupledBondesson(crm.GammaProcess(1, 2)), POISSON, 9, 0.1)[1:],
    "hyperprior": lambda _: DirichletProcess.from_tolerance(dist.Gamma(2.0, 4.0), 20, 0.1).level,
    "sticks": lambda _: density_and_gradient(lambda a: DirichletProcess(a, 4, sticks=True)),
    "ranked": lambda _: density_and_gradient(lambda a: TruncatedCRM(crm.InverseLevy(gamma(a)), 4)),
    "shares": lambda _: density_and_gradient(
        lambda a: TruncatedNCRM(crm.Exchangeable(gamma(a)), 4)
    ),
    "latent": latent,
    "rows": rows,
}


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_key_reuse(True),
    ):
        yield


@pytest.mark.parametrize(
    "name", cases(list(CALLS), ["progress", "rows"], ["bound", "sticks", "gradient"])
)
def test_strict_settings(name):
    with strict():
        found = CALLS[name](jax.random.key(0))
    jax.tree.map(np.testing.assert_allclose, found, CALLS[name](jax.random.key(0)))


@pytest.mark.parametrize("generator", ["rbg", extra("unsafe_rbg")])
def test_poisson_counts_from_another_generator(generator):
    key, atoms = jax.random.key(0, impl=generator), crm.sample(KEY, crm.StableProcess(1, 0.5), 3)
    assert_mean(crm.sample_traits(key, atoms, POISSON, 100_000), atoms.weights)


@pytest.mark.exhaustive
def test_a_normalized_estimate_from_another_generator():
    own, key = crm.DecoupledBondesson(crm.GammaProcess(1, 2)), jax.random.key(0, impl="rbg")
    value, stderr = crm.estimate_bound(key, own, CATEGORICAL, 1, 5, draws=50_000)
    assert abs(value - crm.bound(own, CATEGORICAL, 1, 5)) < 4.5 * stderr < 0.05 * value


@pytest.mark.parametrize("likelihood", [POISSON, CATEGORICAL, crm.Bernoulli()], ids=repr)
def test_a_likelihood_compiles_its_sampler_once(likelihood, caplog):
    keys, log_weights = list(jax.random.split(KEY)), np.log([0.5, 0.2])
    likelihood.sample(keys[0], log_weights)
    with jax.log_compiles():
        likelihood.sample(keys[1], 2 * log_weights)
    assert "Compiling" not in caplog.text
