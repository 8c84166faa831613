"""Which family fits which columns: what the user says, and otherwise what their types do."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...inputs.arguments import instance, show
from ...inputs.columns import CATEGORY, REAL, Column, holds_numbers
from ...inputs.frames import Frame
from ...inputs.schema import Schema, names_of, places_of
from ...inputs.tables import Table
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
        names = names_of(frame)
        if components is not None and not isinstance(components, Mapping):
            family = instance("components", components, Family, EXAMPLE)
            return Choice([(tuple(range(len(names))), family)], True)
        groups = [
            (places_of("components", key, names), instance("components", family, Family, EXAMPLE))
            for key, family in (components or {}).items()
        ]
        places = [place for own, _ in groups for place in own]
        if twice := [names[place] for place in places if places.count(place) > 1]:
            raise ValueError(f"components names the column {show(twice[0])} twice. Name it once.")
        return Choice(groups, False)

    def kinds(self, frame: Frame) -> dict[int, str]:
        """How each column that has a family must be read."""
        kinds: dict[int, str] = {}
        for places, family in self.groups:
            kinds |= dict.fromkeys(places, REAL)
            if not isinstance(family, Multinomial):
                continue
            columns = {place: frame.columns[place] for place in places}
            named = [j for j, x in columns.items() if not holds_numbers(x)]
            if family.categories is not None:  # numbers are then the codes themselves
                kinds |= dict.fromkeys(named + [j for j in places if _flags(columns[j])], CATEGORY)
            elif named or (len(places) == 1 and not self.whole):
                kinds |= dict.fromkeys(places, CATEGORY)
        return kinds

    def components(self, schema: Schema, table: Table) -> tuple[Components, tuple[str, ...]]:
        """For the table of that schema, and the name of each of its columns' family."""
        columns, used = schema.fitted, schema.used
        groups = [
            (tuple(used.index(j) for j in places if j in used), _without(family, places, used))
            for places, family in self.groups
        ]
        rest = sorted({*range(len(used))} - {j for places, _ in groups for j in places})
        coded = tuple(j for j in rest if columns[j].kind == CATEGORY)
        groups = [(tuple(j for j in rest if j not in coded), Gaussian()), *groups]
        groups = [
            (places, _with_categories(family, [columns[j] for j in places]))
            for places, family in [*groups, (coded, Multinomial())]
            if places
        ]
        names = {j: type(family).__name__ for places, family in groups for j in places}
        alone = groups[0][0] == tuple(range(len(used)))
        family = prepared(groups[0][1], table) if alone else Product.of(table, groups)
        return family, tuple(names[j] for j in range(len(used)))


def _flags(cells: Any) -> bool:
    return cells.dtype == bool or cells.dtype == object and any(type(x) is bool for x in cells)


def _without(family: Family, places: tuple[int, ...], used: list[int]) -> Family:
    """Less what it says of columns that are empty."""
    if not isinstance(family, Multinomial) or len(family.categories or ()) != len(places):
        return family
    sizes = [size for size, j in zip(family.categories or (), places, strict=True) if j in used]
    return Multinomial(family.concentration, sizes)


def _with_categories(family: Family, columns: list[Column]) -> Family:
    if isinstance(family, Multinomial) and not family.categories and columns[0].kind == CATEGORY:
        return Multinomial(family.concentration, [len(column.labels) for column in columns])
    return family
