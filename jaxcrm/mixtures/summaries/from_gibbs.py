"""The Gibbs sampler's draws, as a `Fit` sees them."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import pickled
from ...arguments.containers.table import Table
from ...backend.buckets import rows_of
from ...backend.compiling import compiled
from ...inference.diagnostics import default_warmup, worst_r_hat
from ...inference.rounds import Stopped, Watch
from ...numerics.bits import host_generator
from ..data import Data
from ..families.abilities import Completion
from ..families.base import Components, with_fields
from ..families.features import Feature
from ..families.mapping import log_probs
from ..sampler.chains import Chains
from ..sampler.extra_moves import helpful_moves
from ..sampler.keeping import Kept
from ..sampler.problem import Problem
from ..sampler.run import GibbsRun
from ..sampler.sweep import Position
from .draws import Completes, Draws, WithGaps, evenly, in_equal_parts, numbers_for_a_point
from .partitions import distances

# With this many draws' labels in hand, no more are drawn.
ENOUGH_LABELLED = 1000


Mixture = tuple[Array, Any, dict[str, Array]]


def _in_every_slot(
    family: Components, mixture: Mixture, key: Array, points: WithGaps
) -> Completion:
    def one(parameters: Any) -> Completion:
        alone = jax.tree.map(lambda x: x[None], parameters)
        first = jnp.zeros(len(points.x), np.int32)
        return Completion(*with_fields(family, mixture[2]).given_cells(key, alone, first, *points))

    return jax.vmap(one)(mixture[1])


@pickled.named("gibbs_terms")
def _terms(family: Components, mixture: Mixture, x: Any) -> Array:
    log_shares, parameters, shared = mixture
    learned = with_fields(family, shared)
    if isinstance(x, WithGaps):
        logs = _in_every_slot(family, mixture, jax.random.key(0), x).log_prob
        logs = jnp.vstack([logs, learned.log_prior_of_cells(*x)])
    else:
        logs = jnp.vstack([log_probs(learned, parameters, x), learned.log_prior_predictive(x)])
    return jnp.where(log_shares[:, None] > -jnp.inf, log_shares[:, None] + logs, -jnp.inf)


def _with_stand_ins(log_shares: Array) -> Array:
    """The log shares, with the other atoms' weight divided among the empty slots, whose parameters
    are draws from the prior."""
    spare = log_shares[..., :-1] == -jnp.inf
    each = log_shares[..., -1:] - jnp.log(jnp.maximum(jnp.sum(spare, axis=-1, keepdims=True), 1))
    return jnp.where(spare, each, log_shares[..., :-1])


def _completes(family: Components, mixture: Mixture, key: Array, points: WithGaps) -> Completion:
    found = _in_every_slot(family, mixture, key, points)
    return found._replace(log_prob=found.log_prob + _with_stand_ins(mixture[0])[:, None])


@compiled
def _pick_slots(key: Array, log_shares: Array) -> Array:
    return jax.random.categorical(key, _with_stand_ins(log_shares))


@compiled
def _new_points(key: Array, family: Components, drawn: Any, points: WithGaps) -> Array:
    """Draw new points. `drawn` has each point's parameters, and the learned fields of its draw."""

    def one(key: Array, drawn: Any, point: WithGaps) -> Array:
        parameters, shared = drawn
        parameters, point = jax.tree.map(lambda x: x[None], (parameters, point))
        return with_fields(family, shared).given_cells(
            key, parameters, jnp.zeros(1, np.int32), *point
        )[2]

    draws = jax.vmap(one)(jax.random.split(key, len(points.x)), drawn, points)
    return draws.reshape(len(draws), -1).T


def _learned(family: Components, shared: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return family.shared_in_data_units(jax.tree.map(lambda x: x.astype(float), shared))


def _monitored(problem: Problem, kept: Kept) -> dict[str, np.ndarray]:
    """Quantities that ignore labels. "partition" is the distance from one draw's partition."""
    record, watched = kept.record, kept.watched
    weights = np.exp(record.log_shares[..., :-1])
    quantities = {
        "clusters": record.clusters,
        "largest weight": weights.max(-1),
        "squared weights": np.sum(weights**2, axis=-1),
    }
    if watched is not None:
        apart = distances(watched.reshape(-1, watched.shape[-1]), watched[0, 0])
        quantities["partition"] = apart.reshape(watched.shape[:2])
    for name, x in _learned(problem.family, record.shared).items():
        if x.ndim == 2:
            quantities |= {f"log {name}": np.log(x)} if np.all(x > 0) else {name: x}
    return quantities


def r_hat_of(problem: Problem, kept: Kept) -> float:
    return worst_r_hat(_monitored(problem, kept) | kept.record.hyperparameters)


def _end_to_end(old: Kept, new: Kept) -> Kept:
    """Old draws followed by new ones, which may have more slots."""
    record, slots = old.record, old.record.log_shares.shape[2] - 1
    more = new.record.log_shares.shape[2] - 1 - slots

    def widened(x: np.ndarray) -> np.ndarray:
        return np.pad(x, [(0, more * (axis == 2)) for axis in range(x.ndim)], mode="edge")

    def joined(*trees: Any) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *trees)

    log_shares = np.insert(record.log_shares, [slots] * more, -np.inf, axis=2)
    parameters = jax.tree.map(widened, record.parameters)
    record = joined(record._replace(log_shares=log_shares, parameters=parameters), new.record)
    labelled = old.record.clusters.shape[1] + new.labelled
    if old.labels is None:
        return new._replace(record=record, watched=None, labelled=labelled)
    watched = None if old.watched is None else joined(old.watched, new.watched)
    labelled = np.append(old.labelled, labelled)
    labels = joined(old.labels, new.labels)
    return new._replace(record=record, watched=watched, labels=labels, labelled=labelled)


class GibbsDraws(Draws):
    def __init__(
        self,
        data: Data,
        problem: Problem,
        kept: Kept,
        position: Position,
        seed: np.ndarray,
        tolerance: float,
    ) -> None:
        self.data = data.without_labels()
        self.y, self.problem, self.kept = self.data.table, problem, kept
        self.position, self.seed, self.tolerance = position, seed, tolerance
        family, record = problem.family, kept.record
        self.terms = _terms
        self.shared = family.for_new_points()
        self.discrete = family.is_discrete
        self.mixtures = record.log_shares, record.parameters, record.shared
        self.level = record.log_shares.shape[2] - 1
        self.error = float(np.mean(record.exhausted))
        self.hyperparameters = record.hyperparameters
        self.monitored = _monitored(problem, kept)

    @staticmethod
    def of(data: Data, problem: Problem, chains: Chains, kept: Kept, tolerance: float) -> Draws:
        return GibbsDraws(data, problem, kept, chains.position, chains.next_seed(), tolerance)

    @property
    def completes(self) -> Completes:
        return _completes

    def encode(self, table: Table) -> tuple[Any, np.ndarray]:
        family = self.shared
        points, left_out = family.encode_points(table)
        return WithGaps(points, family.encode_gaps(table)) if table.has_gaps else points, left_out

    def decode(self, points: np.ndarray) -> np.ndarray:
        return self.shared.decode_points(points)

    def sample(self, key: Array, n: int) -> np.ndarray:
        (log_shares, parameters, shared), family = self.flat(), self.shared
        rng = host_generator(key)
        rows = family.encode_points(self.y)[0]
        keys = (jax.random.fold_in(key, index) for index in range(2 * n))
        empty = self.y._replace(values=np.full((1, *self.y.values.shape[1:]), np.nan))
        gaps = family.encode_gaps(empty)

        def some(places: np.ndarray) -> Array:
            draws = rng.integers(len(log_shares), size=len(places))
            slots = np.asarray(_pick_slots(next(keys), log_shares[draws]))
            drawn = jax.tree.map(lambda x: x[draws, slots], parameters)
            learned = jax.tree.map(lambda x: x[draws], shared)
            # Rows of words take their lengths from rows of the data.
            guesses = rows[rng.integers(len(rows), size=len(places))]
            points = WithGaps(guesses, rows_of(gaps, 0, len(places)))
            return _new_points(next(keys), family, (drawn, learned), points)

        each = 4 * numbers_for_a_point(WithGaps(rows, gaps)) + self.level
        points = np.hstack(list(in_equal_parts(some, np.arange(n), each))).T
        return self.decode(points.reshape(n, *rows.shape[1:])).reshape(n, -1)

    def weights_and_features(self, mixtures: Any) -> tuple[np.ndarray, list[Feature]]:
        def of_draw(index: int) -> list[Feature]:
            parameters, shared = jax.tree.map(lambda x: x[index], mixtures[1:])
            return with_fields(self.problem.family, shared).features(parameters)

        with np.errstate(all="ignore"):  # an empty slot's draw may be of any size
            by_feature = zip(*map(of_draw, range(len(mixtures[0]))), strict=True)
        features = [x[0]._replace(values=np.hstack([one.values for one in x])) for x in by_feature]
        return np.exp(mixtures[0][:, :-1]), features

    @property
    def stopped(self) -> Stopped:
        return self.kept.stopped

    def acceptance(self) -> dict[str, float]:
        return self.kept.acceptance

    def doubt(self) -> str | None:
        if not self.kept.warm:
            return "The time ended during warm-up, so this may not be the posterior. Raise seconds."
        if self.stopped == "time" and np.mean(self.kept.record.exhausted) > self.tolerance:
            return "The time ended with too few slots for the posterior. Raise seconds or level."
        return super().doubt()

    def one_peak_columns(self) -> tuple[int, ...]:
        return self.problem.family.one_peak_columns()

    def discrete_columns(self) -> set[int]:
        parts = [part for part in self.problem.family._parts() if part.family.is_discrete]
        return {j for part in parts for j in part.columns or range(self.y.rows.shape[1])}

    def learned(self) -> dict[str, np.ndarray]:
        return _learned(self.problem.family, self.kept.record.shared)

    def _running_on(self) -> Chains:
        key = jax.random.wrap_key_data(jnp.asarray(self.seed), impl="threefry2x32")
        return Chains(key, self.problem, self.position, self.level)

    def labels(self, draws: int) -> Iterator[np.ndarray]:
        kept = self.kept.labels
        if kept is not None and kept.shape[1] >= min(draws, ENOUGH_LABELLED / len(kept)):
            return iter(kept)
        return self._running_on().labels(draws)

    def labelled(self, most: int) -> tuple[Any, np.ndarray]:
        kept = self.kept
        if kept.labels is None:
            kept = GibbsRun(self._running_on(), 0, kept.record.clusters.shape[1], 1.0).finish(
                Watch()
            )
        shape = kept.labels.shape[:2]
        chains, places = np.unravel_index(evenly(shape[0] * shape[1], most), shape)
        mixtures = kept.record.log_shares, kept.record.parameters, kept.record.shared
        chosen = jax.tree.map(lambda x: x[chains, kept.labelled[places]], mixtures)
        return chosen, kept.labels[chains, places].astype(int)

    def joined(self, labels: np.ndarray) -> np.ndarray:
        y, gaps = self.problem.y, self.problem.gaps
        if gaps is not None:
            y, real_rows = y.copy(), gaps.rows < len(y)
            y[gaps.rows[real_rows]] = self.position.filled[0, real_rows]
        shared = {name: x[0] for name, x in self.position.shared.items()}
        return with_fields(self.problem.family, shared).joined(y, labels)

    def resume(self, key: Array, draws: int, watch: Watch) -> Draws:
        # The stored seed keeps the new draws from repeating the old, whatever the key.
        key = jax.random.fold_in(key, self.seed[0])
        chains = Chains(key, self.problem, self.position, self.level, watch.mesh)
        old = self.kept
        chains.extra_moves = old.extra_moves
        if not old.extra_moves and old.watched is not None and self.doubt():
            chains.extra_moves = helpful_moves(self.problem, old.watched)
        # Draws that stood in for those of a warm-up are dropped, and one is run.
        warmup = 0 if old.warm else default_warmup(draws)
        new = GibbsRun(chains, warmup, draws, self.tolerance, old.stride).finish(watch)
        kept = _end_to_end(old, new) if old.warm else new
        return GibbsDraws.of(self.data, self.problem, chains, kept, self.tolerance)
