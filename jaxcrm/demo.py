"""The demonstration: a normalized gamma mixture for the velocities of 82 galaxies."""

from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from .distributions import TruncatedNCRM
from .likelihoods import Categorical
from .processes.gamma import GammaProcess

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["galaxies"]

CREDIT = "Postman, Huchra and Geller 1986; Roeder 1990"
PROCESS = GammaProcess(mass=1.0, rate=1.0, discount=0.25)
TOLERANCE = 0.01
CHAINS = 2
# Velocities at which the density is monitored: the low group, the two main peaks, the high group.
LANDMARKS = (10, 20, 23, 33)


def galaxies() -> np.ndarray:
    """The velocities of 82 galaxies in 1000 km/s (Postman, Huchra and Geller 1986; Roeder 1990)."""
    with (files("jaxcrm") / "data" / "galaxies.csv").open() as file:
        return np.loadtxt(file, skiprows=1) / 1000


def components(mixing: dist.Distribution, y: np.ndarray) -> None:
    """Normal components of one unknown width."""
    mu = numpyro.sample("mu", dist.Normal(20, 8).expand(mixing.probs.shape).to_event(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    numpyro.sample("y", dist.MixtureSameFamily(mixing, dist.Normal(mu, sigma)), obs=y)


def mixture(prior: dist.Distribution, y: np.ndarray) -> None:
    components(dist.Categorical(logits=numpyro.sample("log_w", prior)), y)


@jax.jit
def _log_joint(samples: dict[str, Array], y: Array) -> Array:
    """log(weight × component density), of shape (chain, draw, point, component)."""
    components = dist.Normal(samples["mu"][..., None, :], samples["sigma"][..., None, None])
    return samples["log_w"][..., None, :] + components.log_prob(y[:, None])


def density(samples: dict[str, Array], y: np.ndarray) -> np.ndarray:
    return np.asarray(jnp.sum(jnp.exp(_log_joint(samples, y)), axis=-1))


def label_free(key: Array, samples: dict[str, Array], y: np.ndarray) -> dict[str, np.ndarray]:
    """Quantities that do not change when components swap labels, of shape (chain, draw)."""
    labels = np.sort(Categorical().sample(key, _log_joint(samples, y)), axis=-1)
    heights = density(samples, np.array(LANDMARKS, float))
    return {
        "occupied clusters": 1 + np.count_nonzero(np.diff(labels), axis=-1),
        "log likelihood": np.log(density(samples, y)).sum(-1),
        "component width": np.asarray(samples["sigma"]),
        **{f"density at {at}": heights[..., i] for i, at in enumerate(LANDMARKS)},
    }


class Fit(NamedTuple):
    y: np.ndarray
    samples: dict[str, Array]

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
    prior = TruncatedNCRM.from_tolerance(PROCESS, len(y), TOLERANCE)
    print(f"Data: {len(y)} galaxy velocities ({CREDIT})")
    print(f"Prior: normalized {PROCESS!r}, by inverse Lévy")
    error = float(prior.truncation_error(len(y)))
    print(
        f"Level: {prior.level} atoms, with an error bound of {error:.5f} <= {TOLERANCE}", flush=True
    )

    fit_key, label_key = jax.random.split(jax.random.key(seed))
    kernel = NUTS(mixture, target_accept_prob=0.9)
    mcmc = MCMC(
        kernel,
        num_warmup=draws // 2,
        num_samples=draws,
        num_chains=CHAINS,
        chain_method="sequential",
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
