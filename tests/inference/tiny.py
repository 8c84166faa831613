"""Tiny models, with draws of their truncated posteriors and true distances by direct simulation.

NumPy draws the kept variables from the prior, and many continuations of each. The two likelihoods
then weigh the same draws, which gives both posteriors of the kept variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import jaxcrm as crm
from jaxcrm.distributions import LikelihoodProcess, TruncatedCRM

DRAWS, CONTINUATIONS = 3000, 100
POINTS = np.array([-2.0, -0.5, 0.7, 2.2])


class Simulation(NamedTuple):
    sites: dict
    short: np.ndarray  # each draw's likelihood
    long: np.ndarray

    def distance(self):
        return np.abs(self.short / self.short.sum() - self.long / self.long.sum()).sum() / 2

    def draws(self, seed=0, size=2000):
        chosen = np.random.default_rng(seed).choice(DRAWS, size, p=self.short / self.short.sum())
        return {name: x[chosen] for name, x in self.sites.items()}


def arrivals(rng, level, later):
    """Those that are kept, with the last one last, and the later ones of each continuation."""
    last = rng.gamma(level, size=(DRAWS, 1, 1))
    kept = np.concatenate([last * rng.random((DRAWS, 1, level - 1)), last], axis=-1)
    return kept, last + rng.exponential(size=(DRAWS, CONTINUATIONS, later)).cumsum(-1)


def gamma_weights(times):
    """Of the gamma process whose mass and rate are 1."""
    logs = np.linspace(4, -200, 20_000)
    return np.exp(np.interp(times, special.exp1(np.exp(logs)), logs))


def mixture(prior, labels=False):
    def model(y, level):
        log_w = numpyro.sample("log_w", prior(level))
        mu = numpyro.sample("mu", dist.Normal(0, 2).expand([level]).to_event(1))
        with numpyro.plate("points", len(y)):
            if labels:
                z = numpyro.sample("z", dist.Categorical(logits=log_w))
                numpyro.sample("y", dist.Normal(mu[z], 1), obs=y)
            else:
                law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, 1))
                numpyro.sample("y", law, obs=y)

    return model


def _mixed(rng, used, kept, later, latents):
    """`used` are the short model's weights, and `kept` the same atoms' in the long one."""
    mu, more = rng.normal(0, 2, used.shape), rng.normal(0, 2, later.shape)

    def heights(weights, mu):
        return np.stack([np.sum(weights * np.exp(-((y - mu) ** 2) / 2), -1) for y in POINTS])

    used = used / used.sum(-1, keepdims=True)
    whole = (heights(kept, mu) + heights(later, more)) / (kept.sum(-1) + later.sum(-1))
    sites = {"log_w": np.log(used[:, 0]), "mu": mu[:, 0], **latents}
    return Simulation(sites, heights(used, mu).prod(0)[:, 0], whole.prod(0).mean(-1))


def largest_weights(level):
    """The normalized gamma process of concentration 1, with the latents of `Exchangeable` too."""
    rng = np.random.default_rng(0)
    kept, later = arrivals(rng, level, 12)
    latents = {
        "log_w_last": np.log(kept[:, 0, -1] / level) * level**0.5,
        "log_w_arrivals": special.logit(kept[:, 0, :-1] / kept[:, 0, -1:]) + 3,
    }
    return _mixed(rng, gamma_weights(kept), gamma_weights(kept), gamma_weights(later), latents)


def compensated_weights(level):
    rng = np.random.default_rng(0)
    times, later = arrivals(rng, level + 1, 12)
    kept, next_one = gamma_weights(times[..., :-1]), np.tile(times[..., -1:], (CONTINUATIONS, 1))
    dropped = -np.expm1(-kept.min(-1, keepdims=True))
    low, high = np.zeros_like(dropped), np.full_like(dropped, 10)
    for _ in range(50):
        c = (low + high) / 2
        enough = np.sum(np.hypot(kept, c) - kept, -1, keepdims=True) > dropped
        low, high = np.where(enough, low, c), np.where(enough, c, high)
    latents = {
        "log_w_last": np.log(times[:, 0, -1] / (level + 1)) * (level + 1) ** 0.5,
        "log_w_arrivals": special.logit(times[:, 0, :-1] / times[:, 0, -1:]) + 3,
    }
    later = gamma_weights(np.concatenate([next_one, later], -1))
    return _mixed(rng, np.hypot(kept, c), kept, later, latents)


def sticks(level):
    rng = np.random.default_rng(0)

    def broken(fractions):
        return fractions * np.cumprod(1 - fractions, -1) / (1 - fractions)

    first = broken(rng.beta(1, 1, (DRAWS, 1, level - 1)))
    rest = 1 - first.sum(-1, keepdims=True)
    pieces = rest * broken(rng.beta(1, 1, (DRAWS, CONTINUATIONS, 16)))
    used = np.concatenate([first, rest], -1)
    kept = np.concatenate([np.tile(first, (CONTINUATIONS, 1)), pieces[..., :1]], -1)
    return _mixed(rng, used, kept, pieces[..., 1:], {})


def two_totals(level):
    """A count whose mean is the sum of two measures' totals. One has a latent mass, and a tail so
    slow that three times the level holds under half of what was dropped."""
    mass = numpyro.sample("mass", dist.Gamma(4.0, 16.0))
    slow = numpyro.sample("slow", TruncatedCRM(crm.StableProcess(mass, 0.75), level))
    quick = numpyro.sample("quick", TruncatedCRM(crm.GammaProcess(1, 1), level))
    numpyro.sample("count", dist.Poisson(jnp.exp(slow).sum() + jnp.exp(quick).sum()), obs=2)


def two_totals_simulated(level):
    rng = np.random.default_rng(0)
    mass, (kept, later) = rng.gamma(4, 1 / 16, DRAWS), arrivals(rng, level, 40)
    scale = (mass[:, None, None] / special.gamma(0.25)) ** (4 / 3)
    slow, quick = scale * kept ** (-4 / 3), [gamma_weights(x) for x in arrivals(rng, level, 12)]
    far = 3 * scale[..., 0] * later[..., -1] ** (-1 / 3)  # the mean of the rest
    short = slow.sum(-1) + quick[0].sum(-1)
    long = short + np.sum(scale * later ** (-4 / 3), -1) + far + quick[1].sum(-1)
    sites = {"mass": mass, "slow": np.log(slow[:, 0]), "quick": np.log(quick[0][:, 0])}
    return Simulation(sites, stats.poisson.pmf(2, short[:, 0]), stats.poisson.pmf(2, long).mean(-1))


SUMS = np.array([1.0, 2.5, 2.0])


def features(y, level):
    log_w = numpyro.sample("log_w", TruncatedCRM(crm.BetaProcess(1.5, 1), level))
    with numpyro.plate("rows", len(y)):
        z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), log_w))
        numpyro.sample("y", dist.Normal(z.sum(-1), 1), obs=y)


def features_simulated(level):
    rng = np.random.default_rng(0)
    kept, later = (np.exp(-x / 1.5) for x in arrivals(rng, level, 14))
    z = rng.random((DRAWS, len(SUMS), level)) < kept
    long = np.ones((DRAWS, CONTINUATIONS))
    for y, used in zip(SUMS, z.sum(-1).T, strict=True):
        long *= stats.norm.pdf(y - used[:, None] - np.sum(rng.random(later.shape) < later, -1))
    short = stats.norm.pdf(SUMS - z.sum(-1)).prod(-1)
    return Simulation({"log_w": np.log(kept[:, 0]), "z": z.astype(int)}, short, long.mean(-1))
