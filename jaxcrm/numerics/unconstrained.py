"""A scalar NumPyro distribution, seen on the whole line."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, biject_to, constraints

from .cumulative import Function
from .extension import extended, trusted_range
from .precision import pick, real
from .variates import Shape


class Unconstrained(NamedTuple):
    """The law of z, where the distribution's value is `biject_to(support)(z)`."""

    distribution: Distribution

    def reach(self) -> tuple[float, float]:
        """The range of z in which a value neither overflows nor rounds to an end of its support."""
        support = self.distribution.support
        if support is constraints.real:
            return -1e15, 1e15
        far, near = pick((300.0, 20.0), (40.0, 8.0))
        return -far, near if hasattr(support, "upper_bound") else far

    def value(self, z: Array) -> Array:
        return biject_to(self.distribution.support)(jnp.clip(z, *self.reach()))

    def sample(self, key: Array, shape: Shape) -> Array:
        z = biject_to(self.distribution.support).inv(self.distribution.sample(key, shape))
        return jnp.clip(z, *self.reach())

    def _grid(self) -> np.ndarray:
        return np.unique(np.clip(np.sinh(np.arange(-36, 36, 0.05)), *self.reach()))

    def _formula(self, z: Array) -> Array:
        transform = biject_to(self.distribution.support)
        value = transform(z)
        return self.distribution.log_prob(value) + transform.log_abs_det_jacobian(z, value)

    def log_prob(self, z: Array) -> Array:
        """The log density of z, and -inf beyond the reach. It is cheaper than `log_density`."""
        low, high = self.reach()
        return jnp.where((z > low) & (z < high), self._formula(z), -jnp.inf)

    def log_density(self) -> Function:
        return extended(self._formula, *trusted_range(self._formula, self._grid()))

    def frame(self) -> tuple[Array, Array]:
        """Where the density peaks, and how far its log takes to fall by 1/2 on its steep side."""
        z = real(self._grid())
        mode = z[jnp.nanargmax(self._formula(z))]
        log_density = self.log_density()
        reach = jnp.maximum(jnp.abs(mode), 1.0) / 16
        for zoom in 16.0 ** -np.arange(3):
            near = mode + reach * real(zoom * np.linspace(-1, 1, 33))
            mode = near[jnp.argmax(log_density(near))]
        steps = real(np.geomspace(1e-6, 1e6, 120))
        fall = log_density(mode) - jnp.minimum(log_density(mode - steps), log_density(mode + steps))
        return lax.stop_gradient((mode, steps[jnp.argmax(fall > 0.5)]))
