"""Compiled programs on disk, found by what was called and with what types.

JAX finds its own cache's entries by their lowered code, and so must trace and lower them again.
For a plan, that takes longer than the work.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
from jax.stages import Compiled

from ..backend import compiling
from ..backend.compiling import Signature
from ..backend.unstable import serialize_executable, settings
from .cache import SUFFIX

LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "equinox", "optax")


def _surroundings() -> bytes:
    """A digest of all else that a program depends on."""
    facts = (
        [import_module(name).__version__ for name in LIBRARIES],
        (sys.version, platform.uname()[:5], np.show_config("dicts").get("SIMD Extensions")),
        (sorted(settings().items()), os.environ.get("XLA_FLAGS"), jax.devices()),
        [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))],
    )
    return hashlib.sha256(repr(facts).encode()).digest()


def _as_bytes(signature: Signature) -> bytes:
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True  # or equal signatures differ by which of their parts are one object
    pickler.dump(signature)
    return buffer.getvalue()


def _load(entry: Path, signature: Signature) -> Compiled:
    code, results = pickle.loads(entry.read_bytes())
    entry.touch()  # the entries that have gone unused the longest make room for new ones
    return serialize_executable.deserialize_and_load(
        code, signature.structure, results, execution_devices=jax.devices()[:1]
    )


def _save(entry: Path, program: Compiled) -> None:
    code, _, results = serialize_executable.serialize(program)
    if pickle.loads(pickle.dumps(results)) == results:  # not so for an Equinox module
        draft = entry.with_name(f"{os.getpid()}-{entry.name}")  # no other run may see half of it
        draft.write_bytes(pickle.dumps((code, results)))
        draft.replace(entry)


@contextmanager
def by_signature(folder: Path) -> Iterator[None]:
    """Keep the programs of the library's eager calls in `folder`."""
    surroundings = _surroundings()
    loaded: dict[Signature, Compiled] = {}

    def find(signature: Signature, build: Callable[[], Compiled]) -> Compiled:
        try:
            name = hashlib.sha256(surroundings + _as_bytes(signature)).hexdigest()
        except (pickle.PicklingError, AttributeError):  # it holds a function that has no name
            return build()
        with suppress(Exception):  # whatever keeps an entry from loading, compiling cures
            return _load(folder / (name + SUFFIX), signature)
        program = build()
        with suppress(Exception):  # a full disk, or a device whose programs cannot be saved
            _save(folder / (name + SUFFIX), program)
        return program

    def store(signature: Signature, build: Callable[[], Compiled]) -> Compiled:
        if signature not in loaded:
            loaded[signature] = find(signature, build)
        return loaded[signature]

    compiling.store = store
    try:
        yield
    finally:
        compiling.store = None
