"""Which family fits which columns: what the user says, and otherwise what their types do."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...arguments.checks import instance, show
from ...arguments.containers.frames import Frame
from ...arguments.containers.table import Table
from ...tables.columns import CATEGORY, FLAG, REAL
from ...tables.schema import Schema, places_of
from .base import Components, Family, prepared
from .gaussian import Gaussian
from .multinomial import Multinomial
from .product import Product

EXAMPLE = (
    "a family of jaxcrm.mixtures, such as mixtures.Gaussian() or mixtures.Poisson(), or a dict of "
    "them by column"
)


class Choice(NamedTuple):
    """The user's families, each with the places of its columns. `whole` if one has them all."""

    groups: list[tuple[tuple[int, ...], Family]]
    whole: bool

    @staticmethod
    def of(components: Any, frame: Frame) -> "Choice":
        names = frame.keys
        if components is not None and not isinstance(components, Mapping):
            family = instance("components", components, Family, EXAMPLE)
            return Choice([(tuple(range(len(names))), family)], True)
        groups = [
            (places_of("components", key, names), instance("components", family, Family, EXAMPLE))
            for key, family in (components or {}).items()
        ]
        places = [place for group, _ in groups for place in group]
        if twice := [names[place] for place in places if places.count(place) > 1]:
            raise ValueError(f"components names the column {show(twice[0])} twice. Name it once.")
        return Choice(groups, False)

    def kinds(self, frame: Frame, flags: bool) -> dict[int, str]:
        """What each column is to be read as. With `flags`, two numbers are two categories."""
        several = len(frame.columns) > 1
        kinds = dict.fromkeys(range(len(frame.columns)), FLAG) if flags and several else {}
        for places, family in self.groups:
            coded = family._categorical([frame.columns[j] for j in places], not self.whole)
            kinds |= {j: CATEGORY if x else REAL for j, x in zip(places, coded, strict=True)}
        return kinds

    def components(self, schema: Schema, table: Table) -> tuple[Components, tuple[str, ...]]:
        """The components for a table of this schema, and the name of each column's family."""
        places = {j: place for place, j in enumerate(schema.used)}
        rest = sorted(places.keys() - {j for group, _ in self.groups for j in group})
        coded = tuple(j for j in rest if schema.columns[j].kind == CATEGORY)
        real = tuple(j for j in rest if j not in coded)
        groups = [
            (kept, family._for_columns([schema.columns[j] if j in places else None for j in group]))
            for group, family in [(real, Gaussian()), *self.groups, (coded, Multinomial())]
            if (kept := tuple(places[j] for j in group if j in places))
        ]
        names = {j: type(family).__name__ for group, family in groups for j in group}
        alone = groups[0][0] == tuple(range(len(places)))
        family = prepared(groups[0][1], table) if alone else Product.of(table, groups)
        return family, tuple(names[j] for j in range(len(places)))
