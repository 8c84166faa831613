"""Summaries of a mixture's posterior that do not depend on how its components are labelled."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.special import logsumexp

from ...backend.compiling import compiled
from ...inputs import arguments
from ...inputs.tables import Table, read_points
from . import membership
from .diagnostics import diagnose, disagreement
from .draws import Draws
from .partitions import best_partition, by_size

# The log likelihood that is monitored is that of this many points, evenly spaced in the data.
MONITORED = 200
# `partition` uses at most this many draws and labels.
PARTITION_DRAWS, PARTITION_LABELS = 400, 1_000_000


@compiled
def _count_pairs(pairs: Array, labels: Array) -> Array:
    return lax.scan(lambda pairs, row: (pairs + (row[:, None] == row), None), pairs, labels)[0]


def _brief(values: np.ndarray, most: int = 8) -> str:
    shown = [f"{x:.4g}" for x in values.ravel()[:most]]
    return ", ".join(shown + [f"and {values.size - most} more"] * (values.size > most))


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
    def learned(self) -> dict[str, np.ndarray]:
        """Draws of the parts of the components' prior that were learned, by chain and draw, in the
        data's units. A Gaussian's `width` is a typical cluster's standard deviation by column."""
        return self._draws.learned()

    @property
    def level(self) -> int:
        """The number of slots."""
        return self._draws.level

    @property
    def error(self) -> float | None:
        """The share of the sweeps that ran out of slots. It is an estimate: its mean bounds the
        posterior's total-variation error, once the chains have mixed. A NumPyro fit has None."""
        return self._draws.error

    def _points(self, x: Any) -> Table:
        y = self._draws.y.values
        table = read_points("x", x, y.size // len(y))
        return table._replace(values=table.values.reshape(-1, *y.shape[1:]))

    def density(self, x: Any) -> np.ndarray:
        """The mixture's density, of shape (chains, draws, points)."""
        table = self._points(x)
        shape = (*self.clusters.shape, len(table.values))
        arguments.allocatable((2, *shape), "Use log_density or density_band, or fewer points.")
        return np.exp(np.hstack(list(self._draws.log_densities(table)))).reshape(shape)

    def log_density(self, x: Any) -> np.ndarray:
        """The log of the posterior mean density at each point: the score of held-out data."""
        logs = [logsumexp(part, axis=0) for part in self._draws.log_densities(self._points(x))]
        return np.concatenate(logs) - np.log(self.clusters.size)

    def density_band(self, x: Any, probability: float = 0.9) -> tuple[np.ndarray, ...]:
        """The lower end, the mean and the upper end of the density at each point."""
        if not 0 < arguments.scalar("probability", probability, "it picks quantiles") < 1:
            raise ValueError(
                f"probability must lie between 0 and 1, such as 0.9, got {probability}."
            )
        parts = []
        for heights in map(np.exp, self._draws.log_densities(self._points(x))):
            low, high = np.quantile(heights, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
            parts.append([low, heights.mean(0), high])
        return tuple(np.hstack(parts))

    def coclustering(self) -> np.ndarray:
        """The chance that two points share a component, of shape (n, n). A fit of many points keeps
        few labels, so this then draws more, which takes about as long as the fit did."""
        n, total = len(self._draws.y.values), 0
        arguments.allocatable((2, n, n), "Use partition(), or fit a sample of the points.")
        pairs = jnp.zeros((n, n), np.int32)
        for labels in self._draws.labels(self.clusters.shape[1]):
            pairs, total = _count_pairs(pairs, labels), total + len(labels)
        return np.asarray(pairs) / total

    def partition(self) -> np.ndarray:
        """A label for each point, from 0 for the largest cluster: the partition of least expected
        variation of information that a local search finds. If Gaussians have learned their scale,
        clusters that lie as close as the halves of one are then joined."""
        if self._partition is None:
            own = self._draws
            most = int(np.clip(PARTITION_LABELS // len(own.y.values), 20, PARTITION_DRAWS))
            self._partition = by_size(own.joined(best_partition(own.labelled(most)[1])))
        return self._partition.copy()

    def predict(self, x: Any) -> np.ndarray:
        """For each new point, the cluster of `partition` that it most likely belongs to. A real
        point that is far from them all gets the nearest, and `novelty` tells which those are."""
        return membership.likeliest(self._draws, self.partition(), self._points(x))

    def novelty(self, x: Any) -> np.ndarray:
        """The chance that each new point belongs to none of the clusters of `partition`."""
        return np.exp(membership.log_chances(self._draws, self.partition(), self._points(x))[-1])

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
        scores = np.hstack(list(self._draws.log_densities(some))).mean(1)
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
        error = "" if self.error is None else f", estimated error {self.error:.2g}"
        lines = [
            f"Mixture of {len(self._draws.y.values):,} points: {chains} chains of {draws:,} draws, "
            f"level {self.level}{error}",
            f"Occupied clusters: {self.clusters.mean():.1f} on average, "
            f"90% between {low} and {high}",
        ]
        for name, x in self.learned.items():
            lines.append(f"Learned {name}: {_brief(np.median(x, axis=(0, 1)))}")
        lines += ["", f"{'quantity':<18} {'mean':>9} {'sd':>8} {'ESS':>6} {'R-hat':>6}"]
        for name, x in quantities.items():
            size, r_hat = diagnose(x)
            lines.append(f"{name:<18} {x.mean():>9.4g} {x.std():>8.2g} {size:>6.0f} {r_hat:>6.3f}")
        if problem := disagreement(quantities):
            lines += ["", f"Warning: {problem}"]
        return "\n".join(lines)
