"""Labels, with the sizes and the totals of their clusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.points import group_sums
from ..families.base import Components


class Clustering(NamedTuple):
    """A partition of the points, with each cluster's size and total. A point whose label is the
    number of slots, or more, is in no cluster."""

    labels: Array
    sizes: Array
    totals: Any

    @staticmethod
    def of(family: Components, y: Array, labels: Array, slots: int) -> "Clustering":
        sizes = group_sums(jnp.ones(len(labels)), labels, slots)
        return Clustering(labels, sizes, family.cluster_totals(y, labels, sizes))

    def take(self, slots: Any) -> tuple[Array, Any]:
        return jax.tree.map(lambda x: x[slots], (self.sizes, self.totals))

    def pooled(self, family: Components, first: Any, second: Any) -> tuple[Array, Any]:
        (a, of_a), (b, of_b) = self.take(first), self.take(second)
        return a + b, family.pool_totals(a, of_a, b, of_b)
