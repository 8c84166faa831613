"""What `jaxcrm demo` runs, prints and draws."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from ..distributions import TruncatedNCRM
from ..processes.gamma import GammaProcess
from ..representations.exchangeable import Exchangeable
from . import galaxies
from .mixture import Samples, density, label_free

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


class Fit(NamedTuple):
    y: np.ndarray
    samples: Samples

    def plot(self, ax: "Axes") -> None:
        grid = np.linspace(6, 38, 250)
        stride = max(self.samples["sigma"].shape[1] // 250, 1)
        curves = density(jax.tree.map(lambda x: x[:, ::stride], self.samples), grid).reshape(
            -1, len(grid)
        )
        ax.hist(self.y, bins=list(range(8, 37)), density=True, color="0.85", label="82 galaxies")
        low, high = np.quantile(curves, [0.05, 0.95], axis=0)
        ax.fill_between(grid, low, high, alpha=0.3, linewidth=0, label="90% band")
        ax.plot(grid, curves.mean(0), label="posterior mean")
        ax.plot(self.y, np.zeros_like(self.y), "k|", clip_on=False)
        ax.set(xlabel="velocity (1000 km/s)", ylabel="density", title="Normalized gamma mixture")
        ax.legend()


def run(seed: int, draws: int) -> Fit:
    """Choose the level, fit the mixture and print a report."""
    y = galaxies()
    prior = TruncatedNCRM.from_tolerance(Exchangeable(PROCESS), len(y), TOLERANCE)
    print(f"Data: {len(y)} galaxy velocities ({CREDIT})")
    print(f"Prior: normalized {PROCESS!r}, with exchangeable slots")
    error = float(prior.truncation_error(len(y)))
    print(
        f"Level: {prior.level} atoms, with an error bound of {error:.5f} <= {TOLERANCE}", flush=True
    )

    fit_key, label_key = jax.random.split(jax.random.key(seed))
    print("Sampler: NUTS", flush=True)
    mcmc = MCMC(
        NUTS(model),
        num_warmup=draws // 2,
        num_samples=draws,
        num_chains=CHAINS,
        chain_method="vectorized",
    )
    mcmc.run(fit_key, prior, y)
    samples = mcmc.get_samples(group_by_chain=True)

    quantities = label_free(label_key, samples, y)
    clusters = quantities["occupied clusters"]
    low, high = np.quantile(clusters, [0.05, 0.95], method="nearest")
    print(f"\nOccupied clusters: {clusters.mean():.1f} on average, 90% between {low} and {high}")
    print(f"\n{'quantity':<18} {'mean':>9} {'sd':>8} {'ESS':>6} {'R-hat':>6}")
    for name, x in quantities.items():
        ess, r_hat = effective_sample_size(x.astype(float)), split_gelman_rubin(x.astype(float))
        print(f"{name:<18} {x.mean():>9.4g} {x.std():>8.2g} {ess:>6.0f} {r_hat:>6.3f}")
    divergences = int(mcmc.get_extra_fields()["diverging"].sum())
    print(f"\nDivergences: {divergences} in {CHAINS} chains of {draws} draws")
    return Fit(y, samples)
