"""The chains on what a row has, against enumeration, and their chances against the truth."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks.presence import by_range, catalogue_of, lone_samples
from jaxcrm import factors
from jaxcrm.factors.gamma.chains import PresenceChains
from jaxcrm.factors.gamma.kernel import SharePrior
from jaxcrm.factors.gamma.pooling import Pools

from ..support import KEY, Z, assert_posterior_mean, extra, single_precision, slow

PROFILES = np.array([[0.4, 0.3, 0.2, 0.1], [0.25, 0.25, 0.25, 0.25], [0.05, 0.15, 0.3, 0.5]])
PRIOR = SharePrior(
    np.array([0.5, -1, -0.3]), np.array([-0.5, -1.5, -2]), np.array([1, 0.7, 1.3]), 0.8
)


def enumerated(log_likelihood):
    """Each factor's chance of presence and its mean share, by a grid over each set of factors."""
    logs, results = [], []
    for has in map(np.array, list(itertools.product([False, True], repeat=3))[1:]):
        axes = np.meshgrid(*[np.arange(-9, 4, 0.125)] * has.sum())
        grid = np.stack(axes, -1).reshape(-1, has.sum())
        covariance = np.diag(PRIOR.spread[has] ** 2) + PRIOR.size**2
        prior = stats.multivariate_normal.logpdf(grid, PRIOR.centre[has], covariance)
        joint = prior + log_likelihood(np.exp(grid) @ PROFILES[has])
        logs.append(special.logsumexp(joint) + np.sum(PRIOR.log_odds[has] + np.log(0.125)))
        means = np.zeros(3)
        means[has] = special.softmax(joint) @ np.exp(grid)
        results.append([*has, *means])
    return special.softmax(logs) @ np.array(results)


@pytest.mark.parametrize(
    ("law", "bits"),
    [slow("counts", 32), extra("counts", 64), extra("binary", 32), extra("binary", 64)],
    indirect=["bits"],
)
def test_a_chain_has_the_exact_posterior_of_its_row(law, bits):
    if law == "counts":
        cells, y, depth = factors.Counts(), np.array([26, 22, 17, 15]), 80
        exact = enumerated(lambda x: stats.nbinom.logpmf(y, 50, 50 / (50 + depth * x)).sum(1))
    else:
        cells, y, depth = factors.Binary(), np.array([1, 1, 0, 1]), 5
        exact = enumerated(lambda x: np.where(y, np.log(-np.expm1(-depth * x)), -depth * x).sum(1))
    pools, rng = Pools.of(PROFILES, np.full(4, 0.02), 4), np.random.default_rng(0)
    chains = PresenceChains(cells, pools, 1.0 * y[None], np.full((1, 1), depth), PRIOR)
    shares = np.concatenate([chains.round(rng, PRIOR)[:, 0] for _ in range(3000)])[100:]
    assert_posterior_mean(np.hstack([shares > 0, shares]), exact, 0.008)


@pytest.mark.parametrize(("size", "samples"), [slow(16, 20), extra(86, 60)])
@single_precision
def test_a_lone_shallow_sample_has_calibrated_chances(size, samples, bits):
    chances, usage, _ = lone_samples(catalogue_of(np.random.default_rng(0), size), samples, 100)
    # Entries that a fit does not list count as 0, so the lowest range says too little.
    (_, _, missed), *ranges = by_range(chances, usage > 0)
    assert missed < 0.05 and len(ranges) == 5
    for count, chance, share in ranges:
        assert abs(share - chance) < Z * np.sqrt(chance * (1 - chance) / count) + 1 / count


@pytest.mark.slow
@single_precision
def test_the_error_of_a_catalogue_is_not_mended_by_entries_that_no_row_has(bits):
    rng = np.random.default_rng(0)
    known = pd.DataFrame(catalogue_of(rng, 24)).rename(index="entry {}".format)
    true = known.iloc[[5, 15, 22]] * rng.lognormal(0, 0.2, (3, 96))
    y = rng.poisson(10_000 * rng.dirichlet(np.full(3, 3.0), 60) @ true.to_numpy())
    usage = factors.fit(KEY, y, known=known, discover=False, progress=False).usage()
    assert np.median(np.sum(usage > 0, axis=1)) == 3
