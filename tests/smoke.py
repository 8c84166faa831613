"""One call of each kind, against a known answer. `make test-newest` runs it on the newest JAX, with
none of the extras installed."""

import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import jaxcrm as crm
from jaxcrm import demo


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

    groups = np.repeat([0, 1], [40, 20])
    fit = crm.mixtures.fit(key, np.random.default_rng(0).normal(20 * groups), progress=False)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit"))
        np.testing.assert_array_equal(crm.mixtures.load(path).partition(), groups)
    counts = np.random.default_rng(0).poisson(50 * np.kron(np.eye(2), np.ones((20, 5))))
    assert len(crm.factors.fit(key, counts, level=4, progress=False).factors) == 2
    assert 225 < crm.species.fit(demo.trees()).expected(2 * demo.trees().sum()) < 250
    print(f"The smoke test passed on JAX {jax.__version__}.")


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    main()
