"""What a `Fit` needs of a sampler's draws, and the densities that they give."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ...backend.compiling import compiled
from ...backend.members import together
from ...inputs.tables import Table
from ...numerics.special import log_sum

Terms = Callable[[Any, Any, Array], Array]

# Densities are computed for at most this many pairs of a draw and a point at a time.
AT_A_TIME = 2**22


def evenly(total: int, most: int) -> np.ndarray:
    """The places of at most `most` things, evenly spaced among `total`."""
    return np.arange(min(total, most)) * total // min(total, most)


def in_equal_parts(function: Callable[[Any], Any], x: np.ndarray, each: int) -> Iterator[Any]:
    """A function of points that holds `each` numbers for a point, and has them on its last axis.
    The parts have one shape, and so one compilation."""
    size = -(-len(x) // min(-(-len(x) * each // AT_A_TIME), len(x)))
    for start in range(0, len(x), size):
        part = x[np.minimum(np.arange(start, start + size), len(x) - 1)]
        yield np.asarray(function(part), float)[..., : len(x) - start]


@functools.partial(compiled, static=(0, 4))
def _log_densities(terms: Terms, shared: Any, mixtures: Any, x: Array, level: int) -> Array:
    return together(lambda one: log_sum(terms(shared, one, x).T), mixtures, level * len(x))


class Draws(abc.ABC):
    """Where a `Fit` gets its draws. Arrays have chains and draws as their first two axes.

    `terms(shared, mixture, x)` is log(weight × density) for one draw, by component and point.
    """

    y: Table
    shared: Any
    mixtures: Any
    terms: Terms
    level: int
    discrete: bool
    error: float | None = None
    monitored: dict[str, np.ndarray]
    hyperparameters: dict[str, np.ndarray]

    @abc.abstractmethod
    def encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Points as `terms` takes them, and what it leaves out of their log densities."""

    @abc.abstractmethod
    def labels(self, draws: int) -> Iterator[np.ndarray]:
        """The data's labels in about this many draws of each chain, as (draws, points) arrays."""

    @abc.abstractmethod
    def labelled(self, most: int) -> tuple[Any, np.ndarray]:
        """At most so many mixtures, along one axis, and the data's labels in each."""

    def joined(self, labels: np.ndarray) -> np.ndarray:
        """A partition of the data, with one label for all the clusters that make up a group."""
        return labels

    def learned(self) -> dict[str, np.ndarray]:
        return {}

    def resume(self, key: Array, draws: int, mesh: Mesh | None, progress: bool) -> "Draws":
        raise TypeError("This fit comes from NumPyro. Continue it there, and summarize it again.")

    def flat(self, most: int | None = None) -> Any:
        """The mixtures along one axis, thinned to at most so many."""
        total = math.prod(jax.tree.leaves(self.mixtures)[0].shape[:2])
        rows = slice(None) if most is None else evenly(total, most)
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[rows], self.mixtures)

    def log_densities(self, table: Table) -> Iterator[np.ndarray]:
        """By draw and point, for some of the points at a time."""
        (x, left_out), mixtures, start = self.encode(table), self.flat(), 0
        each = max(len(jax.tree.leaves(mixtures)[0]), self.level * x[0].size // 8)
        for logs in in_equal_parts(
            lambda part: _log_densities(self.terms, self.shared, mixtures, part, self.level),
            x,
            each,
        ):
            yield logs + left_out[start : (start := start + logs.shape[1])]
