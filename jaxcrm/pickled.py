"""The paths by which pickles name the library's classes.

A public class goes by the path that the manual gives it, such as `jaxcrm.GammaProcess`. Any other
class that a pickle may hold goes by `jaxcrm.pickled.<its name>`. So a file can move without
breaking what users stored, but a class must keep its name and its fields.
"""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# What defines the names that the engine does not, in the order in which they are tried.
_LOADED_ON_USE = ("species", "mixtures", "factors", "_released")
_OLD_MODULES = Path(__file__).parent / "_released" / "modules"
_known: dict[str, Any] = {}


def named(name: str) -> Callable[[T], T]:
    """Let pickles find a function or a class under this name."""

    def register(value: Any) -> Any:
        value.__module__, value.__qualname__ = __name__, name
        _known[name] = value
        return value

    return register


def name_classes_of(package: str) -> None:
    """Give their lasting paths to what a package exports, and to the other classes of its modules.
    Call it once they are imported."""
    exports = vars(sys.modules[package])
    for name in exports.get("__all__", ()):
        if callable(value := exports.get(name)):
            value.__module__ = package
    for path, module in list(sys.modules.items()):
        if path.startswith(f"{package}.") and not hasattr(module, "__path__"):
            for value in list(vars(module).values()):
                # A traceback shows the path of an error or a warning, and nobody stores those.
                is_data = isinstance(value, type) and not issubclass(value, Exception)
                if is_data and value.__module__ == path:
                    named(value.__name__)(value)


def old_modules(package: str) -> str:
    """The folder of the modules that a package once had, which only an old pickle imports."""
    return str(_OLD_MODULES.joinpath(*package.split(".")[1:]))


def __getattr__(name: str) -> Any:
    for package in _LOADED_ON_USE:
        if name in _known or name.startswith("__"):
            break
        importlib.import_module(f"jaxcrm.{package}")
    if name not in _known:
        raise AttributeError(f"This jaxcrm has no {name!r}. Was the pickle made by a newer one?")
    return _known[name]
