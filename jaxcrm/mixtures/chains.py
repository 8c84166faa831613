"""Several chains of the Gibbs sampler, run in stretches, with slots added as they need them."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from tqdm.auto import tqdm

from .. import _arguments as arguments
from ..backend.compiling import compiled
from ..backend.devices import fetch, share_rows
from ..backend.effort import WIDE
from ..backend.platforms import repeated
from ..numerics import variates
from .sweeps import Problem, given_labels, log_shares_of, relabel

# A stretch between two looks at the chains has about this many pairs of a point and a slot.
STRETCH, MOST_SWEEPS = 3e7, 100
# The label of a row that only fills up a device's share of the points.
PADDING = 2**20


class Record(NamedTuple):
    """What is kept of each sweep. Nothing here grows with the number of points."""

    clusters: Any
    log_shares: Any
    parameters: Any
    hyperparameters: dict[str, Any]
    exhausted: Any


class Position(NamedTuple):
    """Where the chains stand. All else is drawn again at the start of a sweep."""

    labels: Any
    latent: Any


@functools.partial(compiled, static=(5, 6), effort=WIDE)
def run_stretch(
    key: Array,
    call: Array,
    problem: Problem,
    position: Position,
    hasty: Array,
    slots: int,
    length: int,
) -> tuple[Position, Record, Array]:
    """The first `hasty` sweeps are for warm-up alone. The last result is every sweep's labels."""

    def step(position: Position, given: tuple[Array, Array]) -> tuple[Position, Any]:
        keys, hasty = given
        chain = given_labels(keys, problem, *position, slots, hasty)
        labels, exhausted = relabel(keys[4], problem, chain)
        record = Record(
            jnp.sum(chain.sizes > 0),
            log_shares_of(chain.weights),
            chain.parameters,
            problem.prior.values(chain.latent),
            exhausted,
        )
        return Position(labels, chain.latent), (record, labels)

    with repeated(True):
        key = jax.random.fold_in(key, call)
        keys = variates.split(key, length * len(position.labels) * 5).reshape(length, -1, 5)
        together = jax.vmap(step, (0, (0, None)))
        position, (records, labels) = lax.scan(
            together, position, (keys, jnp.arange(length) < hasty)
        )
    return position, records, labels


def rung(slots: float) -> int:
    """The next of 16, 24, 32, 48, 64, ..., so that other fits reuse the compiled code."""
    power = 2 ** math.ceil(math.log2(max(slots, 16)))
    return 3 * power // 4 if 16 < slots <= 3 * power // 4 else power


class Chains:
    """A running sampler."""

    def __init__(
        self, key: Array, problem: Problem, position: Position, slots: int, mesh: Mesh | None = None
    ) -> None:
        self.key, self.calls, self.devices = key, 0, 1 if mesh is None else mesh.size

        def shared(x: Any, axis: int, **fill: Any) -> Any:
            padding = [(0, -problem.n % self.devices * (i == axis)) for i in range(x.ndim)]
            return share_rows(mesh, np.pad(x, padding, **fill), axis)

        y, log_predictive = (shared(x, 0, mode="edge") for x in (problem.y, problem.log_predictive))
        self.problem = dataclasses.replace(
            problem, y=y, log_predictive=log_predictive, shared=self.devices > 1
        )
        self._position = position._replace(
            labels=shared(position.labels, 1, constant_values=PADDING)
        )
        self.count = len(position.labels)
        self._resize(slots)

    def _resize(self, slots: int) -> None:
        remedy = "Use fewer chains or points, a mesh, or a prior that expects fewer clusters."
        arguments.allocatable((self.count, slots, self.problem.n // self.devices), remedy)
        self.slots = slots

    def next_key(self) -> Array:
        self.calls += 1
        return jax.random.fold_in(self.key, self.calls)

    @property
    def position(self) -> Position:
        labels, latent = fetch(self._position)
        return Position(labels[:, : self.problem.n], latent)

    def _stretch(self, hasty: int = 0) -> tuple[Record, Array]:
        length = int(np.clip(STRETCH // (self.count * self.slots * self.problem.n), 1, MOST_SWEEPS))
        self.calls += 1
        self._position, records, labels = run_stretch(
            self.key,
            np.uint32(self.calls),
            self.problem,
            self._position,
            np.int32(hasty),
            self.slots,
            length,
        )
        return records, labels

    def labels(self, sweeps: int) -> Iterator[np.ndarray]:
        """The labels of this many more sweeps, a (draws, points) array at a time."""
        while sweeps > 0:
            labels = fetch(self._stretch()[1])[:sweeps, :, : self.problem.n]
            sweeps -= len(labels)
            yield labels.reshape(-1, self.problem.n)

    def run(self, warmup: int, draws: int, tolerance: float, progress: bool) -> Record:
        """Draws, by chain, of which at most a share `tolerance` ran out of slots."""
        done = 0
        kept: list[Record] = []
        hasty, stop = warmup // 2, warmup + draws
        with tqdm(total=stop, unit="sweep", disable=not progress) as bar:
            while done < stop:
                records = fetch(self._stretch(hasty - done)[0])
                if any(np.isnan(x).any() for x in jax.tree.leaves(records)):
                    raise ArithmeticError(
                        "The sampler met a cluster whose density is not finite. Rescale the data "
                        f"or the prior, or call {arguments.USE_FLOAT64}."
                    )
                first, length = max(stop - draws - done, 0), len(records.clusters)
                kept.append(jax.tree.map(lambda x, cut=slice(first, stop - done): x[cut], records))
                failures = sum(np.sum(part.exhausted) for part in kept)
                short = failures > tolerance * self.count * draws
                if first >= length:  # in warm-up, allow for the bursts of a bad start
                    short = np.mean(records.exhausted) > max(3 * tolerance, 0.01)
                done += length
                if short:  # the draws so far become warm-up
                    self._resize(
                        rung(self.slots * (2 if np.mean(records.exhausted) > 0.3 else 1.3))
                    )
                    kept, stop = [], max(stop, done + warmup // 4 + draws)
                    bar.total = stop
                bar.set_postfix(level=self.slots, refresh=False)
                bar.update(min(done, stop) - bar.n)
        return jax.tree.map(lambda *parts: np.concatenate(parts).swapaxes(0, 1), *kept)
