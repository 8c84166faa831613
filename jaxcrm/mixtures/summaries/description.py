"""The size and the parameters of each cluster of a partition, with intervals."""

from collections.abc import Iterator

import numpy as np

from ...tables.columns import CATEGORY, Column
from ...tables.schema import Schema
from ..families.features import CHANCE, MEAN, SD, Feature
from .draws import Draws
from .membership import held_points

# So many draws leave twenty beyond each end of a 90% interval.
DRAWS = 400


def _column_name(column: Column, schema: Schema) -> str:
    return str(column.name) if schema.named else "y" if schema.flat else f"y{column.name}"


def _name(feature: Feature, schema: Schema) -> str:
    if feature.column is None:
        return feature.name
    column = schema.fitted[feature.column]
    name = _column_name(column, schema)
    if feature.category is not None:
        label = column.labels[feature.category] if column.kind == CATEGORY else feature.category
        return f"{name}={label} {CHANCE}"
    logged = {MEAN: "geometric mean", SD: "log sd"} if column.log else {}
    return f"{name} {logged.get(feature.name, feature.name)}"


def _members(slots: np.ndarray, partition: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
    """By component and cluster: its part in the cluster, and the cluster's part of its weight.

    A component belongs whole to the cluster that has most of its points. Where groups overlap it
    holds border points of its neighbour's too, and blending it into that one would bias both. A
    cluster that gets none in this draw shares the component that has most of its points.
    """
    held = held_points(slots, partition, level)[:-1]
    belongs = (held.argmax(1)[:, None] == np.arange(held.shape[1])) & (held > 0)
    belongs |= ~belongs.any(0) & (held.argmax(0) == np.arange(level)[:, None])
    sizes = belongs * np.bincount(slots, minlength=level)[:, None]
    points = belongs * held
    return sizes / sizes.sum(0), points / np.maximum(points.sum(1, keepdims=True), 1)


def _moments_of_flags(
    values: dict[str, np.ndarray], schema: Schema
) -> Iterator[tuple[str, np.ndarray]]:
    """A column of two numbers has a mean and a spread, as well as its chances."""
    for j, column in enumerate(schema.fitted):
        if column.coded_by_numbers and len(column.labels) == 2:
            (low, high) = column.labels
            chance = values.get(_name(Feature(CHANCE, np.zeros(0), j, 1), schema))
            if chance is not None:
                spread = (high - low) * np.sqrt(np.maximum(chance * (1 - chance), 0))
                yield f"{_column_name(column, schema)} {MEAN}", low + (high - low) * chance
                yield f"{_column_name(column, schema)} {SD}", spread


def describe(
    draws: Draws, partition: np.ndarray, ends: tuple[float, float]
) -> dict[str, np.ndarray]:
    """In each draw, a cluster is the pool of the components that belong to it."""
    (mixtures, labels), schema = draws.labelled(DRAWS), draws.data.schema
    parts, shares = np.stack([_members(slots, partition, draws.level) for slots in labels], axis=1)
    (weights, features) = draws.weights_and_features(mixtures)
    used = parts.any(-1)

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.sum(parts * values, axis=1)

    table = {"cluster": np.arange(partition.max() + 1), "size": np.bincount(partition)}
    values = {"weight": np.sum(weights[..., None] * shares, axis=1)}
    gaps = np.zeros(())
    for feature in features:
        x = np.where(used, feature.values.reshape(used.shape), 0.0)[..., None]
        value = np.sqrt(pooled(x**2 + gaps**2)) if feature.name == SD else pooled(x)
        gaps = x - value[:, None]
        logged = feature.name == MEAN and schema.fitted[feature.column or 0].log
        values[_name(feature, schema)] = np.exp(value) if logged else value
    for name, value in [*values.items(), *_moments_of_flags(values, schema)]:
        low, middle, high = np.quantile(value, [ends[0], 0.5, ends[1]], axis=0)
        table |= {name: middle, f"{name} low": low, f"{name} high": high}
    return table
