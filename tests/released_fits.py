"""Fits, states and posteriors whose pickles, made with version 0.2, are in `data/fits.pickle.gz`.

Each is stored beside the answers that it gave then.
"""

import gzip
import pickle
import sys
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxcrm as crm
from jaxcrm import mixtures

from .mixtures.test_sampler import FAMILIES, PLANE, hyper
from .partitions import LINE


def model(y):
    log_w = numpyro.sample("log_w", dist.Normal().expand([3]).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(LINE[::2], 2))
    numpyro.sample("y", law, obs=y)


def problems():
    """Data, a process and components. Most leave something to that version's defaults."""
    process, constant = crm.PitmanYor(1, 0.25), np.column_stack([PLANE, np.full(6, 7.0)])
    return {
        "line": (LINE, process, mixtures.Gaussian()),
        "plane": (constant, hyper(crm.GammaProcess, "mass", rate=1), mixtures.Gaussian()),
        "diagonal": (PLANE, process, mixtures.DiagonalGaussian()),
        "counts": (FAMILIES["count pairs"][1], crm.BetaProcess(1.5, 1), mixtures.Poisson()),
        "words": (FAMILIES["words"][1], process, mixtures.Multinomial()),
        "categories": (FAMILIES["categories"][1], process, mixtures.Multinomial(1.0, (2, 3))),
        "custom": (FAMILIES["custom"][1], process, FAMILIES["custom"][0]),
    }


def objects():
    key, fits, states = jax.random.key(0), {}, {}
    for name, given in problems().items():
        fit = mixtures.fit(key, *given, draws=10, chains=2, level=16, tolerance=0.5, progress=False)
        fits[name] = fit, given, fit.density(given[0])
        state = mixtures.sweep(key, mixtures.start(key, *given, level=8))
        states[name] = state, jax.device_get((state.parameters, state.log_weights))
    draws = {"log_w": np.random.default_rng(0).normal(size=(2, 10, 3))}
    summary = mixtures.summarize(draws, LINE, model=model)
    posteriors = [
        crm.posterior(crm.PitmanYor(1, 0.25), crm.Categorical(), [5, 2, 1]),
        crm.posterior(crm.GammaProcess(1, 2, 0.25), crm.Poisson(), [5, 2, 1], 10),
        crm.posterior(crm.BetaProcess(1.5, 2), crm.Bernoulli(), [5, 2, 1], 10),
    ]
    return {
        "fits": fits,
        "states": states,
        "summary": (summary, summary.density(LINE)),
        "posteriors": [(own, float(own.expected_new(10))) for own in posteriors],
    }


if __name__ == "__main__":
    from tests.released_fits import objects  # pickled functions need an importable module

    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore"), gzip.open(sys.argv[1], "wb") as file:
        pickle.dump(objects(), file)
