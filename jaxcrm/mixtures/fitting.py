"""`fit`: from data and a prior to a `Fit`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .. import _arguments as arguments
from .._tables import Table
from ..planning.level import as_tolerance
from ..posteriors.gibbs_type import GibbsType
from .chains import Chains, Position, Record, rung
from .components import Family
from .summary import Draws, Fit
from .sweeps import FEWEST_SLOTS, Problem, first_states, pose

# The first level is at most this, as the data may need far fewer clusters than the prior expects.
MOST_AT_FIRST = 128


def _terms(family: Family, mixture: tuple[Array, Any], x: Array) -> Array:
    log_shares, parameters = mixture
    logs = jnp.concatenate([family._log_probs(parameters, x), family._log_predictive(x)[None]])
    return jnp.where(log_shares[:, None] > -jnp.inf, log_shares[:, None] + logs, -jnp.inf)


class GibbsDraws(Draws):
    def __init__(
        self, y: Table, problem: Problem, chains: Chains, record: Record, tolerance: float
    ) -> None:
        self.y, self.problem, self.record, self.tolerance = y, problem, record, tolerance
        self.position, self.seed = (
            chains.position,
            np.asarray(jax.random.bits(chains.next_key(), (2,), np.uint32)),
        )
        self.terms, self.shared, self.discrete = _terms, problem.family, problem.family._discrete
        self.mixtures = record.log_shares, record.parameters
        self.level, self.error = chains.slots, float(np.mean(record.exhausted))
        self.hyperparameters = record.hyperparameters
        weights = np.exp(record.log_shares[..., :-1])
        self.monitored = {
            "clusters": record.clusters,
            "largest weight": weights.max(-1),
            "squared weights": np.sum(weights**2, axis=-1),
        }

    def encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.family._encode(table)

    def labels(self, draws: int) -> Iterator[np.ndarray]:
        key = jax.random.wrap_key_data(jnp.asarray(self.seed), impl="threefry2x32")
        return Chains(key, self.problem, self.position, self.level).labels(draws)

    def resume(self, key: Array, draws: int, mesh: Mesh | None, progress: bool) -> Draws:
        # The stored seed keeps the new draws from repeating the old, whatever the key.
        key = jax.random.fold_in(key, self.seed[0])
        chains = Chains(key, self.problem, self.position, self.level, mesh)
        old, new = self.record, chains.run(0, draws, self.tolerance, progress)
        more = chains.slots - self.level

        def widened(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, more * (axis == 2)) for axis in range(x.ndim)], mode="edge")

        log_shares = np.insert(old.log_shares, [self.level] * more, -np.inf, axis=2)
        old = old._replace(log_shares=log_shares, parameters=jax.tree.map(widened, old.parameters))
        record = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), old, new)
        return GibbsDraws(self.y, self.problem, chains, record, self.tolerance)


def _first_level(problem: Problem) -> int:
    """From a rough count of the clusters that the prior expects. Each growth compiles anew."""
    model = getattr(problem.prior.subject, "model", None)
    if not isinstance(model, GibbsType):
        return 32
    own: Any = model.process
    a = (
        max(own.concentration if hasattr(own, "concentration") else own.mass * own.rate, 0)
        + own.discount
    )
    growth, d = np.log1p(problem.n / a), max(own.discount, 1e-9)
    expected = min(a * np.expm1(d * growth) / d, problem.n)
    return rung(np.clip((1.5 + d) * expected + 14, 24, MOST_AT_FIRST))


def fit(
    key: Array,
    y: Any,
    process: Any,
    components: Any = None,
    *,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    tolerance: float = 0.001,
    level: int | None = None,
    split_merge: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior of a mixture. It warns if the chains disagree.

    Args:
        key: A JAX random key.
        y: The points, of shape (n,) or (n, columns): a list, an array or a pandas object.
        process: Any process, which is normalized; `PitmanYor`; or a `Hyperprior`, whose parameters
            are sampled too.
        components: Their family and prior. The default is `Gaussian()`.
        draws: The sweeps to keep from each chain.
        warmup: The sweeps before those. The default is half of `draws`, and at least 200.
        chains: They run together, each from a random number of clusters.
        tolerance: The largest `Fit.error` to accept. Slots are added until it is met.
        level: The number of slots to start with.
        split_merge: Whether each sweep also tries to split a cluster or merge two. By default it
            does if `y` has over 200 numbers.
        mesh: Devices to share the points. On several hosts, make the same call in each.
        progress: Show a progress bar.
    """
    key, tolerance = arguments.random_key(key), as_tolerance(tolerance)
    draws, chains = (
        arguments.whole("draws", draws, least=1),
        arguments.whole("chains", chains, least=1),
    )
    warmup = max(draws // 2, 200) if warmup is None else arguments.whole("warmup", warmup)
    mesh = None if mesh is None else arguments.mesh_of(mesh)
    problem, table = pose(y, process, components, split_merge)
    level = (
        _first_level(problem)
        if level is None
        else arguments.whole("level", level, least=FEWEST_SLOTS)
    )
    numbers = problem.family._size(problem.y)
    arguments.allocatable((chains, draws, level, numbers), "Lower draws or chains.")
    running = Chains(
        key, problem, Position(*first_states(key, problem, chains, level)), level, mesh
    )
    record = running.run(warmup, draws, tolerance, progress)
    return Fit(GibbsDraws(table, problem, running, record, tolerance))
