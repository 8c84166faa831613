"""What the sampler needs of a family of components, and the small class that gives it."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batching import Whole
from .._checked import Checked
from .._tables import Table, read
from ..backend.compiling import compiled
from ..backend.points import group_sums
from ..numerics.special import log_sum


def read_points(name: str, data: Any, columns: int | None = None) -> Table:
    """A row for each point. With `columns`, one point may come without its axis."""
    table = read(name, data, "Encode categories as whole numbers from 0.")
    x = table.values
    if columns is not None and (x.ndim == 0 or x.ndim == 1 and columns == len(x) > 1):
        table = Table(name, x := x.reshape(1, -1), ())
    if x.ndim not in (1, 2) or not x.size or columns not in (None, x.size // len(x)):
        wanted = "(n,) or (n, columns)" if columns is None else f"(points, {columns})"
        raise ValueError(f"{name} must have the shape {wanted} and not be empty, got {x.shape}.")
    table.require(np.isfinite(x), "a finite number", "Drop that row, or fill it in.")
    return table


def rows_of(table: Table) -> np.ndarray:
    return table.values.reshape(len(table.values), -1)


class Family(Checked, Whole):
    """A conjugate family. Each method works on all the slots at once, on its first axis.

    A cluster is known by its count and its `total`, a pytree that sums up its points.
    """

    _discrete: ClassVar[bool] = False

    def _for_data(self, table: Table) -> "Family":
        """This family, with its defaults and units taken from the data."""
        return self

    @abc.abstractmethod
    def _encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The points as the other methods see them, and the part of each one's log density that
        those leave out. It runs on the host in float64, and refuses what the family cannot hold."""

    def _statistics(self, y: Array) -> Any:
        return y

    def _summarize(self, y: Array, labels: Array, counts: Array) -> Any:
        return jax.tree.map(lambda x: group_sums(x, labels, len(counts)), self._statistics(y))

    def _pool(self, count: Array, total: Any, other_count: Array, other: Any) -> Any:
        return jax.tree.map(jnp.add, total, other)

    @abc.abstractmethod
    def _log_marginals(self, counts: Array, totals: Any) -> Array:
        """Each cluster's log evidence, up to a constant, and a term for each of its points."""

    @abc.abstractmethod
    def _log_predictive(self, y: Array) -> Array:
        """The log density of each point under the prior."""

    @abc.abstractmethod
    def _draw(self, key: Array, counts: Array, totals: Any) -> Any: ...

    @abc.abstractmethod
    def _log_probs(self, parameters: Any, y: Array) -> Array:
        """Of shape (slots, points)."""

    def _size(self, y: Any) -> int:
        """About how many numbers a component has."""
        return y[0].size

    def _describe(self, parameters: Any) -> Any:
        """The parameters as a user knows them."""
        return parameters


class Components(Family):
    """Subclass it for your own conjugate family. Its prior's parameters are dataclass fields.

    The methods see one point `y`, which is a number if the data have shape (n,), or one cluster:
    its `count` of points, which may be 0, and the `total` of their statistics.
    """

    @abc.abstractmethod
    def statistics(self, y: Array) -> Any:
        """The sufficient statistics of one point: an array, or a pytree of them."""

    @abc.abstractmethod
    def log_marginal(self, count: Array, total: Any) -> Array:
        """The log density of a cluster's points, with its parameters integrated out. It must have
        every factor that `log_prob` has; those that depend on the points go in the statistics."""

    @abc.abstractmethod
    def sample(self, key: Array, count: Array, total: Any) -> Any:
        """One draw of a cluster's parameters from their posterior."""

    @abc.abstractmethod
    def log_prob(self, parameters: Any, y: Array) -> Array:
        """The log density of one point."""

    def _for_data(self, table: Table) -> Family:
        gap, stderr = map(float, _disagreement(self, table.values[0]))
        if not abs(gap) < 0.01 + 6 * stderr and not stderr > 0.1:
            raise ValueError(
                f"components has a log_marginal that is off by {gap:.3g} from its log_prob and "
                f"sample, at {table.entry([0])}. Check that it has every factor of the density."
            )
        return self

    def _encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        return table.values, np.zeros(len(table.values))

    def _statistics(self, y: Array) -> Any:
        return jax.vmap(self.statistics)(y)

    def _log_marginals(self, counts: Array, totals: Any) -> Array:
        return jax.vmap(lambda *cluster: jnp.sum(self.log_marginal(*cluster)))(counts, totals)

    def _log_predictive(self, y: Array) -> Array:
        return self._log_marginals(jnp.ones(len(y)), self._statistics(y))

    def _draw(self, key: Array, counts: Array, totals: Any) -> Any:
        return jax.vmap(self.sample)(jax.random.split(key, len(counts)), counts, totals)

    def _log_probs(self, parameters: Any, y: Array) -> Array:
        over_points = jax.vmap(lambda *pair: jnp.sum(self.log_prob(*pair)), (None, 0))
        return jax.vmap(over_points, (0, None))(parameters, y)


@compiled
def _disagreement(own: Components, point: Array) -> tuple[Array, Array]:
    """Given a point, the density of the same again, by the marginals less by simulation."""
    draws = 4096
    totals = own._statistics(jnp.broadcast_to(point, (draws, *point.shape)))
    logs = own._log_probs(own._draw(jax.random.key(0), jnp.ones(draws), totals), point[None])[:, 0]
    twice = own._log_marginals(jnp.full(draws, 2.0), jax.tree.map(lambda x: 2 * x, totals))[0]
    log_mean = log_sum(logs, 1 / draws)
    gap = twice - own._log_predictive(point[None])[0] - log_mean
    return gap, jnp.std(jnp.exp(logs - log_mean)) / draws**0.5
