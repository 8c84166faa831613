"""What every kind of posterior answers. The methods see scalar parameters."""

import abc
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arguments.conditions import Checked
from ..numerics.precision import nan_unless, pick
from ..numerics.quadrature import Integral
from ..numerics.quantiles import poisson_quantile
from ..numerics.variates import Shape
from .grouped_counts import GroupedCounts


class Model(Checked):
    @abc.abstractmethod
    def log_evidence(self, counts: GroupedCounts) -> Array: ...

    @abc.abstractmethod
    def expected_new(self, counts: GroupedCounts, m: Array, room: int) -> Array:
        """The mean number of new traits in m more observations. `room` is what `room_for` gave."""

    @abc.abstractmethod
    def _miss(self, counts: GroupedCounts, level: Array) -> Integral:
        """The chance of a miss, where there are traits and the level has room for them."""

    @abc.abstractmethod
    def sample(self, key: Array, counts: GroupedCounts, level: int, shape: Shape) -> Array:
        """The log-weights of the given traits, and then of the largest unseen atoms."""

    def room_for(self, m: Array) -> int:
        """The size of the arrays that predictions for m observations need. It may refuse m."""
        return 0

    def new_quantiles(
        self, ask: Callable[[str], Array], chances: Sequence[float]
    ) -> list[np.ndarray]:
        """Quantiles of the number of new traits, which is Poisson. `ask` calls one of the other
        methods."""
        means = np.asarray(ask("expected_new"), float)[..., None]
        return [poisson_quantile(means, chance)[()] for chance in chances]

    def room_for_quantiles(self, m: Array) -> int:
        return self.room_for(m)

    def miss_probability(self, counts: GroupedCounts, level: Array) -> Array:
        value, error = self._miss(counts, level)
        # A chance this far below any tolerance need not have its digits.
        resolved = error <= jnp.logaddexp(value + jnp.log(pick(1e-5, 1e-3)), pick(-70.0, -35.0))
        chance = jnp.minimum(nan_unless(resolved, jnp.exp(value)), 1.0)
        return jnp.where(
            counts.traits == 0, 0.0, jnp.where(level <= counts.traits - 1, 1.0, chance)
        )
