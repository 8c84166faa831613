"""The protocol of every family of components, built in or a user's own."""

import abc
import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ...arguments.batching import Whole
from ...arguments.conditions import Checked
from ...arguments.containers.cells import holds_numbers
from ...arguments.containers.table import Table
from ...backend.compiling import compiled
from ...numerics.special import log_sum
from ...tables.columns import Column
from .abilities import Encoding, Gradients, HandlesGaps, Joining, Learning, Reporting, Shortcuts
from .mapping import log_marginals, log_probs, sample_slots


class Family(Checked, Whole):
    """What `fit` takes as `components`: a choice of family, which has not seen the data."""

    takes_text: ClassVar[bool] = False

    @abc.abstractmethod
    def for_table(self, table: Table) -> "Components":
        """The components for these data."""

    def _categorical(self, columns: Sequence[np.ndarray], by_name: bool) -> list[bool]:
        """Which of its columns are to be read as categories."""
        return [self.takes_text and not holds_numbers(cells) for cells in columns]

    def _for_columns(self, columns: Sequence[Column | None]) -> "Family":
        """The family for these columns, given how they were read. An empty one is None, and is not
        in the table."""
        return self


class Components(Family, HandlesGaps, Joining, Gradients, Learning, Encoding, Shortcuts, Reporting):
    """Subclass it for your own conjugate family. Its prior's parameters are dataclass fields.

    Four methods are required. They see one point `y`, which is a number if the data have shape
    (n,), or one cluster: its `count` of points, which may be 0, and the `total` of their
    statistics. With `vectorized = True` they see all the points and clusters at once, on first
    axes, and `log_prob` gives a (clusters, points) array. With `takes_text = True`, a column of
    text comes as codes from 0. Each further ability is a few more methods, which are listed below.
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

    def for_table(self, table: Table) -> "Components":
        """These components, with defaults and units taken from the data. By default it checks that
        the required methods agree."""
        _check_agreement(self, table)
        return self

    def _with_fields(self, values: Mapping[str, Any]) -> Self:
        result = copy.copy(self)
        for name, value in values.items():
            object.__setattr__(result, name, value)
        return result

    def _parts(self, totals: Any = None) -> list["Part"]:
        return [Part("", self, totals, None)]


class Part(NamedTuple):
    """One of the families that stand side by side: what its shared fields' names start with, its
    share of the totals, and its columns, or None for them all."""

    prefix: str
    family: Components
    totals: Any
    columns: tuple[int, ...] | None


def with_fields(family: Components, values: Mapping[str, Any]) -> Any:
    """A copy of the family with other values in its fields. The constructor may take other
    arguments, so it is not called."""
    return family._with_fields(values)


def overrides(family: Components, method: str) -> bool:
    return getattr(type(family), method) is not getattr(Components, method)


def prepared(family: Family, table: Table) -> Components:
    if isinstance(family, Components) and not overrides(family, "given_cells"):
        remedy = f"Fill it in, or give {type(family).__name__} the method given_cells."
        table.require(~np.isnan(table.values), "a number", remedy)
    return family.for_table(table)


def _check_agreement(family: Components, table: Table) -> None:
    first = int(np.isnan(table.rows).sum(1).argmin())
    gap, stderr = map(float, _disagreement(family, family.encode_points(table)[0][first]))
    if not abs(gap) < 0.01 + 6 * stderr and not stderr > 0.1:
        raise ValueError(
            f"components has a log_marginal that is off by {gap:.3g} from its log_prob and sample, "
            f"at {table.entry([first])}. Check that it has every factor of the density."
        )


@compiled
def _disagreement(family: Components, point: Array) -> tuple[Array, Array]:
    """A test of a family's methods: the density of a point given itself, by the marginals minus by
    simulation, and its standard error."""
    draws = 4096
    total = family.cluster_totals(point[None], jnp.zeros(1, np.int32), one := jnp.ones(1))
    totals = jax.tree.map(lambda x: jnp.repeat(x, draws, axis=0), total)
    parameters = sample_slots(family, jax.random.key(0), jnp.ones(draws), totals)
    logs = log_probs(family, parameters, point[None])[:, 0]
    twice = log_marginals(family, 2 * one, family.pool_totals(one, total, one, total))[0]
    log_mean = log_sum(logs, 1 / draws)
    gap = twice - log_marginals(family, one, total)[0] - log_mean
    # Marginals may leave out a term for each point, which the prior predictive has.
    if overrides(family, "log_prior_predictive"):
        empty = log_marginals(family, 0 * one, jax.tree.map(jnp.zeros_like, total))[0]
        gap += family.log_prior_predictive(point[None])[0] + empty
        gap -= log_marginals(family, one, total)[0]
    return gap, jnp.std(jnp.exp(logs - log_mean)) / draws**0.5
