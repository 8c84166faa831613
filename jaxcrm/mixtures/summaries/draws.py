"""What a `Fit` needs of a sampler's draws, and the densities that they give."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...arguments.containers.table import Table
from ...backend.buckets import row_bucket, rows_of
from ...backend.compiling import (
    compiled_loop,
)
from ...backend.members import together
from ...inference.diagnostics import disagreement
from ...inference.rounds import Stopped, Watch
from ...numerics.special import log_sum
from ..data import Data
from ..families.abilities import Completion
from ..families.features import Feature


class WithGaps(NamedTuple):
    """Encoded points, and their family's account of the cells that they lack."""

    x: Any
    gaps: Any


Terms = Callable[[Any, Any, Any], Array]
Completes = Callable[[Any, Any, Array, WithGaps], Completion]

# Densities are computed for at most this many pairs of a draw and a point at a time.
AT_A_TIME = 2**22


def evenly(total: int, most: int) -> np.ndarray:
    """The places of at most `most` things, evenly spaced among `total`."""
    return np.arange(min(total, most)) * total // min(total, most)


def _count(points: Any) -> int:
    return len(jax.tree.leaves(points)[0])


def numbers_for_a_point(points: Any) -> int:
    """About how many numbers the work on one point and slot holds. Each gap that is given by its
    place adds some."""
    x, *gaps = jax.tree.leaves(points)
    places = sum(part[0].size for part in gaps if part.dtype != bool)
    return x[0].size * (1 + 2 * places + bool(gaps))


def has_no_gaps(*arguments: Any) -> bool:
    """Whether the points among these arguments are whole. Those with gaps take many small steps,
    and whole ones a few large steps."""
    return not any(isinstance(given, WithGaps) for given in arguments)


def in_equal_parts(function: Callable[[Any], Any], points: Any, each: int) -> Iterator[Any]:
    """Apply a function to the points in parts, which have one of a few shapes and so share their
    programs.

    The function holds `each` numbers for a point, and its result has the points on its last axis.
    """
    count = _count(points)
    size = min(row_bucket(count), 1 << max((AT_A_TIME // each).bit_length() - 1, 0))
    for start in range(0, count, size):
        yield np.asarray(function(rows_of(points, start, size)), float)[..., : count - start]


@functools.partial(compiled_loop, static=(0, 4), unless=has_no_gaps)
def _log_densities(terms: Terms, shared: Any, mixtures: Any, x: Any, level: int) -> Array:
    numbers = level * _count(x) * (numbers_for_a_point(x) if isinstance(x, WithGaps) else 1)
    return together(lambda one: log_sum(terms(shared, one, x).T), mixtures, numbers)


class Draws(abc.ABC):
    """Where a `Fit` gets its draws. Arrays have chains and draws as their first two axes.

    `terms(shared, mixture, x)` is log(weight × density) for one draw, by component and point.
    `completes(shared, mixture, key, points)` has those terms too, and each one's filled points.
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

    @functools.cached_property
    def data(self) -> Data:
        return Data.plain(self.y)

    @property
    @abc.abstractmethod
    def completes(self) -> Completes: ...

    @abc.abstractmethod
    def encode(self, table: Table) -> tuple[Any, np.ndarray]:
        """Points as `terms` takes them, and what it leaves out of their log densities."""

    def decode(self, points: np.ndarray) -> np.ndarray:
        return points

    @abc.abstractmethod
    def sample(self, key: Array, n: int) -> np.ndarray:
        """Rows of numbers from the predictive law."""

    @abc.abstractmethod
    def weights_and_features(self, mixtures: Any) -> tuple[np.ndarray, list[Feature]]:
        """The weights by draw and slot, and the features of all those slots, along one axis."""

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

    @property
    def stopped(self) -> Stopped:
        return "length"

    def acceptance(self) -> dict[str, float]:
        return {}

    def doubt(self) -> str | None:
        """Why these may not be the posterior, if there is a sign of that."""
        return disagreement(self.monitored | self.hyperparameters)

    def one_peak_columns(self) -> tuple[int, ...]:
        return ()

    def discrete_columns(self) -> set[int]:
        return set()

    def resume(self, key: Array, draws: int, watch: Watch) -> "Draws":
        raise TypeError("This fit comes from NumPyro. Continue it there, and summarize it again.")

    def flat(self, most: int | None = None) -> Any:
        """The mixtures along one axis, thinned to at most so many."""
        total = math.prod(jax.tree.leaves(self.mixtures)[0].shape[:2])
        rows = slice(None) if most is None else evenly(total, most)
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[rows], self.mixtures)

    def log_densities(self, table: Table, log_jacobian: Any = 0.0) -> Iterator[np.ndarray]:
        """The log densities by draw and point, for some of the points at a time."""
        (x, left_out) = self.encode(table)
        mixtures = self.flat()
        start = 0
        left_out = left_out + log_jacobian
        each = max(_count(mixtures), self.level * numbers_for_a_point(x) // 8)
        for logs in in_equal_parts(
            lambda part: _log_densities(self.terms, self.shared, mixtures, part, self.level),
            x,
            each,
        ):
            yield logs + left_out[start : (start := start + logs.shape[1])]
