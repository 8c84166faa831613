"""The Gibbs sampler's draws, as a `Fit` sees them."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ...inputs.tables import Table
from ..families.base import Components, log_probs, with_fields
from ..sampler.chains import Chains
from ..sampler.problem import Problem
from ..sampler.running import Kept, Run
from ..sampler.sweep import Position
from .diagnostics import r_hat
from .draws import Draws, evenly
from .partitions import distances

# With this many draws' labels in hand, no more are drawn.
ENOUGH_LABELLED = 1000


def _terms(family: Components, mixture: tuple[Array, Any, dict[str, Array]], x: Array) -> Array:
    log_shares, parameters, shared = mixture
    family = with_fields(family, shared)
    logs = jnp.vstack([log_probs(family, parameters, x), family.log_prior_predictive(x)])
    return jnp.where(log_shares[:, None] > -jnp.inf, log_shares[:, None] + logs, -jnp.inf)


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


def worst_r_hat(problem: Problem, kept: Kept) -> float:
    return max(map(r_hat, (_monitored(problem, kept) | kept.record.hyperparameters).values()))


def _end_to_end(old: Kept, new: Kept) -> Kept:
    """Draws, and then more, which may have more slots."""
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
        return Kept(record, None, new.labels, labelled, new.stride)
    watched = None if old.watched is None else joined(old.watched, new.watched)
    labelled = np.append(old.labelled, labelled)
    return Kept(record, watched, joined(old.labels, new.labels), labelled, new.stride)


class GibbsDraws(Draws):
    def __init__(
        self,
        y: Table,
        problem: Problem,
        kept: Kept,
        position: Position,
        seed: np.ndarray,
        tolerance: float,
    ) -> None:
        self.y, self.problem, self.kept = y, problem, kept
        self.position, self.seed, self.tolerance = position, seed, tolerance
        family, record = problem.family, kept.record
        self.terms, self.shared, self.discrete = _terms, family.for_new_points(), family.is_discrete
        self.mixtures = record.log_shares, record.parameters, record.shared
        self.level, self.error = record.log_shares.shape[2] - 1, float(np.mean(record.exhausted))
        self.hyperparameters, self.monitored = record.hyperparameters, _monitored(problem, kept)

    @staticmethod
    def of(y: Table, problem: Problem, chains: Chains, kept: Kept, tolerance: float) -> Draws:
        seed = np.asarray(jax.random.bits(chains.next_key(), (2,), np.uint32))
        return GibbsDraws(y, problem, kept, chains.position, seed, tolerance)

    def encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.family.encode_points(table)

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
            kept = Run(self._running_on(), 0, kept.record.clusters.shape[1], 1.0).finish(False)
        shape = kept.labels.shape[:2]
        chains, places = np.unravel_index(evenly(shape[0] * shape[1], most), shape)
        mixtures = kept.record.log_shares, kept.record.parameters, kept.record.shared
        chosen = jax.tree.map(lambda x: x[chains, kept.labelled[places]], mixtures)
        return chosen, kept.labels[chains, places].astype(int)

    def joined(self, labels: np.ndarray) -> np.ndarray:
        return self.problem.family.joined(self.problem.y, labels)

    def resume(self, key: Array, draws: int, mesh: Mesh | None, progress: bool) -> Draws:
        # The stored seed keeps the new draws from repeating the old, whatever the key.
        key = jax.random.fold_in(key, self.seed[0])
        chains = Chains(key, self.problem, self.position, self.level, mesh)
        new = Run(chains, 0, draws, self.tolerance, self.kept.stride).finish(progress)
        kept = _end_to_end(self.kept, new)
        return GibbsDraws.of(self.y, self.problem, chains, kept, self.tolerance)
