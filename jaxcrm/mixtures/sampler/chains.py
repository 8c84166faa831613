"""Several chains of the Gibbs sampler, run in stretches, with slots added as they need them."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ...arguments import checks
from ...backend.buckets import row_bucket
from ...backend.compiling import (
    broadcasting,
    compiled_loop,
    program_of,
)
from ...backend.devices import fetch, share_rows, teams
from ...backend.members import mapped
from ...backend.threads import side_by_side
from ...for_fits import repeated
from ...numerics import variates
from ...numerics.bits import host_generator
from ...numerics.precision import in_precision, real
from .extra_moves import EXTRA_MOVES
from .problem import Problem
from .sweep import KEYS, Position, Rates, given_labels, log_shares_of, move_points

# A stretch between two looks at the chains has about this much `work`, and at most so many sweeps.
STRETCH, MOST_SWEEPS = 4e8, 100
# The label of a row that only pads the points.
PADDING = 2**20
# With more numbers than this, a sweep's time goes to a few large kernels.
LARGE = 100_000
# This many partitions guide the splits.
GUIDES = 16


class Record(NamedTuple):
    """What is kept of each sweep. Nothing here grows with the number of points."""

    clusters: Any
    log_shares: Any
    parameters: Any
    hyperparameters: dict[str, Any]
    exhausted: Any
    shared: dict[str, Any] = {}


def _has_many_cells(key: Array, call: Array, problem: Problem, *_: Any) -> bool:
    return problem.y.size > LARGE


@functools.partial(compiled_loop, static=(6, 7), unless=_has_many_cells)
def run_stretch(
    key: Array,
    call: Array,
    problem: Problem,
    position: Position,
    stages: Array,
    guides: Array | None,
    slots: int,
    length: int,
) -> tuple[Position, Record, Array, Rates]:
    """Run `length` sweeps. Gives the new position, the records, every sweep's labels, and the rates
    of acceptance.

    `stages` has how many of the first sweeps are hasty, and settling, for warm-up alone.
    """

    def step(given: tuple[Position, Array], index: Array) -> tuple[Position, Any]:
        position, keys = given
        hasty, settling = index < stages
        chain, rates = given_labels(keys, problem, position, slots, hasty, settling, guides)
        position, exhausted, more = move_points(keys[-1], problem, chain, settling)
        record = Record(
            jnp.sum(chain.sizes > 0),
            log_shares_of(chain.weights),
            chain.parameters,
            problem.prior.values(chain.latent),
            exhausted,
            chain.shared,
        )
        tried = {name: real(x) for name, x in (rates | more).items() if x is not None}
        return position, (record, chain.labels, tried)

    with repeated(True):
        key = jax.random.fold_in(key, call)
        keys = variates.split(key, length * len(position.labels) * KEYS).reshape(length, -1, KEYS)
        position, (records, labels, rates) = lax.scan(
            lambda position, given: mapped(step, (position, given[0]), given[1]),
            position,
            (keys, jnp.arange(length)),
        )
    return position, records, labels, rates


def component_size(problem: Problem) -> int:
    """About how many numbers a component has: as many as a cluster's total."""
    y = np.zeros((1, *problem.y.shape[1:]), problem.y.dtype)
    labels = np.zeros(1, np.int32)
    family = problem.family
    with broadcasting():
        totals = jax.eval_shape(type(family).cluster_totals, family, y, labels, np.ones(1))
    return sum(x.size for x in jax.tree.leaves(totals))


class Chains:
    """A running sampler. `rates` collects each move's acceptance, until someone clears it."""

    def __init__(
        self, key: Array, problem: Problem, position: Position, slots: int, mesh: Mesh | None = None
    ) -> None:
        self.key = key
        self.calls = 0
        self.devices = 1 if mesh is None else mesh.size
        self.count = len(position.labels)
        self.numbers = component_size(problem)

        # Padding changes no law, and lets tables of about one size share their program.
        self.n, rows = problem.n, -(-row_bucket(problem.n) // self.devices) * self.devices

        def placed(x: Any, axis: int, **fill: Any) -> Any:
            padding = [(0, (rows - self.n) * (i == axis)) for i in range(x.ndim)]
            return share_rows(mesh, np.pad(x, padding, **fill), axis)

        # A fit that was stored in one precision may go on in the other.
        points = in_precision(problem.y), problem.log_predictive
        y, log_predictive = jax.tree.map(lambda x: placed(x, 0, mode="edge"), points)
        self.problem = dataclasses.replace(
            problem, y=y, log_predictive=log_predictive, n=rows, on_mesh=self.devices > 1
        )
        reals = jax.tree.map(lambda x: np.asarray(x, float), position[1:])
        self._teams = [
            Position(
                placed(position.labels[team], 1, constant_values=PADDING),
                *jax.tree.map(lambda x, team=team: x[team], reals),
            )
            for team in np.split(np.arange(self.count), teams(self.count, mesh))
        ]
        self.extra_moves: tuple[str, ...] = ()
        self.rates, self._sweeps = defaultdict[str, list[Any]](list), 0
        self._placed, self._guides = placed, None
        self._seen = np.zeros((0, self.n), np.uint8)
        self.remember(position.labels)
        self.resize(slots)

    def remember(self, labels: np.ndarray) -> None:
        """Let these partitions guide the splits, in place of the oldest. For warm-up alone."""
        if self.problem.split_merge:
            self._seen = np.vstack([self._seen, labels.astype(np.uint8)])[-GUIDES:]
            self._guides = self._placed(np.resize(self._seen, (GUIDES, self.n)), 1)

    def resize(self, slots: int) -> None:
        remedy = "Use fewer chains or points, a mesh, or a prior that expects fewer clusters."
        rows = self.problem.n // self.devices
        checks.allocatable((self.count, rows, slots + self.problem.y[:1].size // 2), remedy)
        self.slots = slots
        self._programs: dict[Any, Any] = {}

    @property
    def work(self) -> float:
        """The cost of a sweep of all the chains, in about the time of a multiplication."""
        return self.count * self.slots * (self.problem.n + 100) * (self.numbers + 20)

    def next_seed(self) -> np.ndarray:
        """The data of a key for sweeps to come. It is made in NumPy, which saves compiling."""
        return host_generator(self.key, self.calls + 1).integers(2**32, size=2, dtype=np.uint32)

    @property
    def position(self) -> Position:
        labels, *others = jax.tree.map(lambda *x: np.concatenate(x), *fetch(self._teams))
        return Position(labels[:, : self.n], *others)

    def _advance(self, function: Any, arrays: tuple[Any, ...], static: tuple[int, ...]) -> Any:
        """Pass each team's position through a compiled function, and give that function's other
        results."""
        given = [
            (self.key, np.uint32(self.calls + index), self.problem, position, *arrays)
            for index, position in enumerate(self._teams, 1)
        ]
        self.calls += len(given)
        if function not in self._programs:
            self._programs[function] = program_of(function, *given[0], *static)
        results = side_by_side([functools.partial(self._programs[function], *x) for x in given])
        self._teams = [result[0] for result in results]
        return [result[1:] for result in results]

    def take(self, name: str) -> None:
        """One extra move of each chain."""
        accepted = fetch(self._advance(EXTRA_MOVES[name].step, (), (self.slots,)))
        self.rates[name].append(np.mean(accepted))

    def stretch(self, hasty: int = 0, settling: int = 0) -> tuple[Record, np.ndarray]:
        """The records and labels of some more sweeps, by sweep and chain."""
        length = int(np.clip(STRETCH // self.work, 1, MOST_SWEEPS))
        for name in self.extra_moves:
            every = EXTRA_MOVES[name].sweeps
            for _ in range((self._sweeps + length) // every - self._sweeps // every):
                self.take(name)
        self._sweeps += length
        stages = np.array([hasty, settling], np.int32)
        parts = fetch(self._advance(run_stretch, (stages, self._guides), (self.slots, length)))
        records, labels, rates = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)
        for name, rate in rates.items():
            self.rates[name].append(rate.mean())
        if any(np.isnan(x).any() for x in jax.tree.leaves(records)):
            raise ArithmeticError(
                "The sampler met a cluster whose density is not finite. Rescale the data "
                f"or the prior, or call {checks.USE_FLOAT64}."
            )
        return records, labels[..., : self.n]

    def labels(self, sweeps: int) -> Iterator[np.ndarray]:
        """The labels of this many more sweeps, a (draws, points) array at a time."""
        while sweeps > 0:
            labels = self.stretch()[1][:sweeps]
            sweeps -= len(labels)
            yield labels.reshape(-1, self.n)
