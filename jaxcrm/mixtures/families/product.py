"""Several families side by side, each on columns of its own, and independent within a cluster."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arguments.containers.table import Table
from .abilities import Completion
from .base import Components, Family, Part, overrides, prepared, with_fields
from .features import Feature
from .joining import cliques, favours_joining
from .mapping import log_marginals, log_probs, sample_slots, statistics


class Product(Components):
    """Several families side by side. An encoded point is those of the parts, end to end, and a
    part's shared field is named as in "0.name".

    `columns` has each part's places in the table, `shapes` those of its points, and `new_shapes`
    those of new ones.
    """

    parts: tuple[Components, ...]
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    new_shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    vectorized = True

    @staticmethod
    def of(table: Table, groups: Sequence[tuple[tuple[int, ...], Family]]) -> "Product":
        tables = [table.only(places) for places, _ in groups]
        parts = tuple(
            prepared(family, member) for (_, family), member in zip(groups, tables, strict=True)
        )

        def shapes(parts: Iterable[Components]) -> tuple[tuple[int, ...], ...]:
            pairs = zip(parts, (x._replace(values=x.values[:1]) for x in tables), strict=True)
            return tuple(part.encode_points(first)[0].shape[1:] for part, first in pairs)

        columns = tuple(places for places, _ in groups)
        return Product(parts, columns, shapes(parts), shapes(x.for_new_points() for x in parts))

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

    def _fields_of(self, index: int, shared: Mapping[str, Any]) -> dict[str, Any]:
        named = (name.partition(".") for name in shared)
        return {name: shared[f"{at}.{name}"] for at, _, name in named if at == str(index)}

    def _with_fields(self, values: Mapping[str, Any]) -> Self:
        parts = (with_fields(part, self._fields_of(i, values)) for i, part in enumerate(self.parts))
        return super()._with_fields({"parts": tuple(parts)})

    def _parts(self, totals: Any = None) -> list[Part]:
        each = self._each(totals or [None] * len(self.parts), self.columns)
        return [Part(f"{index}.", *given) for index, given in enumerate(each)]

    def shared_fields(self) -> tuple[str, ...]:
        return tuple(x.prefix + name for x in self._parts() for name in x.family.shared_fields())

    def statistics(self, y: Array) -> Any:
        return tuple(statistics(part, x) for part, x in self._each(self._split(y)))

    def cluster_totals(self, y: Array, labels: Array, counts: Array) -> Any:
        return tuple(
            part.cluster_totals(x, labels, counts) for part, x in self._each(self._split(y))
        )

    def pool_totals(self, counts: Array, totals: Any, other_counts: Array, others: Any) -> Any:
        each = self._each(totals, others)
        return tuple(
            part.pool_totals(counts, total, other_counts, more) for part, total, more in each
        )

    def log_marginal(self, count: Array, total: Any) -> Any:
        return sum(log_marginals(part, count, x) for part, x in self._each(total))

    def sample(self, key: Array, count: Array, total: Any) -> Any:
        each = self._each(self._keys(key), total)
        return tuple(sample_slots(part, key, count, x) for part, key, x in each)

    def resample(self, key: Array, counts: Array, totals: Any) -> tuple[dict[str, Array], Any]:
        each = self._each(self._keys(key), totals)
        drawn, parameters = zip(
            *(part.resample(key, counts, x) for part, key, x in each), strict=True
        )
        shared = {f"{i}.{name}": x for i, fields in enumerate(drawn) for name, x in fields.items()}
        return shared, parameters

    def log_prob(self, parameters: Any, y: Array) -> Any:
        return sum(log_probs(*given) for given in self._each(parameters, self._split(y)))

    def log_prior_predictive(self, y: Array) -> Any:
        return sum(part.log_prior_predictive(x) for part, x in self._each(self._split(y)))

    def log_proposal(self, key: Array, counts: Array, totals: Any, y: Array) -> Any:
        each = self._each(self._keys(key), totals, self._split(y))
        return sum(part.log_proposal(key, counts, total, x) for part, key, total, x in each)

    def encode_points(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        points, left_out = zip(
            *(part.encode_points(x) for part, x in self._tables(table)), strict=True
        )
        return _side_by_side(np, points), np.sum(left_out, axis=0)

    def training_points(self, table: Table) -> np.ndarray:
        return _side_by_side(np, [part.training_points(x) for part, x in self._tables(table)])

    def decode_points(self, y: np.ndarray) -> np.ndarray:
        parts = [part.decode_points(x) for part, x in self._each(self._split(y))]
        return _side_by_side(np, parts)[:, np.argsort(np.concatenate(self.columns))]

    def for_new_points(self) -> Self:
        parts = tuple(part.for_new_points() for part in self.parts)
        return super()._with_fields({"parts": parts, "shapes": self.new_shapes or self.shapes})

    def joined(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Pieces are one group if every part says so: by its own rule, or else by its evidence."""
        pairs = list(self._each(self._split(y)))
        if not (
            views := [part.joined(x, labels) for part, x in pairs if overrides(part, "joined")]
        ):
            return labels
        firsts = np.unique(labels, return_index=True)[1]
        alike = np.all([view[firsts, None] == view[firsts] for view in views], axis=0)
        for part, x in pairs:
            if alike.sum() > len(alike) and not overrides(part, "joined"):
                alike &= favours_joining(part, x, labels)
        return cliques(alike)[labels]

    def one_peak_columns(self) -> tuple[int, ...]:
        return tuple(
            places[j] for x, places in self._each(self.columns) for j in x.one_peak_columns()
        )

    def encode_gaps(self, table: Table) -> Any:
        """Each part's account of its gaps, or None for a part whose columns are complete."""
        tables = self._tables(table)
        return tuple(part.encode_gaps(x) if x.has_gaps else None for part, x in tables)

    def given_cells(
        self, key: Array, parameters: Any, slots: Array, y: Array, gaps: Any
    ) -> Completion:
        def complete(part: Components, key: Array, values: Any, y: Array, gaps: Any) -> Completion:
            if gaps is not None:
                return Completion(*part.given_cells(key, values, slots, y, gaps))
            rows = jax.tree.map(lambda x: x[slots, None], values), y[:, None]
            return Completion(jax.vmap(lambda *row: log_probs(part, *row)[0, 0])(*rows), y, y)

        each = self._each(self._keys(key), parameters, self._split(y), gaps)
        logs, means, draws = zip(*(complete(*given) for given in each), strict=True)
        return Completion(
            sum(logs[1:], logs[0]), _side_by_side(jnp, means), _side_by_side(jnp, draws)
        )

    def log_prior_of_cells(self, y: Array, gaps: Any) -> Any:
        return sum(
            part.log_prior_predictive(x) if missing is None else part.log_prior_of_cells(x, missing)
            for part, x, missing in self._each(self._split(y), gaps)
        )

    def in_data_units(self, parameters: Any) -> Any:
        return tuple(part.in_data_units(x) for part, x in self._each(parameters))

    def shared_in_data_units(self, shared: dict[str, Any]) -> dict[str, Any]:
        """The parts' shared fields. A name that an earlier part has gets this part's number."""
        shown: dict[str, Any] = {}
        for index, part in enumerate(self.parts):
            for name, x in part.shared_in_data_units(self._fields_of(index, shared)).items():
                shown[f"{name} {index + 1}" if name in shown else name] = x
        return shown

    def features(self, parameters: Any) -> list[Feature]:
        return [
            one._replace(column=places[one.column or 0])
            for part, x, places in self._each(parameters, self.columns)
            for one in part.features(x)
        ]


def _side_by_side(xp: Any, parts: Sequence[Any]) -> Any:
    return xp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
