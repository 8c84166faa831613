"""How wide each slot's posterior is, which sets the length of its steps.

A slot's precision is about that of its prior plus its count times the information in one row. That
information is measured in warm-up, for each cluster of the time. Clusters change slots later, so a
slot takes the information that one of its rows had then.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import variates
from ...numerics.matrices import inverse_factor
from ...numerics.points import group_squares, group_sums
from ...numerics.precision import eps, tiny
from .conditional import Conditional, counts_of

# A cluster with fewer rows than this for each number in a slot takes the information of all rows.
ROWS_FOR_A_NUMBER = 5
# Each measure of the prior's precision, from a few slots, gets this share of its running mean.
NEWEST_SHARE = 0.1
# A row's ticket is its turn times the level, plus a label. Up to this it fits in 32 bits.
TICKETS = 2**30


class Metric(NamedTuple):
    """The scales of the slots' moves, as measured in warm-up: the labels at that time, the Fisher
    information by label, and the prior's precisions."""

    labels: Array
    information: Array
    prior: Array

    @staticmethod
    def unmeasured(labels: Array, positions: Array) -> "Metric":
        level, size = positions.shape
        return Metric(labels, jnp.zeros((level, size, size)), jnp.zeros(size))

    def measured(self, model: Conditional, positions: Array, labels: Array) -> "Metric":
        level, size = positions.shape
        scores, of_priors = model.scores(positions, labels)
        counts = counts_of(labels, level)
        means = group_sums(scores, labels, level) / jnp.maximum(counts, 1)[:, None]
        squares = group_squares(scores - means.at[labels].get(mode="clip"), labels, level)
        squares = jnp.nan_to_num(squares, posinf=0.0, neginf=0.0)
        counts = counts[:, None, None]
        pooled = jnp.sum(squares, axis=0) / jnp.maximum(jnp.sum(counts), 1)
        information = jnp.where(counts < ROWS_FOR_A_NUMBER * size, pooled, squares / counts)
        prior = jnp.mean(jnp.nan_to_num(of_priors**2, posinf=0.0), axis=0)
        share = jnp.where(self.prior > 0, NEWEST_SHARE, 1.0)
        return Metric(labels, information, self.prior + share * (prior - self.prior))

    def widths(self, information: Array, counts: Array) -> Array:
        """Triangular W, such that a standard normal row vector times W has a slot's spread."""
        identity = jnp.eye(len(self.prior))
        precisions = counts[..., None, None] * information + identity * (self.prior + tiny() ** 0.5)
        return inverse_factor(precisions * (1 + 4 * eps() * len(identity) * identity))


class Firsts(NamedTuple):
    """Each slot's first row, when the rows take turns in a random order. It holds each row's turn,
    each slot's first turn, and the information that this row had in warm-up."""

    of_rows: Array
    turns: Array
    information: Array

    @staticmethod
    def of(key: Array, metric: Metric, labels: Array) -> "Firsts":
        level = len(metric.information)
        of_rows = variates.index(key, TICKETS // level, labels.shape)
        tickets = of_rows * level + jnp.minimum(metric.labels, level - 1)
        turns, earlier_labels = jnp.divmod(jax.ops.segment_min(tickets, labels, level), level)
        return Firsts(of_rows, turns, metric.information[earlier_labels])

    def places(self) -> Array:
        """Each slot's first turn, as a share of all the turns. It is about 1 / count."""
        return self.turns / (TICKETS // len(self.turns))

    def allowed(self, labels: Array) -> Array:
        """By slot and row, whether the row may take that label without changing any slot's first
        row."""
        slots = jnp.arange(len(self.turns))[:, None]
        is_first = jnp.any(self.of_rows == self.turns[:, None], axis=0)
        free = (self.of_rows > self.turns[:, None]) & (labels < len(slots))
        return jnp.where(is_first, labels == slots, free)
