"""What a chain learns in its warm-up. Afterwards none of it changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.precision import real
from .conditional import Conditional
from .metric import Metric

# In so many first draws the slots settle on their first rows, or in a quarter of the warm-up.
SETTLING = 15
# A glide's steps adapt at this rate, until this share of the glides is accepted, which is the best
# for a Hamiltonian path (Beskos and others 2013).
RATE, ACCEPTED = 0.1, 0.65
# The integrator is unstable at about 4.7 widths, and a glide may stretch its steps by a half.
LONGEST = 3.0


class Tuning(NamedTuple):
    """What warm-up adapts. `length` is that of a glide's steps, and `settling` and `warmup` count
    the draws that are left of each stage."""

    metric: Metric
    length: Array
    settling: Array
    warmup: Array

    @staticmethod
    def first(labels: Array, positions: Array, warmup: int, settled: bool) -> "Tuning":
        """The tuning at the start of a chain. The metric is measured once, even with no warm-up."""
        settling = 0 if settled else min(SETTLING, warmup // 4)
        metric = Metric.unmeasured(labels, positions)
        return Tuning(metric, real(1.0), jnp.int32(settling), jnp.int32(max(warmup, 1)))

    def measured(self, model: Conditional, positions: Array, labels: Array) -> "Tuning":
        def anew() -> Metric:
            return self.metric.measured(model, positions, labels)

        return self._replace(metric=lax.cond(self.warmup > 0, anew, lambda: self.metric))

    def after(self, chance: Array) -> "Tuning":
        """The tuning for the next draw, given the chance with which this one's glide was
        accepted."""
        adapts = (self.warmup > 0) & (self.settling == 0)
        length = self.length * jnp.exp(jnp.where(adapts, RATE * (chance - ACCEPTED), 0.0))
        settling = jnp.maximum(self.settling - 1, 0)
        warmup = jnp.maximum(self.warmup - 1, 0)
        return Tuning(self.metric, jnp.minimum(length, LONGEST), settling, warmup)
