"""Summaries of a mixture's posterior that do not depend on how its components are labelled."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.special import logsumexp, softmax

from ...arguments import checks
from ...backend.compiling import compiled
from ...fitting.saving import File
from ...inference.diagnostics import Unconverged, for_arviz
from ...inference.rounds import Stopped, Watch
from ...reporting.caller import warn
from ...tables.schema import EncodedRows
from ...tables.writing import report
from ..families.gaps import from_neighbours
from . import description, filling, membership, printing, saving
from .draws import Draws
from .partitions import best_partition, by_size
from .valleys import hidden_groups

# The log likelihood that is monitored is that of this many points, evenly spaced in the data.
MONITORED = 200
# `partition` uses at most this many draws and labels.
PARTITION_DRAWS, PARTITION_LABELS = 400, 1_000_000


@compiled
def _count_pairs(pairs: Array, labels: Array) -> Array:
    return lax.scan(lambda pairs, row: (pairs + (row[:, None] == row), None), pairs, labels)[0]


class Fit:
    """The posterior of a mixture, from `fit` or `summarize`. Print it for its diagnostics.

    New rows `x` may be of any kind that `fit` takes. Named columns are matched by name, and any
    cell may be missing. A category that the data did not have gets a warning, and among n rows the
    chance 1 / (n + 1).
    """

    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        self._partition: np.ndarray | None = None
        if problem := draws.doubt():
            warn(problem, Unconverged)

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

    @property
    def stopped(self) -> Stopped:
        """Why it ended: "converged"; "time", at the limit of `seconds`; "work", if the chains still
        disagreed at the limit on their work; or "length", if you fixed that."""
        return self._draws.stopped

    def _read(self, x: Any) -> EncodedRows:
        return self._draws.data.schema.read("x", x)

    def _log_densities(self, rows: EncodedRows) -> Iterator[np.ndarray]:
        rarity = rows.unseen * np.log1p(len(self._draws.y.values))
        return self._draws.log_densities(rows.table, rows.log_jacobian - rarity)

    def density(self, x: Any) -> np.ndarray:
        """The mixture's density, of shape (chains, draws, points)."""
        rows = self._read(x)
        shape = (*self.clusters.shape, len(rows.table.values))
        checks.allocatable((2, *shape), "Use log_density or density_band, or fewer points.")
        return np.exp(np.hstack(list(self._log_densities(rows)))).reshape(shape)

    def log_density(self, x: Any) -> np.ndarray:
        """The log of the posterior mean density at each point: the score of held-out data. For a
        row that has gaps, it is that of the other cells."""
        logs = [logsumexp(part, axis=0) for part in self._log_densities(self._read(x))]
        return np.concatenate(logs) - np.log(self.clusters.size)

    def density_band(self, x: Any, probability: float = 0.9) -> tuple[np.ndarray, ...]:
        """The lower end, the mean and the upper end of the density at each point."""
        ends, parts = checks.interval_ends(probability), []
        for heights in map(np.exp, self._log_densities(self._read(x))):
            low, high = np.quantile(heights, ends, axis=0)
            parts.append([low, heights.mean(0), high])
        return tuple(np.hstack(parts))

    def coclustering(self) -> np.ndarray:
        """The chance that two points share a component, of shape (n, n). A fit of many points keeps
        few labels, so this then draws more, which takes about as long as the fit did."""
        counts, total = self._draws.data.counts, 0
        n = len(self._draws.y.values if counts is None else counts)
        checks.allocatable((2, n, n), "Use partition(), or fit a sample of the points.")
        pairs = jnp.zeros((n, n), np.int32)
        firsts = slice(None) if counts is None else np.cumsum(counts) - 1  # a copy of each row
        for labels in self._draws.labels(self.clusters.shape[1]):
            pairs = _count_pairs(pairs, labels[:, firsts])
            total = total + len(labels)
        chances = np.asarray(pairs) / total
        return chances if counts is None else np.where(np.outer(counts, counts), chances, np.nan)

    def _labels(self) -> np.ndarray:
        """The partition, with a label for each copy of a row."""
        if self._partition is None:
            draws, counts = self._draws, self._draws.data.counts
            most = int(np.clip(PARTITION_LABELS // len(draws.y.values), 20, PARTITION_DRAWS))
            labels = draws.joined(best_partition(draws.labelled(most)[1]))
            if counts is not None:
                rows = np.repeat(np.arange(len(counts)), counts)
                votes = np.zeros((len(counts), labels.max() + 1), int)
                np.add.at(votes, (rows, labels), 1)
                labels = votes.argmax(1)[rows]
            labels = by_size(labels)
            if problem := hidden_groups(draws.data, labels, draws.one_peak_columns()):
                warn(problem)
            self._partition = labels
        return self._partition

    def partition(self) -> np.ndarray:
        """A label for each row, from 0 for the largest cluster: the partition of least expected
        variation of information that a local search finds. If Gaussians have learned their scale,
        clusters that lie as close as the halves of one are then joined, and it warns if one still
        has a deep valley in some column. With `counts`, a row has the label of most of its copies,
        or if it has none that of `predict`."""
        if (data := self._draws.data).counts is None:
            return self._labels().copy()
        labels = self._labels()[np.cumsum(data.counts) - 1]
        absent = data.counts == 0
        if absent.any():
            table = data.table._replace(values=data.given[absent])
            labels[absent] = membership.chances(self._draws, self._labels(), table).argmax(1)
        return labels

    def predict_proba(self, x: Any) -> np.ndarray:
        """The chance of each cluster of `partition`, of shape (points, clusters), given that the
        point is in one. A real point that is far from them all gets the nearest for certain, and
        `novelty` tells which those are."""
        table = self._read(x).table
        return membership.chances(self._draws, self._labels(), table)

    def predict(self, x: Any) -> np.ndarray:
        """For each new point, its likeliest cluster: the largest entry of `predict_proba`."""
        return self.predict_proba(x).argmax(1)

    def novelty(self, x: Any) -> np.ndarray:
        """The chance that each new point belongs to none of the clusters of `partition`."""
        rows = self._read(x)
        logs = membership.log_chances(self._draws, self._labels(), rows.table)
        # Each row of a cluster that lacks a category makes that category less likely there.
        logs[:-1] -= np.outer(np.log1p(np.bincount(self._labels())), rows.unseen)
        return np.where(rows.log_jacobian > -np.inf, softmax(logs, axis=0)[-1], 1.0)

    def describe(self, probability: float = 0.9) -> Any:
        """A row for each cluster of `partition`: its `size`, its `weight`, and in each column its
        `mean` and `sd`, or the `chance` of each category. Each is a posterior median, and has an
        interval from `low` to `high`. It is a frame if the data were, and else a dict."""
        table = description.describe(self._draws, self._labels(), checks.interval_ends(probability))
        return report(table, self._draws.data.schema.kind)

    def sample(self, key: Array, n: int) -> Any:
        """n new rows, each on its own from the predictive law, in the data's kind of object."""
        key = checks.random_key(key)
        n = checks.whole("n", n, least=1)
        checks.allocatable((4, n, self._draws.y.rows.shape[1]), "Lower n.")
        return self._draws.data.schema.write(self._draws.sample(key, n))

    def impute(self, x: Any, key: Array | None = None) -> Any:
        """A copy of `x` with each gap filled, given the row's other cells: by its mean, its
        geometric mean on a log scale, or its likeliest category. With a key, by a draw. A column
        that is left empty makes this a regression or a classification."""
        key = None if key is None else checks.random_key(key)
        rows = self._read(x)
        return self._draws.data.schema.fill(rows, filling.filled(self._draws, rows.table, key))

    def save(self, path: File) -> None:
        """Write one file for `load`, whole or not at all. `path` may be an open file. It has the
        data, the draws and where the chains stopped. It holds no code, so your own family or
        process needs a pickle instead."""
        saving.save(self._draws, path)

    def resume(
        self, key: Array, draws: int = 1000, *, mesh: Mesh | None = None, progress: bool = True
    ) -> "Fit":
        """A fit with these draws and as many more as asked, from where the chains stopped."""
        draws = checks.whole("draws", draws, least=1)
        return Fit(
            self._draws.resume(checks.random_key(key), draws, Watch.of(None, progress, mesh))
        )

    def _quantities(self) -> dict[str, np.ndarray]:
        y = self._draws.y
        rows = from_neighbours(y.rows).reshape(y.values.shape)  # any fixed rows serve to monitor
        some = y._replace(values=rows[:: -(-len(rows) // MONITORED)], labels=())
        scores = np.hstack(list(self._draws.log_densities(some))).mean(1)
        quantities = self._draws.monitored | {
            "mean log density": scores.reshape(self.clusters.shape)
        }
        return quantities | {
            name: x for name, x in self.hyperparameters.items() if name not in quantities
        }

    def to_arviz(self) -> Any:
        """The quantities that it prints, and the data, for ArviZ."""
        draws = {name.replace(" ", "_"): x for name, x in self._quantities().items()}
        y = self._draws.data.schema.as_given(self._draws.y.rows).reshape(self._draws.y.values.shape)
        return for_arviz(posterior=draws, observed_data={"y": y})

    def __repr__(self) -> str:
        return printing.summary(self._draws, self._quantities())


def load(path: File) -> Fit:
    """The fit that `Fit.save` wrote. It runs no code from it, and needs no data-frame library.

    Raises:
        ValueError: If the file is cut off, damaged, of another kind, or from a newer version.
    """
    return Fit(saving.load(path))
