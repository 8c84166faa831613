"""Several families side by side, each on columns of its own, and independent within a cluster."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...inputs.tables import Table
from .base import (
    Components,
    Family,
    log_marginals,
    log_probs,
    prepared,
    sample_slots,
    statistics,
    with_fields,
)
from .features import Feature
from .gaps import Completion
from .shared import move_shared


class Product(Components):
    """An encoded point is those of the parts, end to end. A part's shared field is "0.name".

    `columns` has each part's places in the table, and `shapes` those of its points.
    """

    parts: tuple[Components, ...]
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    vectorized = True

    @staticmethod
    def of(table: Table, groups: Sequence[tuple[tuple[int, ...], Family]]) -> "Product":
        tables = [table.only(places) for places, _ in groups]
        parts = tuple(
            prepared(family, own) for (_, family), own in zip(groups, tables, strict=True)
        )
        first = [own._replace(values=own.values[:1]) for own in tables]
        shapes = (
            part.encode_points(own)[0].shape[1:] for part, own in zip(parts, first, strict=True)
        )
        return Product(parts, tuple(places for places, _ in groups), tuple(shapes))

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return all(part.is_discrete for part in self.parts)

    def _tables(self, table: Table) -> Iterator[tuple[Components, Table]]:
        return zip(self.parts, map(table.only, self.columns), strict=True)

    def _split(self, y: Any) -> list[Any]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return [
            y[:, end - math.prod(shape) : end].reshape(len(y), *shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]

    def _each(self, *given: Any) -> Iterator[Any]:
        return zip(self.parts, *given, strict=True)

    def _keys(self, key: Array) -> list[Array]:
        return [jax.random.fold_in(key, index) for index in range(len(self.parts))]

    def _own(self, index: int, shared: Mapping[str, Any]) -> dict[str, Any]:
        named = (name.partition(".") for name in shared)
        return {name: shared[f"{at}.{name}"] for at, _, name in named if at == str(index)}

    def _with_fields(self, values: Mapping[str, Any]) -> Self:
        parts = (with_fields(part, self._own(i, values)) for i, part in enumerate(self.parts))
        return super()._with_fields({"parts": tuple(parts)})

    def _owners(self) -> dict[str, Components]:
        return {f"{index}.": part for index, part in enumerate(self.parts)}

    def shared_fields(self) -> tuple[str, ...]:
        owners = self._owners().items()
        return tuple(prefix + name for prefix, part in owners for name in part.shared_fields())

    def statistics(self, y: Array) -> Any:
        return tuple(statistics(part, own) for part, own in self._each(self._split(y)))

    def cluster_totals(self, y: Array, labels: Array, counts: Array) -> Any:
        return tuple(
            part.cluster_totals(x, labels, counts) for part, x in self._each(self._split(y))
        )

    def pool_totals(self, counts: Array, totals: Any, other_counts: Array, others: Any) -> Any:
        each = self._each(totals, others)
        return tuple(part.pool_totals(counts, own, other_counts, more) for part, own, more in each)

    def log_marginal(self, count: Array, total: Any) -> Any:
        return sum(log_marginals(part, count, own) for part, own in self._each(total))

    def sample(self, key: Array, count: Array, total: Any) -> Any:
        each = self._each(self._keys(key), total)
        return tuple(sample_slots(part, key, count, own) for part, key, own in each)

    def resample(self, key: Array, counts: Array, totals: Any) -> tuple[dict[str, Array], Any]:
        shared, parameters = dict[str, Array](), []
        for index, (part, own_key, own) in enumerate(self._each(self._keys(key), totals)):
            move_key, draw_key = jax.random.split(own_key)
            moved = move_shared(move_key, part, counts, own)
            drawn, values = with_fields(part, moved).resample(draw_key, counts, own)
            shared |= {f"{index}.{name}": x for name, x in (moved | drawn).items()}
            parameters.append(values)
        return shared, tuple(parameters)

    def log_prob(self, parameters: Any, y: Array) -> Any:
        return sum(log_probs(*given) for given in self._each(parameters, self._split(y)))

    def log_prior_predictive(self, y: Array) -> Any:
        return sum(part.log_prior_predictive(own) for part, own in self._each(self._split(y)))

    def log_proposal(self, key: Array, counts: Array, totals: Any, y: Array) -> Any:
        each = self._each(self._keys(key), totals, self._split(y))
        return sum(part.log_proposal(key, counts, own, x) for part, key, own, x in each)

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        points, left_out = zip(
            *(part.encode_points(x) for part, x in self._tables(table)), strict=True
        )
        return _side_by_side(np, points), np.sum(left_out, axis=0)

    def training_points(self, table: Table) -> np.ndarray:
        return _side_by_side(np, [part.training_points(own) for part, own in self._tables(table)])

    def decode_points(self, y: np.ndarray) -> np.ndarray:
        parts = [part.decode_points(own) for part, own in self._each(self._split(y))]
        return _side_by_side(np, parts)[:, np.argsort(np.concatenate(self.columns))]

    def for_new_points(self) -> Self:
        return super()._with_fields({"parts": tuple(part.for_new_points() for part in self.parts)})

    def encode_gaps(self, table: Table) -> Any:
        """None for a part whose columns are complete."""
        tables = self._tables(table)
        return tuple(part.encode_gaps(own) if own.has_gaps else None for part, own in tables)

    def given_cells(
        self, key: Array, parameters: Any, slots: Array, y: Array, gaps: Any
    ) -> Completion:
        def complete(part: Components, key: Array, own: Any, y: Array, gaps: Any) -> Completion:
            if gaps is not None:
                return Completion(*part.given_cells(key, own, slots, y, gaps))
            rows = jax.tree.map(lambda x: x[slots, None], own), y[:, None]
            return Completion(jax.vmap(lambda *row: log_probs(part, *row)[0, 0])(*rows), y, y)

        each = self._each(self._keys(key), parameters, self._split(y), gaps)
        logs, means, draws = zip(*(complete(*given) for given in each), strict=True)
        return Completion(
            sum(logs[1:], logs[0]), _side_by_side(jnp, means), _side_by_side(jnp, draws)
        )

    def log_prior_of_cells(self, y: Array, gaps: Any) -> Any:
        return sum(
            part.log_prior_predictive(x) if own is None else part.log_prior_of_cells(x, own)
            for part, x, own in self._each(self._split(y), gaps)
        )

    def in_data_units(self, parameters: Any) -> Any:
        return tuple(part.in_data_units(own) for part, own in self._each(parameters))

    def shared_in_data_units(self, shared: dict[str, Any]) -> dict[str, Any]:
        """A name that an earlier part has gets this part's number."""
        shown: dict[str, Any] = {}
        for index, part in enumerate(self.parts):
            for name, x in part.shared_in_data_units(self._own(index, shared)).items():
                shown[f"{name} {index + 1}" if name in shown else name] = x
        return shown

    def features(self, parameters: Any) -> list[Feature]:
        return [
            one._replace(column=places[one.column or 0])
            for part, own, places in self._each(parameters, self.columns)
            for one in part.features(own)
        ]


def _side_by_side(xp: Any, parts: Sequence[Any]) -> Any:
    return xp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
