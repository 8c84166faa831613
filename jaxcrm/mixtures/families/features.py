"""The numbers by which a cluster is described."""

from typing import Any, NamedTuple

import jax
import numpy as np

MEAN, SD, CHANCE = "mean", "sd", "chance"


class Feature(NamedTuple):
    """One number for each slot, which `Fit.describe` shows.

    Attributes:
        name: What it is called. An "sd" follows the "mean" of its column, and is pooled with it.
        values: By slot.
        column: The place of its column, if it has one.
        category: The code of its category, if it is the chance of one.
    """

    name: str
    values: np.ndarray
    column: int | None = None
    category: int | None = None


def by_column(means: Any, widths: Any = None) -> list[Feature]:
    """The features for the means and widths of columns, from arrays of shape (slots, columns)."""
    named = {MEAN: means} if widths is None else {MEAN: means, SD: widths}
    return [
        Feature(name, np.asarray(x, float)[:, column], column)
        for column in range(np.shape(means)[1])
        for name, x in named.items()
    ]


def by_entry(parameters: Any) -> list[Feature]:
    """Every entry of a pytree of arrays that have the slots on their first axis."""
    features = []
    for path, leaf in jax.tree.leaves_with_path(parameters):
        name = jax.tree_util.keystr(path, simple=True, separator=" ") or "parameter"
        for index in np.ndindex(np.shape(leaf)[1:]):
            values = np.asarray(leaf, float)[(slice(None), *index)]
            features.append(Feature(f"{name}{list(index) or ''}", values))
    return features
