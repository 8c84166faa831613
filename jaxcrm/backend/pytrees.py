"""Equinox's `Module`, without its cost for each call of a private method."""

from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx


class Module(eqx.Module):
    """Equinox makes a new pytree of each method that is looked up. That takes a third of the time
    of a small eager draw, and only a public method can be passed around by a user."""

    if not TYPE_CHECKING:  # a checker would take it that every attribute exists

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if isinstance(found, MethodType) and not name.startswith("_"):
                return super().__getattribute__(name)
            return found
