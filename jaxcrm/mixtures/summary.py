"""Summaries of a mixture's posterior that do not depend on how its components are labelled."""

import abc
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import logsumexp

from .. import _arguments as arguments
from .._tables import Table
from ..backend.compiling import compiled
from ..backend.members import together
from ..backend.precision import matmul
from ..numerics.special import log_sum
from .components import read_points
from .partitions import best_partition

Terms = Callable[[Any, Any, Array], Array]

# Above this R-hat, the chains are said to disagree.
R_HAT_LIMIT = 1.05
# Densities are computed for at most this many pairs of a draw and a point at a time.
AT_A_TIME = 2**22
# The log likelihood that is monitored is that of this many points, evenly spaced in the data.
MONITORED = 200
# `partition` uses at most this many draws and labels, and `predict` fewer.
PARTITION_DRAWS, PARTITION_LABELS, PREDICT_DRAWS = 1000, 3_000_000, 50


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

    def resume(self, key: Array, draws: int, mesh: Mesh | None, progress: bool) -> "Draws":
        raise TypeError("This fit comes from NumPyro. Continue it there, and summarize it again.")

    def flat(self, most: int | None = None) -> Any:
        """The mixtures along one axis, thinned to at most so many."""
        total = math.prod(jax.tree.leaves(self.mixtures)[0].shape[:2])
        step = -(-total // (most or total))
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[::step], self.mixtures)


@functools.partial(compiled, static=(0, 4))
def _log_densities(terms: Terms, shared: Any, mixtures: Any, x: Array, level: int) -> Array:
    return together(lambda one: log_sum(terms(shared, one, x).T), mixtures, level * len(x))


@functools.partial(compiled, static=(0,))
def _votes(terms: Terms, shared: Any, mixtures: Any, y: Array, members: Array, x: Array) -> Array:
    """A new point votes through its likely components, for the labels that their points have."""

    def add(votes: Array, one: Any) -> tuple[Array, None]:
        held = matmul(jax.nn.softmax(terms(shared, one, y), axis=0), members)
        occupied = jnp.sum(held, axis=1, keepdims=True)
        chances = jax.nn.softmax(terms(shared, one, x) + jnp.log(jnp.minimum(occupied, 1)), axis=0)
        return votes + matmul(chances.T, held / (occupied + 1e-30)), None

    return lax.scan(add, jnp.zeros((len(x), members.shape[1])), mixtures)[0]


@compiled
def _count_pairs(pairs: Array, labels: Array) -> Array:
    return lax.scan(lambda pairs, row: (pairs + (row[:, None] == row), None), pairs, labels)[0]


def diagnose(x: np.ndarray) -> tuple[float, float]:
    """The effective number of draws, and split R-hat."""
    if x.shape[1] < 4:
        return np.nan, np.nan
    if np.ptp(x) == 0:
        return x.size, 1.0
    with np.errstate(all="ignore"):
        x = np.asarray(x, float)
        r_hat = np.nan_to_num(split_gelman_rubin(x), nan=np.inf, posinf=np.inf)
        return float(effective_sample_size(x)), float(r_hat)


def disagreement(quantities: dict[str, np.ndarray]) -> str | None:
    r_hats = {name: diagnose(x)[1] for name, x in quantities.items()}
    if not (names := [name for name, r_hat in r_hats.items() if r_hat > R_HAT_LIMIT]):
        return None
    return (
        f"The chains disagree on {', '.join(names)} (R-hat {max(r_hats[x] for x in names):.2f}), "
        "so this may not be the posterior. Run them for longer."
    )


class Fit:
    """The posterior of a mixture, from `fit` or `summarize`. Print it for its diagnostics."""

    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        self._partition: np.ndarray | None = None
        if problem := disagreement(draws.monitored | draws.hyperparameters):
            warnings.warn(problem, stacklevel=3)

    @property
    def clusters(self) -> np.ndarray:
        """The number of occupied clusters, of shape (chains, draws)."""
        return self._draws.monitored["clusters"]

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        """Draws of the random parameters of a `Hyperprior`, or of a model's scalar sites."""
        return self._draws.hyperparameters

    @property
    def level(self) -> int:
        """The number of slots."""
        return self._draws.level

    @property
    def error(self) -> float | None:
        """The share of the sweeps that ran out of slots. Its mean bounds the total-variation error
        of the posterior. It is None for a NumPyro fit."""
        return self._draws.error

    def _points(self, x: Any) -> Table:
        y = self._draws.y.values
        table = read_points("x", x, y.size // len(y))
        return table._replace(values=table.values.reshape(-1, *y.shape[1:]))

    def _log_densities(self, table: Table, most: int | None = None) -> Iterator[np.ndarray]:
        """By draw and point, for some of the points at a time."""
        own, (x, left_out) = self._draws, self._draws.encode(table)
        mixtures, count = (
            own.flat(most),
            -(-len(x) * min(self.clusters.size, most or np.inf) // AT_A_TIME),
        )
        size = -(-len(x) // int(min(count, len(x))))
        for start in range(0, len(x), size):
            part = x[
                np.minimum(np.arange(start, start + size), len(x) - 1)
            ]  # one shape, one compilation
            logs = np.asarray(
                _log_densities(own.terms, own.shared, mixtures, part, own.level), float
            )
            yield logs[:, : len(x) - start] + left_out[start : start + size]

    def density(self, x: Any) -> np.ndarray:
        """The mixture's density, of shape (chains, draws, points)."""
        table = self._points(x)
        shape = (*self.clusters.shape, len(table.values))
        arguments.allocatable((2, *shape), "Use log_density or density_band, or fewer points.")
        return np.exp(np.hstack(list(self._log_densities(table)))).reshape(shape)

    def log_density(self, x: Any) -> np.ndarray:
        """The log of the posterior mean density at each point: the score of held-out data."""
        logs = [logsumexp(part, axis=0) for part in self._log_densities(self._points(x))]
        return np.concatenate(logs) - np.log(self.clusters.size)

    def density_band(self, x: Any, probability: float = 0.9) -> tuple[np.ndarray, ...]:
        """The lower end, the mean and the upper end of the density at each point."""
        if not 0 < arguments.scalar("probability", probability, "it picks quantiles") < 1:
            raise ValueError(
                f"probability must lie between 0 and 1, such as 0.9, got {probability}."
            )
        parts = []
        for heights in map(np.exp, self._log_densities(self._points(x))):
            low, high = np.quantile(heights, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
            parts.append([low, heights.mean(0), high])
        return tuple(np.hstack(parts))

    def coclustering(self) -> np.ndarray:
        """The chance that two points share a cluster, of shape (n, n). A fit keeps no labels, so
        this draws as many again, which takes about as long as the fit did."""
        n, total = len(self._draws.y.values), 0
        arguments.allocatable((2, n, n), "Use partition(), or fit a sample of the points.")
        pairs = jnp.zeros((n, n), np.int32)
        for labels in self._draws.labels(self.clusters.shape[1]):
            pairs, total = _count_pairs(pairs, labels), total + len(labels)
        return np.asarray(pairs) / total

    def partition(self) -> np.ndarray:
        """A label for each point, from 0 for the largest cluster: the partition of least expected
        variation of information that a local search finds."""
        if self._partition is None:
            (chains, draws), n = self.clusters.shape, len(self._draws.y.values)
            wanted = int(np.clip(PARTITION_LABELS // n, 20, PARTITION_DRAWS))
            step = int(np.clip(chains * draws // wanted, 1, 5))
            parts = self._draws.labels(min(-(-step * wanted // chains), draws))
            rng = np.random.default_rng(0)  # a fixed stride could fall on one chain alone
            thinned = [part[rng.permutation(len(part))[: -(-len(part) // step)]] for part in parts]
            self._partition = best_partition(np.concatenate(thinned))
        return self._partition.copy()

    def predict(self, x: Any) -> np.ndarray:
        """For each new point, the cluster of `partition` that it most likely belongs to."""
        own, labels = self._draws, self.partition()
        points, members = own.encode(self._points(x))[0], np.eye(labels.max() + 1)[labels]
        arguments.allocatable((own.level, len(points)), "Predict fewer points at a time.")
        votes = _votes(
            own.terms, own.shared, own.flat(PREDICT_DRAWS), own.encode(own.y)[0], members, points
        )
        return np.argmax(np.asarray(votes), axis=1)

    def resume(
        self, key: Array, draws: int = 1000, *, mesh: Mesh | None = None, progress: bool = True
    ) -> "Fit":
        """A fit with these draws and as many more as asked, from where the chains stopped."""
        draws = arguments.whole("draws", draws, least=1)
        mesh = None if mesh is None else arguments.mesh_of(mesh)
        return Fit(self._draws.resume(arguments.random_key(key), draws, mesh, progress))

    def _quantities(self) -> dict[str, np.ndarray]:
        y = self._draws.y
        some = y._replace(values=y.values[:: -(-len(y.values) // MONITORED)], labels=())
        scores = np.hstack(list(self._log_densities(some))).mean(1)
        own = self._draws.monitored | {"mean log density": scores.reshape(self.clusters.shape)}
        return own | {name: x for name, x in self.hyperparameters.items() if name not in own}

    def to_arviz(self) -> Any:
        """The quantities that it prints, and the data, for ArviZ."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ. Run: pip install arviz") from None
        draws = {name.replace(" ", "_"): x for name, x in self._quantities().items()}
        groups: Any = {"posterior": draws, "observed_data": {"y": self._draws.y.values}}
        return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)

    def __repr__(self) -> str:
        (chains, draws), quantities = self.clusters.shape, self._quantities()
        low, high = np.quantile(self.clusters, [0.05, 0.95], method="nearest")
        error = "" if self.error is None else f", error {self.error:.2g}"
        lines = [
            f"Mixture of {len(self._draws.y.values):,} points: {chains} chains of {draws:,} draws, "
            f"level {self.level}{error}",
            f"Occupied clusters: {self.clusters.mean():.1f} on average, "
            f"90% between {low} and {high}",
            "",
            f"{'quantity':<18} {'mean':>9} {'sd':>8} {'ESS':>6} {'R-hat':>6}",
        ]
        for name, x in quantities.items():
            size, r_hat = diagnose(x)
            lines.append(f"{name:<18} {x.mean():>9.4g} {x.std():>8.2g} {size:>6.0f} {r_hat:>6.3f}")
        if problem := disagreement(quantities):
            lines += ["", f"Warning: {problem}"]
        return "\n".join(lines)
