"""What a family of components may add to its four methods. Each ability stands alone.

`Components` inherits all these defaults, so a family overrides those of the ability that it has.
They always see all the points and clusters at once.
"""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arguments.containers.table import Table
from ...numerics.points import group_sums
from .features import Feature, by_entry
from .mapping import log_marginals, log_probs, sample_slots, statistics

# A cluster moves as if it had this many more points. The lightest would otherwise dart about, and
# limit the steps of all.
BALLAST = 50.0


class Completion(NamedTuple):
    """Points with their gaps filled: the log density of the cells that they have, and the whole
    encoded point with the other cells at their mean, and at a draw."""

    log_prob: Array
    mean: Array
    draw: Array


class HandlesGaps:
    """Gaps. These two methods let the data have them, and serve `Fit.impute` and `Fit.sample`."""

    def given_cells(
        self, key: Array, parameters: Any, slots: Array, y: Array, gaps: Any
    ) -> Completion:
        """For each point, under the parameters of its own slot: the log density of the cells that
        it has, and the point with its gaps at their mean, and at a draw. A tuple will do."""
        raise TypeError(
            f"{type(self).__name__} cannot draw or fill in cells. Give it the methods given_cells "
            "and log_prior_of_cells."
        )

    def log_prior_of_cells(self, y: Array, gaps: Any) -> Array:
        """`log_prior_predictive`, of the cells that each point has."""
        raise TypeError(f"{type(self).__name__} needs log_prior_of_cells for rows that have gaps.")


class Joining:
    """Joining. One group may take several clusters, as a skewed one takes several Gaussians."""

    def joined(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The training points' labels for `Fit.partition`, with one for all the pieces of a
        group."""
        return labels

    def one_peak_columns(self) -> tuple[int, ...]:
        """The columns in which a group has one peak. `Fit.partition` warns of a valley there."""
        return ()


class Coordinates(abc.ABC):
    """An exponential family in unconstrained coordinates, along which its clusters can move.

    A position has the shape (slots, size). The log density of a point is its `statistics` times the
    `coefficients`. An error in those slows the chains, and one in `log_prior` makes them wrong.
    """

    @abc.abstractmethod
    def position(self, parameters: Any) -> Array:
        """The unconstrained position of each slot, from its parameters."""

    @abc.abstractmethod
    def parameters(self, position: Array) -> Any:
        """The inverse of `position`."""

    @abc.abstractmethod
    def log_prior(self, position: Array) -> Array:
        """The density of each slot's position, with the Jacobian, and up to a constant."""

    @abc.abstractmethod
    def statistics(self, y: Array) -> Array:
        """A row for each point, which starts with 1."""

    @abc.abstractmethod
    def coefficients(self, position: Array) -> Array:
        """For each slot, the row whose product with a point's `statistics` is that point's log
        density."""

    def widths(self, counts: Array) -> Array:
        """About the posterior's width in each coordinate, for clusters of so many points."""
        return (counts[:, None] + BALLAST) ** -0.5

    def moved(self, position: Array, step: Array) -> Array:
        """The position after a step. The opposite step must undo it. `log_prior` is against the
        measure that it keeps."""
        return position + step

    def slopes(self, position: Array, totals: Array) -> Array:
        """The slope of the log posterior in each entry of a step, given each slot's total
        `statistics`."""
        return jax.grad(
            lambda x: jnp.sum(self.coefficients(x) * totals) + jnp.sum(self.log_prior(x))
        )(position)

    def cancellation(self, position: Array) -> Array:
        """For each slot, the factor by which its points' terms lose digits."""
        return jnp.ones(len(position))


class Gradients:
    """Gradients. With them, chains that disagree on a large table add Hamiltonian steps."""

    def coordinates(self) -> Coordinates | None:
        """Its `Coordinates`, at the present values of the learned fields."""
        return None


class Learning:
    """Learning, beyond `shared_priors`."""

    def shared_fields(self: Any) -> tuple[str, ...]:
        """The fields that are learned: those of `shared_priors`, and any that `resample` moves."""
        return tuple(self.shared_priors())

    def shared_log_likelihood(self, counts: Array, totals: Any) -> Array:
        """The sum of the clusters' log marginals, less any terms free of the shared fields. The
        last cluster is empty."""
        marginals = log_marginals(self, counts, totals)
        return jnp.sum(jnp.where(counts > 0, marginals - marginals[-1], 0.0))

    def resample(self, key: Array, counts: Array, totals: Any) -> tuple[dict[str, Array], Any]:
        """New values of shared fields that have a Gibbs step of their own, and every slot's
        parameters given them. Empty slots get draws from the new prior."""
        return {}, sample_slots(self, key, counts, totals)


class Encoding:
    """Encoding, for points that are not the table's own numbers. It runs in NumPy."""

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The points as the other methods see them, and the part of each one's log density that
        those leave out. It refuses what the family cannot hold. A gap is NaN in the table, and may
        be any finite value in the points."""
        points = np.nan_to_num(table.values) if table.has_gaps else table.values
        return points, np.zeros(len(points))

    def decode_points(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `encode_points`. From a mean of encoded points it gives the best guess."""
        return y

    def encode_gaps(self, table: Table) -> Any:
        """Which cells are missing, as `given_cells` sees it: arrays with a row for each point."""
        return np.isnan(table.values)

    def training_points(self, table: Table) -> np.ndarray:
        """The encoded points that the sampler fits."""
        return self.encode_points(table)[0]

    def for_new_points(self) -> Self:
        """The components that encode and score new points, if the data were treated otherwise."""
        return self


class Shortcuts:
    """Shortcuts: quicker or more accurate forms of what follows from the four methods."""

    def cluster_totals(self, y: Array, labels: Array, counts: Array) -> Any:
        """Each slot's total. Points whose labels are past the slots are in none."""
        return jax.tree.map(lambda x: group_sums(x, labels, len(counts)), statistics(self, y))

    def pool_totals(self, counts: Array, totals: Any, other_counts: Array, others: Any) -> Any:
        """The totals of pairs of clusters, each pair taken as one."""
        return jax.tree.map(jnp.add, totals, others)

    def log_prior_predictive(self, y: Array) -> Array:
        """The log density of each point, alone in a new cluster. If this is overridden,
        `log_marginal` may leave out a constant, and a fixed term for each point."""
        return log_marginals(self, jnp.ones(len(y)), statistics(self, y))

    def log_proposal(self, key: Array, counts: Array, totals: Any, y: Array) -> Array:
        """How well each point fits each cluster, by which splits are proposed. Any guess keeps the
        sampler exact, and the log predictive density is the best."""
        return log_probs(self, sample_slots(self, key, counts, totals), y)


class Reporting:
    """Reporting, in the data's units."""

    def in_data_units(self, parameters: Any) -> Any:
        """Each slot's parameters, as `State.parameters` shows them."""
        return parameters

    def shared_in_data_units(self, shared: dict[str, Any]) -> dict[str, Any]:
        """Draws of the shared fields, on leading axes, as `Fit.learned` shows them."""
        return shared

    def features(self, parameters: Any) -> list[Feature]:
        """What `Fit.describe` shows of each slot. By default, every entry of `in_data_units`."""
        return by_entry(self.in_data_units(parameters))
