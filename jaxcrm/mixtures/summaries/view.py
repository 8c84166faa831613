"""A table of any width, seen in the plane that parts its clusters best."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...tables.columns import CATEGORY
from . import filling, membership
from .fit import Fit

# This share of each column's variance is added to the clusters' own, which keeps the view steady.
# A category's is larger, or one that never varies within a cluster would take up a whole axis.
RIDGES = (0.05, 1.0)
# An axis is named by this many of its columns, which fit its label.
NAMED_TERMS = 3
# Rows of categories alone coincide, so they are scattered by this share of an axis's spread.
JITTER = 0.03


class View(NamedTuple):
    """Each row's place, its cluster and that cluster's chance; and the names of the two axes."""

    points: np.ndarray
    labels: np.ndarray
    chances: np.ndarray
    names: list[str]


def _directions(z: np.ndarray, labels: np.ndarray, ridges: list[float]) -> np.ndarray:
    """Fisher's discriminants, and with too few clusters for two, the widest direction left."""
    means = np.stack([z[labels == label].mean(0) for label in range(labels.max() + 1)])[labels]
    gaps, ridge = z - means, len(z) * np.diag(ridges)
    within = gaps.T @ gaps
    return scipy.linalg.eigh(means.T @ means + 1e-3 * within, within + ridge)[1][:, :-3:-1]


def _blend(weights: np.ndarray, names: list[str]) -> str:
    order = np.argsort(-np.abs(weights))[:NAMED_TERMS]
    terms = (f"{'+−'[int(weights[j] < 0)]} {abs(weights[j]):.2f} {names[j]}" for j in order)
    text = " ".join(terms).removeprefix("+ ")
    return f"{text} …" if len(names) > NAMED_TERMS else text


def view_of(fit: Fit) -> View:
    draws = fit._draws
    labels = fit._labels()
    rng = np.random.default_rng(0)
    chances = membership.chances(draws, labels, draws.y)[np.arange(len(labels)), labels]
    schema, parts = draws.data.schema, dict[str, np.ndarray]()
    for column, x in zip(schema.fitted, filling.filled(draws, draws.y, None).T, strict=True):
        name = str(column.name) if schema.named else "y" if schema.flat else f"column {column.name}"
        if column.kind == CATEGORY:
            parts |= {f"{name}={label}": x == code for code, label in enumerate(column.labels)}
        else:
            parts[f"log {name}" if column.log else name] = x
    y = np.column_stack([*parts.values()]).astype(float)
    names = list(parts)
    if len(names) == 1:
        heights = labels + rng.uniform(-0.25, 0.25, len(labels))
        return View(np.column_stack([y, heights]), labels, chances, [*names, "cluster"])
    if len(names) == 2 and all(column.kind != CATEGORY for column in schema.fitted):
        return View(y, labels, chances, names)
    z = (y - y.mean(0)) / np.where(y.std(0) > 0, y.std(0), 1)
    axes = _directions(z, labels, [RIDGES[x.dtype == bool] for x in parts.values()])
    axes /= axes[np.abs(axes).argmax(0), [0, 1]]
    points = z @ axes
    points += draws.discrete * JITTER * points.std(0) * rng.normal(size=points.shape)
    return View(points, labels, chances, [_blend(axis, names) for axis in axes.T])
