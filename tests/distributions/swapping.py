"""A mixture of normals of one unknown width, its label-free summaries, and a sampler for ranks.

`kernel` is for priors whose slots differ, such as ranked or stick-breaking weights. `Exchangeable`
needs no such help.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import NUTS, HMCGibbs

from jaxcrm import Categorical

Samples = dict[str, Array]

CENTRE, SPREAD = 20.0, 8.0
SWAP_SWEEPS = 20
# Velocities at which the density is monitored: the low group, the two main peaks, the high group.
LANDMARKS = (10, 20, 23, 33)


def components(mixing: dist.Distribution, y: np.ndarray) -> None:
    mu = numpyro.sample("mu", dist.Normal(CENTRE, SPREAD).expand(mixing.probs.shape).to_event(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    numpyro.sample("y", dist.MixtureSameFamily(mixing, dist.Normal(mu, sigma)), obs=y)


def model(prior: dist.Distribution, y: np.ndarray) -> None:
    components(dist.Categorical(logits=numpyro.sample("log_w", prior)), y)


@jax.jit
def _log_joint(samples: Samples, y: Array) -> Array:
    """log(weight × component density), of shape (..., point, component)."""
    normals = dist.Normal(samples["mu"][..., None, :], samples["sigma"][..., None, None])
    return samples["log_w"][..., None, :] + normals.log_prob(y[:, None])


def _swap_clusters(key: Array, log_w: Array, sizes: Array) -> Array:
    """A new order for the clusters, by Metropolis swaps between neighbouring slots."""
    slots = jnp.arange(len(sizes))

    def sweep(index: Array, order: Array) -> Array:
        partner = jnp.clip(((slots + index % 2) ^ 1) - index % 2, 0, len(slots) - 1)
        gain = (sizes[order[partner]] - sizes[order]) * (log_w - log_w[partner])
        slack = jax.random.exponential(jax.random.fold_in(key, index), slots.shape)
        return jnp.where(gain + slack[jnp.minimum(slots, partner)] > 0, order[partner], order)

    return jax.lax.fori_loop(0, SWAP_SWEEPS, sweep, slots)


def update_locations(y: Array, rng_key: Array, gibbs_sites: Samples, hmc_sites: Samples) -> Samples:
    """Assign the points, let the clusters change slots, and draw each location given its points."""
    label_key, swap_key, location_key = jax.random.split(rng_key, 3)
    log_w, variance = hmc_sites["log_w"], hmc_sites["sigma"] ** 2
    labels = Categorical().sample(label_key, _log_joint(gibbs_sites | hmc_sites, y))
    sizes, sums = (jnp.bincount(labels, weights, length=len(log_w)) for weights in (None, y))
    order = _swap_clusters(swap_key, log_w, sizes)
    precision = SPREAD**-2 + sizes[order] / variance
    mean = (CENTRE / SPREAD**2 + sums[order] / variance) / precision
    return {"mu": dist.Normal(mean, precision**-0.5).sample(location_key)}


def kernel(nuts: NUTS, y: np.ndarray) -> HMCGibbs:
    """NUTS for the weights and the width, in turn with a Gibbs step for the locations.

    The weights are ranked, and NUTS cannot carry a location across a gap in the data. Alone, it
    would leave each separate group of galaxies at whatever rank the group started in.
    """
    return HMCGibbs(nuts, functools.partial(update_locations, jnp.asarray(y)), ["mu"])


def density(samples: Samples, y: np.ndarray) -> np.ndarray:
    return np.asarray(jnp.sum(jnp.exp(_log_joint(samples, y)), axis=-1))


def label_free(key: Array, samples: Samples, y: np.ndarray) -> dict[str, np.ndarray]:
    """Quantities that do not change when components swap labels, one value for each draw."""
    labels = np.sort(jax.jit(Categorical().sample)(key, _log_joint(samples, y)), axis=-1)
    heights = density(samples, np.array(LANDMARKS, float))
    return {
        "occupied clusters": 1 + np.count_nonzero(np.diff(labels), axis=-1),
        "log likelihood": np.log(density(samples, y)).sum(-1),
        "component width": np.asarray(samples["sigma"]),
        **{f"density at {at}": heights[..., i] for i, at in enumerate(LANDMARKS)},
    }
