"""What `jaxcrm demo` runs and prints."""

import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist

from .. import mixtures
from ..backend.effort import one_off
from ..distributions import CRMReparam, TruncatedNCRM
from ..inference.diagnostics import Unconverged, diagnose
from ..processes.gamma import GammaProcess
from ..representations.compensated import Compensated
from . import galaxies
from .mixture import LANDMARKS
from .sampling import run_nuts

CREDIT = "Postman, Huchra and Geller 1986; Roeder 1990"
PROCESS = GammaProcess(mass=1.0, rate=1.0, discount=0.25)
TOLERANCE = 0.01
CHAINS = 2


def model(prior: dist.Distribution, y: np.ndarray) -> None:
    log_w = numpyro.sample("log_w", prior)
    mu = numpyro.sample("mu", dist.Normal(20, 5).expand(log_w.shape).to_event(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, sigma))
    numpyro.sample("y", mixture, obs=y)


def run(seed: int, draws: int) -> mixtures.Fit:
    """Choose the level, fit the mixture and print a report."""
    y = galaxies()
    prior = TruncatedNCRM.from_tolerance(Compensated(PROCESS), len(y), TOLERANCE)
    print(f"Data: {len(y)} galaxy velocities ({CREDIT})")
    print(f"Prior: normalized {PROCESS!r}, with compensated weights")
    with one_off():  # it then shares the program of the search
        error = float(prior.truncation_error(len(y)))
    print(
        f"Level: {prior.level} atoms, with an error bound of {error:.5f} <= {TOLERANCE}", flush=True
    )

    latent = numpyro.handlers.reparam(lambda: model(prior, y), {"log_w": CRMReparam()})
    samples, divergences = run_nuts(seed, latent, CHAINS, draws // 2, draws)
    with warnings.catch_warnings():  # the report has the warning too
        warnings.simplefilter("ignore", Unconverged)
        fit = mixtures.summarize(samples, prior, y, model=model)
    print(f"\n{fit}\n\n{'velocity':<8} {'density':>8} {'ESS':>6} {'R-hat':>6}")
    for at, heights in zip(LANDMARKS, np.moveaxis(fit.density(LANDMARKS), -1, 0), strict=True):
        size, r_hat = diagnose(heights)
        print(f"{at:<8} {heights.mean():>8.4f} {size:>6.0f} {r_hat:>6.3f}")
    print(f"\nDivergences: {divergences}")
    return fit
