"""The one protocol of every family of components, built in or a user's own."""

import abc
import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ...backend.compiling import compiled
from ...backend.points import group_sums
from ...inputs.batching import Whole
from ...inputs.checked import Checked
from ...inputs.tables import Table
from ...numerics.special import log_sum
from .features import Feature, by_entry
from .flow import Flow
from .gaps import Completion


class Family(Checked, Whole):
    """What `fit` takes as `components`: a choice of family, which has not seen the data."""

    @abc.abstractmethod
    def for_table(self, table: Table) -> "Components":
        """The components for these data, which `table.values` holds in float64."""


class Components(Family):
    """Subclass it for your own conjugate family. Its prior's parameters are dataclass fields.

    Four methods are required: `statistics`, `log_marginal`, `sample` and `log_prob`. They see one
    point `y`, which is a number if the data have shape (n,), or one cluster: its `count` of points,
    which may be 0, and the `total` of their statistics. With `vectorized = True` they see all the
    points and clusters at once, on first axes, and `log_prob` gives a (clusters, points) array.
    The built-in families are such subclasses.

    To take missing cells, and for `Fit.impute` and `Fit.sample`, add `given_cells` and
    `log_prior_of_cells`. They always see all the points at once.
    """

    vectorized: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False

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

    def shared_priors(self) -> Mapping[str, Distribution]:
        """A NumPyro prior for each scalar field that the clusters are to learn together. The
        chains start from the fields' own values."""
        return {}

    def shared_fields(self) -> tuple[str, ...]:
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

    def for_table(self, table: Table) -> "Components":
        """These components, with defaults and units taken from the data, which `table.values`
        holds in float64. By default it checks that the required methods agree."""
        first = int(np.isnan(table.rows).sum(1).argmin())
        gap, stderr = map(float, _disagreement(self, self.encode_points(table)[0][first]))
        if not abs(gap) < 0.01 + 6 * stderr and not stderr > 0.1:
            raise ValueError(
                f"components has a log_marginal that is off by {gap:.3g} from its log_prob and "
                f"sample, at {table.entry([first])}. Check that it has every factor of the density."
            )
        return self

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The points as the other methods see them, and the part of each one's log density that
        those leave out. It runs in NumPy, and refuses what the family cannot hold. A gap is
        NaN in the table, and may be any finite value in the points."""
        return np.nan_to_num(table.values) if table.has_gaps else table.values, np.zeros(
            len(table.values)
        )

    def decode_points(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `encode_points`. From a mean of encoded points it gives the best guess."""
        return y

    def encode_gaps(self, table: Table) -> Any:
        """Which cells are missing, as `given_cells` sees it: arrays with a row for each point."""
        return np.isnan(table.values)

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

    def training_points(self, table: Table) -> np.ndarray:
        """The encoded points that the sampler fits."""
        return self.encode_points(table)[0]

    def for_new_points(self) -> Self:
        """The components that score new points, if the data were treated otherwise."""
        return self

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

    def in_data_units(self, parameters: Any) -> Any:
        """Each slot's parameters, as `State.parameters` shows them."""
        return parameters

    def shared_in_data_units(self, shared: dict[str, Any]) -> dict[str, Any]:
        """Draws of the shared fields, on leading axes, as `Fit.learned` shows them."""
        return shared

    def joined(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The training points' labels for `Fit.partition`, if several clusters make one group."""
        return labels

    def features(self, parameters: Any) -> list[Feature]:
        """What `Fit.describe` shows of each slot. By default, every entry of `in_data_units`."""
        return by_entry(self.in_data_units(parameters))

    def _flow_size(self) -> int | None:
        """How many statistics a point has in `_flow`, if the family has one."""
        return None

    def _flow(self) -> Flow:
        """How the parameters move along a Hamiltonian path."""
        raise TypeError(f"{type(self).__name__} has no Hamiltonian moves.")

    def _with_fields(self, values: Mapping[str, Any]) -> Self:
        result = copy.copy(self)
        for name, value in values.items():
            object.__setattr__(result, name, value)
        return result

    def _owners(self) -> dict[str, "Components"]:
        """The families that hold the shared fields, by what those fields' names start with."""
        return {"": self}


def with_fields(family: Components, values: Mapping[str, Any]) -> Any:
    """A copy with other values. The constructor may take other arguments, so it is not called."""
    return family._with_fields(values)


def prepared(family: Family, table: Table) -> Components:
    if isinstance(family, Components) and type(family).given_cells is Components.given_cells:
        remedy = f"Fill it in, or give {type(family).__name__} the method given_cells."
        table.require(~np.isnan(table.values), "a number", remedy)
    return family.for_table(table)


def statistics(family: Components, y: Array) -> Any:
    return family.statistics(y) if family.vectorized else jax.vmap(family.statistics)(y)


def log_marginals(family: Components, counts: Array, totals: Any) -> Array:
    if family.vectorized:
        return family.log_marginal(counts, totals)
    return jax.vmap(lambda *cluster: jnp.sum(family.log_marginal(*cluster)))(counts, totals)


def sample_slots(family: Components, key: Array, counts: Array, totals: Any) -> Any:
    if family.vectorized:
        return family.sample(key, counts, totals)
    return jax.vmap(family.sample)(jax.random.split(key, len(counts)), counts, totals)


def log_probs(family: Components, parameters: Any, y: Array) -> Array:
    """Of shape (slots, points)."""
    if family.vectorized:
        return family.log_prob(parameters, y)
    over_points = jax.vmap(lambda *pair: jnp.sum(family.log_prob(*pair)), (None, 0))
    return jax.vmap(over_points, (0, None))(parameters, y)


@compiled
def _disagreement(family: Components, point: Array) -> tuple[Array, Array]:
    """Given a point, the density of the same again, by the marginals less by simulation."""
    draws = 4096
    total = family.cluster_totals(point[None], jnp.zeros(1, np.int32), one := jnp.ones(1))
    totals = jax.tree.map(lambda x: jnp.repeat(x, draws, axis=0), total)
    parameters = sample_slots(family, jax.random.key(0), jnp.ones(draws), totals)
    logs = log_probs(family, parameters, point[None])[:, 0]
    twice = log_marginals(family, 2 * one, family.pool_totals(one, total, one, total))[0]
    log_mean = log_sum(logs, 1 / draws)
    gap = twice - log_marginals(family, one, total)[0] - log_mean
    # Marginals may leave out a term for each point, which the prior predictive has.
    if type(family).log_prior_predictive is not Components.log_prior_predictive:
        empty = log_marginals(family, 0 * one, jax.tree.map(jnp.zeros_like, total))[0]
        gap += family.log_prior_predictive(point[None])[0] + empty
        gap -= log_marginals(family, one, total)[0]
    return gap, jnp.std(jnp.exp(logs - log_mean)) / draws**0.5
