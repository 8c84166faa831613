"""The largest weights, in an order that favours no slot."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..likelihoods import Likelihood
from ..numerics import variates
from ..numerics.delay import Delay
from ..numerics.elementary import log1mexp, log_sigmoid
from ..numerics.precision import eps, real
from ..numerics.variates import Shape
from ..processes.base import Process
from .base import Maker, Order
from .counts import Draw, Room
from .inverse_levy import InverseLevy
from .sites import Latents, Site, logistic_site

# NumPyro starts near 0, so with logits centred here the other slots start far above the last. The
# last cannot outgrow them, so a big group that it won at the start would be stuck there.
CENTRE = 3.0


def shuffled(key: Array, ranked: Draw, count: int) -> Draw:
    """The first `count` slots of each draw in random order, and the last after them."""
    *shape, level = ranked.log_weights.shape
    keys = jax.random.split(key, math.prod(shape))
    order = jax.vmap(lambda key: jax.random.permutation(key, jnp.arange(count, dtype="int32")))(
        keys
    )
    order = jnp.pad(order, [(0, 0), (0, level - count)], constant_values=count)
    order = order.reshape(*shape, level)
    log_weights = jnp.take_along_axis(ranked.log_weights, order, -1, mode="promise_in_bounds")
    return Draw(log_weights, order + 1, ranked.overflowed)


class Exchangeable(InverseLevy):
    """The `level` largest weights: the smallest last, and the others in random order.

    Use it for inference. A cluster or a feature fits equally well in any slot, so a chain need not
    move one between slots, which NUTS and SVI cannot do. As a measure it is `InverseLevy`, and has
    the same bounds and costs. `Atoms.levels` gives each slot's rank. Under a discount,
    `Compensated` needs far fewer slots.

    Example:
        >>> atoms = crm.sample(jax.random.key(0), crm.Exchangeable(crm.GammaProcess(1, 1)), 5)
        >>> int(atoms.log_weights.argmin()), sorted(atoms.levels.tolist())
        (4, [1, 2, 3, 4, 5])
    """

    __init__ = InverseLevy.__init__  # stated for type checkers
    _order: ClassVar[Order | None] = Order.SMALLEST_LAST

    @classmethod
    def _makers(cls, process: Process, likelihood: Likelihood | None) -> dict[str, Maker]:
        return {}

    def _sample(self, key: Array, level: int, shape: Shape, room: Room) -> Draw:
        # Shuffling, and not drawing each arrival as a uniform share of the last, keeps the digits
        # of the earliest ones.
        weight_key, order_key = jax.random.split(key)
        return shuffled(order_key, super()._sample(weight_key, level, shape, room), level - 1)

    def _arrival_sites(self, level: int) -> list[Site]:
        # The last arrival is Γ_K = K exp(z / √K). Given it, the others are uniform before it.
        root = math.sqrt(level)

        def sample(key: Array, *_: object) -> Array:
            return root * variates.log_gamma_over_shape(key, real(1 / level), ())

        def log_prob(z: Array, *_: object) -> Array:
            return Delay.gamma(real(level), level).log_density(z / root) - math.log(root)

        last = Site("last", (), sample, log_prob)
        earlier = logistic_site("arrivals", level - 1, CENTRE)
        return [last, earlier] if level > 1 else [last]

    def _log_arrivals(self, latents: Latents, level: int) -> Array:
        earlier = log_sigmoid(latents["arrivals"] - CENTRE) if level > 1 else jnp.zeros(0)
        return math.log(level) + latents["last"] / math.sqrt(level) + jnp.append(earlier, 0.0)

    def _latents_at(self, key: Array, log_arrivals: Array) -> Latents:
        """The inverse of `_log_arrivals`, for at least two. The key draws any that they omit."""
        level, last = len(log_arrivals), log_arrivals[-1]
        log_ratios = jnp.minimum(log_arrivals[:-1] - last, -eps())  # rounding can make a tie
        return {
            "last": math.sqrt(level) * (last - math.log(level)),
            "arrivals": CENTRE + log_ratios - log1mexp(log_ratios),
        }

    def _weights_of(self, log_masses: Array, log_height: Array) -> Array:
        """The slots' log-weights, up to any normalizing, given those of the atoms in them."""
        return log_masses
