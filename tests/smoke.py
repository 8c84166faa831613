"""One call of each kind, against a known answer. `make test-newest` runs it on the newest JAX, with
none of the extras installed. It covers each feature that uses an unstable name."""

import os
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS

import jaxcrm as crm
from jaxcrm import demo
from jaxcrm.backend import unstable
from jaxcrm.backend.cache import kept_programs


def by_slot_gibbs(model):
    kernel = crm.distributions.SlotGibbs(NUTS(model))
    mcmc = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()


def main():
    key, process = jax.random.key(0), crm.GammaProcess(2, 1)
    totals = crm.sample(key, process, 60, shape=10_000).weights.sum(-1)
    np.testing.assert_allclose(totals.mean(), 2, rtol=0.03)
    np.testing.assert_allclose(crm.bound(process, crm.Poisson(), 9, 0), 2 * np.log(10), rtol=1e-3)
    estimate = crm.estimate_bound(key, process, crm.Poisson(), 9, 10, draws=10_000)
    assert abs(estimate.value - crm.bound(process, crm.Poisson(), 9, 10)) < 5 * estimate.stderr

    def model():
        numpyro.sample("log_w", crm.distributions.TruncatedCRM(crm.Exchangeable(process), 20))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(key)
    np.testing.assert_allclose(np.exp(mcmc.get_samples()["log_w"]).sum(-1).mean(), 2, rtol=0.2)

    def counted(level):
        log_w = numpyro.sample("log_w", crm.distributions.TruncatedCRM(process, level))
        numpyro.sample("y", numpyro.distributions.Poisson(jax.numpy.exp(log_w).sum()), obs=4)

    draws = crm.inference.infer(key, counted, level=20, chains=2, progress=False).get_samples()
    np.testing.assert_allclose(np.exp(draws["log_w"]).sum(-1).mean(), 3, rtol=0.1)

    def features():
        log_w = numpyro.sample("log_w", crm.distributions.TruncatedCRM(crm.BetaProcess(1, 1), 3))
        with numpyro.plate("rows", 4):
            z = numpyro.sample("z", crm.distributions.LikelihoodProcess(crm.Bernoulli(), log_w))
            numpyro.sample("y", dist.Normal(z.sum(-1), 0.1), obs=np.arange(4.0))

    np.testing.assert_array_equal(by_slot_gibbs(features)["z"][-1].sum(-1), np.arange(4))

    def mixture():
        log_w = numpyro.sample("log_w", crm.distributions.DirichletProcess(1.0, 5))
        mu = numpyro.sample("mu", dist.Normal(0, 9).expand([5]).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 1))
        numpyro.sample("y", law, obs=np.repeat([-9.0, 9.0], [60, 20]))

    draws = by_slot_gibbs(mixture)
    shares = np.sum(np.exp(draws["log_w"]) * (draws["mu"] < 0), axis=-1)
    np.testing.assert_allclose(shares.mean(), 0.75, atol=0.03)

    def stacked():
        def step(carry, a):
            return carry, numpyro.sample("x", crm.distributions.DirichletProcess(a, 3, sticks=True))

        scan(step, 0.0, np.array([1.0, 2.0]))

    site = numpyro.handlers.trace(numpyro.handlers.seed(stacked, 0)).get_trace()["x"]
    assert site["fn"].batch_shape == (2,)
    rounds = crm.DecoupledBondesson(process)
    totals = crm.sample(key, rounds, 60, shape=10_000).weights.sum(-1)
    np.testing.assert_allclose(totals.mean(), 2, rtol=0.03)
    mesh = jax.make_mesh((1,), ("draws",))
    shared = crm.estimate_bound(key, process, crm.Poisson(), 9, 10, draws=10_000, mesh=mesh)
    np.testing.assert_allclose(shared, estimate, rtol=1e-4)
    np.testing.assert_array_equal(unstable.gather_from_hosts(np.arange(2), tiled=True), [0, 1])
    slope = jax.grad(lambda mass: crm.bound(crm.GammaProcess(mass, 1), crm.Poisson(), 9, 0))(2.0)
    np.testing.assert_allclose(slope, np.log(10), rtol=1e-3)

    groups = np.repeat([0, 1], [40, 20])
    fit = crm.mixtures.fit(key, np.random.default_rng(0).normal(20 * groups), progress=False)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit"))
        np.testing.assert_array_equal(crm.mixtures.load(path).partition(), groups)
    counts = np.random.default_rng(0).poisson(50 * np.kron(np.eye(2), np.ones((20, 5))))
    assert len(crm.factors.fit(key, counts, level=4, progress=False).factors) == 2
    assert 225 < crm.species.fit(demo.trees()).expected(2 * demo.trees().sum()) < 250
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(HOME=folder, XDG_CACHE_HOME=folder)
        with kept_programs():
            crm.expected_cost(process, 7)
        assert any(Path(folder).rglob("*-cache.sha256"))
    print(f"The smoke test passed on JAX {jax.__version__}.")


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    main()
