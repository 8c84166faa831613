"""A fit as a file that holds no code.

Its metadata is a tree. A node is a JSON scalar, or an object with one key, its tag: "array" with
the number of an entry, "tuple" or "dict" with nodes, or the tag of a class with its fields by name.
A change to any of those fields needs a new format number, and a migration from the old one.
"""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import jax
import numpy as np
import numpyro.distributions as dist

from .. import (
    BetaPrimeProcess,
    BetaProcess,
    GammaProcess,
    Hyperprior,
    LomaxProcess,
    PitmanYor,
    StableProcess,
)
from ..arguments.checks import show
from ..arguments.containers.table import Table
from ..tables.columns import Column
from ..tables.schema import Schema, storable
from . import archive

T = TypeVar("T")
File = str | os.PathLike[str] | IO[bytes]

PROCESSES: dict[str, Any] = {
    "pitman-yor": PitmanYor,
    "gamma": GammaProcess,
    "beta": BetaProcess,
    "beta-prime": BetaPrimeProcess,
    "lomax": LomaxProcess,
    "stable": StableProcess,
}
LAWS: dict[str, Any] = {
    "beta law": dist.Beta,
    "exponential law": dist.Exponential,
    "gamma law": dist.Gamma,
    "half-cauchy law": dist.HalfCauchy,
    "half-normal law": dist.HalfNormal,
    "log-uniform law": dist.LogUniform,
    "lognormal law": dist.LogNormal,
    "uniform law": dist.Uniform,
}
SHARED: dict[str, Any] = {**PROCESSES, **LAWS, "table": Table, "schema": Schema, "column": Column}
PICKLE = "Such a file holds no code, so pickle this fit instead."


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind.arg_constraints if issubclass(kind, dist.Distribution) else kind._fields)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever is wrong in a file, the remedy is the same
        raise ValueError(
            f"{name!r} is not a whole file from Fit.save: it is cut off, damaged or of another "
            f"kind ({type(error).__name__}: {error}). Copy it again, or save the fit again."
        ) from error


class Format(NamedTuple):
    """The file of one kind of fit. `kinds` has its classes by tag, and `readers` a function for
    each tag whose fields are to be checked or migrated."""

    content: str
    number: int
    kinds: Mapping[str, Any]
    readers: Mapping[str, Callable[..., Any]] = {}

    def _encode(self, value: Any, arrays: list[np.ndarray]) -> Any:
        if isinstance(value, np.ndarray | np.number | jax.Array):
            arrays.append(np.asarray(value))
            return {"array": len(arrays) - 1}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) in (tuple, list):
            return {"tuple": [self._encode(part, arrays) for part in value]}
        if type(value) is dict:
            return {"dict": {name: self._encode(part, arrays) for name, part in value.items()}}
        tags = {kind: tag for tag, kind in {**SHARED, **self.kinds}.items()}
        if isinstance(value, Hyperprior) and value.build in PROCESSES.values():
            return {
                "hyperprior": self._encode((tags[value.build], value.priors | value.fixed), arrays)
            }
        if type(value) not in tags:
            raise TypeError(f"save cannot store {show(value)}, which is not built in. {PICKLE}")
        parts = {name: getattr(value, name) for name in _fields(type(value))}
        parts |= {name: storable(parts[name]) for name in ("name", "ignored") if name in parts}
        return {tags[type(value)]: self._encode(parts, arrays)["dict"]}

    def _decode(self, node: Any, source: archive.Archive) -> Any:
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "array":
            return source.array(int(content))[()]
        if tag == "tuple":
            return tuple(self._decode(part, source) for part in content)
        if tag == "hyperprior":
            name, parameters = self._decode(content, source)
            return Hyperprior(PROCESSES[name], **parameters)
        parts = {name: self._decode(part, source) for name, part in content.items()}
        return parts if tag == "dict" else {**SHARED, **self.kinds, **self.readers}[tag](**parts)

    def save(self, fit: dict[str, Any], path: File) -> None:
        arrays: list[np.ndarray] = []
        metadata = {
            "content": self.content,
            "format": self.number,
            "fit": self._encode(fit, arrays),
        }
        named = isinstance(path, str | os.PathLike)
        with archive.whole_file(Path(path)) if named else _binary(path) as file:  # type: ignore[arg-type]
            archive.write(file, metadata, arrays)

    def load(self, path: File, rebuild: Callable[[dict[str, Any]], T]) -> T:
        with open(path, "rb") if isinstance(path, str | os.PathLike) else _binary(path) as file:
            with _blaming(name := str(getattr(file, "name", "path"))):
                source = archive.Archive(file)
                if source.metadata["content"] != self.content:
                    raise ValueError(f"it holds no {self.content}")
                newer = source.metadata["format"] > self.number
            if newer:
                raise ValueError(
                    f"{name!r} has format {source.metadata['format']}, from a newer jaxcrm. This "
                    f"version reads up to {self.number}. Upgrade jaxcrm."
                )
            with _blaming(name):
                return rebuild(self._decode(source.metadata["fit"], source))


def _binary(file: Any) -> nullcontext[IO[bytes]]:
    if not hasattr(file, "read") or hasattr(file, "encoding"):
        raise TypeError(
            f"path must be a path, or a file that is open in binary mode, got {show(file)}."
        )
    return nullcontext(file)
