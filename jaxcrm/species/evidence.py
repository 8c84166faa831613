"""One candidate's posterior and evidence, by importance sampling over its few parameters.

The mass is integrated out exactly, and the bends of `classes.py` by Laplace's approximation.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from .candidates import Candidate
from .classes import BENDS, Classes

# The proposal is Student's, with these degrees of freedom. It is fitted again to each batch, under
# as high a power of the likelihood as leaves this many effective draws.
FREEDOM, BATCH, ENOUGH, MOST_ROUNDS = 6, 192, 15, 25
# The last proposal gives this many batches, and so many draws are taken from them.
LAST_BATCHES, DRAWS = 3, 1000


class Fitted(NamedTuple):
    """One candidate, fitted. `misfit` is the least deviance, with its bends' cost. `densities` are
    draws of θν(θ). The rest are posterior medians."""

    log_evidence: float
    misfit: float
    densities: np.ndarray
    log_mass: float
    parameters: dict[str, Any]


class _Batch(NamedTuple):
    z: np.ndarray
    log_ratio: np.ndarray  # of the prior to the proposal
    log_likelihood: np.ndarray
    deviance: np.ndarray
    densities: np.ndarray
    bends: np.ndarray
    precision: np.ndarray
    log_masses: np.ndarray
    parameters: dict[str, np.ndarray]


def _batch(
    rng: np.random.Generator,
    candidate: Candidate,
    classes: Classes,
    proposal: tuple[np.ndarray, np.ndarray],
    passes: int,
) -> _Batch:
    (mean, root), size = proposal, candidate.size
    noise = rng.normal(size=(BATCH, size)) / np.sqrt(rng.chisquare(FREEDOM, (BATCH, 1)) / FREEDOM)
    z, power = mean + noise @ root.T, (FREEDOM + size) / 2
    log_proposal = gammaln(power) - gammaln(FREEDOM / 2) - size / 2 * math.log(FREEDOM / 2)
    log_proposal -= power * np.log1p(np.sum(noise**2, 1) / FREEDOM) + np.log(np.diag(root)).sum()
    shapes, log_prior, log_masses, parameters = jax.device_get(candidate.shapes(z))
    with np.errstate(all="ignore"):
        log_heights = classes.log_heights(shapes)
        densities = np.exp(shapes + log_heights[:, None])
        log_masses = log_masses + log_heights
    valid = np.isfinite(densities).all(1) & np.isfinite(log_prior)
    densities[~valid] = 1
    bends, precision = classes.best_bends(densities, passes)
    deviance = np.where(valid, classes.deviance(densities, bends), np.inf)
    log_ratio = np.where(valid, log_prior - np.sum(z**2, 1) / 2 - log_proposal, -np.inf)
    log_likelihood = -(deviance + np.linalg.slogdet(precision)[1]) / 2
    return _Batch(
        z, log_ratio, log_likelihood, deviance, densities, bends, precision, log_masses, parameters
    )


def fit_candidate(rng: np.random.Generator, candidate: Candidate, classes: Classes) -> Fitted:
    proposal = np.zeros(candidate.size), np.eye(candidate.size)
    for _ in range(MOST_ROUNDS):
        batch = _batch(rng, candidate, classes, proposal, 1)
        if np.sum(np.isfinite(batch.deviance)) < 2 * ENOUGH:
            raise ArithmeticError(
                f"The density of {candidate.name} is not defined at most values near its "
                "parameters. Pass it as a Hyperprior, with priors that keep them in range."
            )
        for power in 0.6 ** np.arange(80):
            weights = softmax(batch.log_ratio + power * batch.log_likelihood)
            if weights @ weights < 1 / ENOUGH:
                break
        gaps = batch.z - (mean := weights @ batch.z)
        proposal = (
            mean,
            np.linalg.cholesky(1.2 * (gaps.T * weights) @ gaps + 1e-12 * np.eye(len(mean))),
        )
        if power == 1:
            break
    batches = [_batch(rng, candidate, classes, proposal, 2) for _ in range(LAST_BATCHES)]
    last = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    logs = last.log_ratio + last.log_likelihood
    chosen = rng.permutation(evenly_by_weight(softmax(logs), DRAWS))
    noise = rng.normal(size=(DRAWS, BENDS.shape[1], 1))
    bends = (
        last.bends[chosen]
        + np.linalg.solve(np.linalg.cholesky(last.precision).mT[chosen], noise)[..., 0]
    )
    densities = last.densities[chosen] * np.exp(bends @ BENDS.T)
    masses = rng.gamma(classes.species.sum(), size=DRAWS) / (densities @ classes.chances.sum(0))
    log_evidence = float(logsumexp(logs) - math.log(len(logs)))
    log_mass = float(np.median(np.log(masses) + last.log_masses[chosen]))
    medians = {name: np.median(x[chosen], axis=0).tolist() for name, x in last.parameters.items()}
    return Fitted(
        log_evidence, float(last.deviance.min()), masses[:, None] * densities, log_mass, medians
    )


def evenly_by_weight(weights: np.ndarray, count: int) -> np.ndarray:
    """Indices, each about as often as its weight says."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
