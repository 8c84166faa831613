"""The size and the parameters of each cluster of a partition, with intervals."""

import numpy as np

from ...inputs.columns import CATEGORY
from ...inputs.schema import Schema
from ..families.features import CHANCE, MEAN, SD, Feature
from .draws import Draws
from .membership import held_points, shares_of

DRAWS = 400


def _name(feature: Feature, schema: Schema) -> str:
    if feature.column is None:
        return feature.name
    column = schema.fitted[feature.column]
    name = str(column.name) if schema.named else "y" if schema.flat else f"y{column.name}"
    if feature.category is not None:
        label = column.labels[feature.category] if column.kind == CATEGORY else feature.category
        return f"{name}={label} {CHANCE}"
    logged = {MEAN: "geometric mean", SD: "log sd"} if column.log else {}
    return f"{name} {logged.get(feature.name, feature.name)}"


def describe(draws: Draws, partition: np.ndarray, probability: float) -> dict[str, np.ndarray]:
    """In each draw, a cluster is the blend of the components that hold its points."""
    (mixtures, labels), schema = draws.labelled(DRAWS), draws.data.schema
    held = np.stack([held_points(slots, partition, draws.level)[:-1] for slots in labels])
    shares = np.stack([shares_of(slots, partition, draws.level)[:-1, :-1] for slots in labels])
    weights, features = draws.weights_and_features(mixtures)
    parts, used = held / held.sum(1, keepdims=True), held.any(-1)

    def blend(values: np.ndarray) -> np.ndarray:
        return np.sum(parts * values, axis=1)

    table = {"cluster": np.arange(partition.max() + 1), "size": np.bincount(partition)}
    values, gaps = {"weight": np.sum(weights[..., None] * shares, axis=1)}, np.zeros(())
    for feature in features:
        x = np.where(used, feature.values.reshape(used.shape), 0.0)[..., None]
        value = np.sqrt(blend(x**2 + gaps**2)) if feature.name == SD else blend(x)
        gaps = x - value[:, None]
        logged = feature.name == MEAN and schema.fitted[feature.column or 0].log
        values[_name(feature, schema)] = np.exp(value) if logged else value
    for name, value in values.items():
        low, middle, high = np.quantile(value, 0.5 + np.array([-0.5, 0, 0.5]) * probability, axis=0)
        table |= {name: middle, f"{name} low": low, f"{name} high": high}
    return table
