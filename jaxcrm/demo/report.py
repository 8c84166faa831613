"""What `jaxcrm demo` runs and prints."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from ..distributions import DirichletProcess
from ..inference import Result, infer
from . import galaxies

CREDIT = "Postman, Huchra and Geller 1986; Roeder 1990"
# Two are the fewest that can be compared, and keep the demo short.
CHAINS = 2


def model(y: np.ndarray, level: int) -> None:
    log_w = numpyro.sample("log_w", DirichletProcess(1.0, level))
    mu = numpyro.sample("mu", dist.Normal(20, 5).expand([level]).to_event(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(mu, sigma))
    numpyro.sample("y", mixture, obs=y)


def run(seed: int, draws: int) -> Result:
    """Fit the mixture, and print a report."""
    y = galaxies()
    print(f"Data: {len(y)} galaxy velocities ({CREDIT})")
    print("Model: a Dirichlet process mixture of normals of one unknown width", flush=True)
    result = infer(jax.random.key(seed), model, y, draws=draws, chains=CHAINS)
    print(f"\n{result}")
    return result
