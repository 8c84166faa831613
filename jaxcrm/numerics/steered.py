"""Importance sampling whose proposal is steered by its own first blocks of draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.fusion import stored
from ..backend.terms import Chunks, Subtotals
from . import variates
from .elementary import bend, log
from .precision import nan_unless, real

# The proposals of the trial blocks are wider than the final one by these factors.
WIDER = (24.0, 4.0, 1.0)
# A block's key is split once for all, as each split is a launch: for z, four for the terms, and
# one for any subtotals.
KEYS = 6


class Steered(NamedTuple):
    """A source of weighted draws. `log_terms(keys, z)` is the log of a value times the density of
    z, for each column of z.

    z comes from logistic laws, whose tails are heavier than the target's. Their centres start at
    `centres`, and move to the weighted mean of each of the `trials`. Where it is `certain`, every
    draw is 1, and unless all the `checks` hold, NaN.

    With `subtotals`, `log_terms` gets the totals of their `chunks(key, count)` as well.
    """

    log_terms: Callable[..., Array]
    centres: Array
    scales: Array
    certain: Array
    checks: Sequence[Array] = ()
    trials: int = len(WIDER)
    subtotals: Subtotals | None = None

    def chunks(self, key: Array, count: int) -> Chunks:
        """What `draw` sums first for this key."""
        assert self.subtotals is not None
        return self.subtotals.chunks(variates.split(key, KEYS)[-1], count)

    def draw(
        self, key: Array, count: int, centres: Array, step: Array | int, *totals: Array
    ) -> tuple[Array, Array]:
        """Logs of draws, and better centres. The trials are the steps below 0."""
        keys = variates.split(key, KEYS)
        if self.subtotals is not None and not totals:
            totals = self.subtotals.chunks(keys[-1], count).summed()
        scales = self.scales * real(np.array([*WIDER, 1.0]))[jnp.minimum(step, 0) - 1]
        noise = variates.logistic(keys[0], (len(centres), count))
        z = centres[:, None] + scales[:, None] * noise
        log_proposals = -jnp.abs(noise) - 2 * bend(noise) - log(scales)[:, None]
        logs = stored(self.log_terms(keys[1:-1], z, *totals) - log_proposals.sum(0))
        weights = jax.nn.softmax(jnp.nan_to_num(lax.stop_gradient(logs), nan=-jnp.inf))
        logs = nan_unless(jnp.all(jnp.array(self.checks, bool)), logs)
        return jnp.where(self.certain, 0.0, logs), jnp.sum(weights * z, axis=-1)
