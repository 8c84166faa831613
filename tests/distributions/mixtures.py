"""Mixtures as users write them. Each takes its data, or None for a draw of `ROWS` rows."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxcrm as crm
from jaxcrm.distributions import DirichletProcess, TruncatedCRM, TruncatedNCRM

ROWS = 30
X = np.linspace(-1, 2, ROWS)
SEEN = np.arange(ROWS) % 4 != 3
# The mean, strength, degrees of freedom and scale of `conjugate`'s prior.
BASE = (0.0, 0.25, 5.0, 2.0)


def observe(log_w, components, y, mask=True):
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=log_w), components)
    with numpyro.plate("rows", ROWS if y is None else len(y)):
        numpyro.sample("y", mixture.mask(mask), obs=y)


def conjugate_slots(level):
    mean, strength, df, scale = BASE
    with numpyro.plate("slots", level):
        sigma = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(df / 2, scale / 2)))
        return dist.Normal(numpyro.sample("mu", dist.Normal(mean, sigma / strength**0.5)), sigma)


def conjugate(y, level):
    observe(numpyro.sample("log_w", DirichletProcess(1.0, level)), conjugate_slots(level), y)


def latent_concentration(y, level):
    concentration = numpyro.sample("concentration", dist.Gamma(4.0, 4.0))
    log_w = numpyro.sample("log_w", DirichletProcess(concentration, level))
    observe(log_w, conjugate_slots(level), y)


def student(y, level):
    """With so few slots under a discount, the compensation is much of each weight."""
    log_w = numpyro.sample("log_w", TruncatedNCRM(crm.Compensated(crm.PitmanYor(1.0, 0.4)), level))
    mu = numpyro.sample("mu", dist.Normal(0, 2).expand([level]))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5).expand([level]).to_event(1))
    observe(log_w, dist.StudentT(4.0, mu, sigma), y, SEEN)


def regression(y, level):
    """The components vary by row, and share a width, whose support depends on another site."""
    log_w = numpyro.sample("log_w", TruncatedCRM(crm.GammaProcess(2.0, 1.0), level))
    least = numpyro.sample("least", dist.LogNormal(-1, 0.2))
    sigma = numpyro.sample("sigma", dist.Uniform(least, 3 * least))
    lines = numpyro.sample("lines", dist.Normal().expand([2, level]).to_event(2))
    means = numpyro.deterministic("means", lines[0] + X[:, None] * lines[1])
    observe(log_w, dist.Normal(means, sigma), y)


def hierarchical(y, level):
    """Counts, with a latent base measure, concentration and discount."""
    concentration = numpyro.sample("concentration", dist.Gamma(4.0, 4.0))
    discount = numpyro.sample("discount", dist.Beta(4.0, 10.0))
    process = crm.Compensated(crm.PitmanYor(concentration, discount))
    log_w = numpyro.sample("log_w", TruncatedNCRM(process, level))
    centre = numpyro.sample("centre", dist.Normal(1.5, 0.5))
    with numpyro.plate("slots", level):
        rates = numpyro.sample("rates", dist.LogNormal(centre, 0.7))
    observe(log_w, dist.Poisson(rates), y)


def plane(y, level):
    """Five numbers in a slot, of which one is a correlation."""
    log_w = numpyro.sample("log_w", DirichletProcess(1.0, level))
    with numpyro.plate("slots", level):
        mu = numpyro.sample("mu", dist.Normal(0, 1.5).expand([2]).to_event(1))
        sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3).expand([2]).to_event(1))
        factor = numpyro.sample("factor", dist.LKJCholesky(2, 3.0))
    observe(log_w, dist.MultivariateNormal(mu, scale_tril=sigma[..., None] * factor), y)
