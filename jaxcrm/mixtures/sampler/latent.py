"""The prior of a mixture, and the sampler of its latent variables given the clusters' sizes."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import Hyperprior, Mapped
from ...arguments import checks
from ...arguments.batching import batch_shape
from ...arguments.conditions import is_valid
from ...backend import control
from ...backend.compiling import compiled
from ...for_fits import Representation, Sampler, as_prior, clusters_of, sampler_for
from ...numerics import variates
from ...numerics.points import choose

# A move compares evenly spaced values. The spacing is random within this range, so that it needs
# no tuning to a posterior whose width is anywhere from 0.01 to 30.
SPACINGS = (0.02, 3.0)


def _sampler(value: Any) -> Sampler:
    """The sampler of the weights for a prior. The order of the slots means nothing here, so a
    representation stands for its process."""
    plain = isinstance(value, Representation) and not isinstance(value, Mapped)
    return sampler_for(clusters_of(as_prior(value.process if plain else value)))


class Prior(eqx.Module):
    """A mixture's prior, with its latent variables: the random parameters, unconstrained, and then
    z."""

    subject: Sampler | Hyperprior

    @staticmethod
    def of(process: Any) -> "Prior":
        checks.concrete("process", process, "it is checked, and sets the sampler")
        if batch_shape(process):
            raise ValueError(f"process must be a single one, got {process!r}. Loop over them.")
        if not isinstance(process, Hyperprior):
            return Prior(_sampler(process))
        if not _survey(Prior(process))[1]:
            raise ValueError(
                f"{process!r} puts prior mass where there is no process. Restrict the priors."
            )
        return Prior(process)

    def _laws(self) -> list[Any]:
        return list(self.subject._laws().values()) if isinstance(self.subject, Hyperprior) else []

    def sampler(self, point: Array) -> Sampler:
        subject = self.subject
        return _sampler(subject._built(point)) if isinstance(subject, Hyperprior) else subject

    def values(self, point: Array) -> dict[str, Array]:
        return self.subject._values(point) if isinstance(self.subject, Hyperprior) else {}

    def first_points(self, rng: np.random.Generator, chains: int, n: int) -> np.ndarray:
        """Each chain's starting point, from the middle of the priors. A far tail would take long to
        leave, or many slots."""
        draws: Any = np.sort(_survey(self)[0]) if self._laws() else []
        middles = [rng.choice(z[len(z) // 8 : -len(z) // 8], chains) for z in draws]
        return np.stack([*middles, np.full(chains, math.log(n))], axis=-1)

    def update(self, key: Array, point: Array, sizes: Array, n: int) -> Array:
        """Gibbs sampling of each coordinate, within a random window of a random lattice."""
        laws, example = self._laws(), self.sampler(point)

        @jax.vmap
        def log_density(point: Array) -> Array:
            log_prior = sum(law.log_prob(z) for law, z in zip(laws, point[:-1], strict=True))
            value = log_prior + self.sampler(point).log_joint(point[-1], sizes, n)
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        count = len(laws) + example.has_latent
        (low, high) = np.log(SPACINGS)
        uniforms = variates.uniform(key, (count, 3))

        def move(index: Array, point: Array) -> Array:
            spacing, place, pick = uniforms[index]
            steps = jnp.arange(example.window) - jnp.floor(place * example.window)
            moves = jnp.exp(low + (high - low) * spacing) * steps
            points = point + moves[:, None] * (jnp.arange(len(point)) == index)
            return points[choose(log_density(points), pick)]

        return control.fori_loop(count, move, point) if count else point


@compiled
def _survey(prior: Prior) -> tuple[Array, Array]:
    """Draws of each random parameter, and whether the process exists at all of them."""
    keys = jax.random.split(jax.random.key(0), len(prior._laws()))
    points = jnp.stack([law.sample(k, (256,)) for law, k in zip(prior._laws(), keys, strict=True)])
    return points, jnp.all(jax.vmap(lambda point: is_valid(prior.sampler(point)))(points.T))
