"""The command's folder of compiled programs. The library itself never uses it.

An entry is machine code, so the folder must be the user's alone. JAX neither checks an entry nor
replaces a damaged one, so each gets a checksum beside it.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 64 * 2**20
SUFFIX = "-cache"  # as JAX names its entries


def _own_folder() -> Path:
    folder = platformdirs.user_cache_path("jaxcrm", appauthor=False)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        raise PermissionError(f"{folder} must be yours alone (chmod 700)")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} cannot be written")
    return folder


def _seal(entry: Path) -> Path:
    return entry.with_suffix(".sha256")


def _digest(entry: Path) -> bytes:
    return hashlib.sha256(entry.name.encode() + entry.read_bytes()).digest()


def _remove(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _seal(entry).unlink(missing_ok=True)


def _remove_damaged(folder: Path) -> None:
    for entry in folder.glob(f"*{SUFFIX}"):
        if not _seal(entry).exists() or _seal(entry).read_bytes() != _digest(entry):
            _remove(entry)


def _seal_and_trim(folder: Path) -> None:
    total = 0
    for entry in sorted(folder.glob(f"*{SUFFIX}"), key=lambda path: -path.stat().st_mtime):
        total += entry.stat().st_size
        if total > MOST_BYTES:
            _remove(entry)
        elif not _seal(entry).exists():
            _seal(entry).write_bytes(_digest(entry))


@contextmanager
def kept_programs(
    wanted: bool, way: Callable[[Path], AbstractContextManager[None]]
) -> Iterator[None]:
    """Use the folder in this way, unless the user has given JAX a cache already."""
    folder = None
    if wanted and jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            _remove_damaged(checked := _own_folder())
            folder = checked
        except OSError as error:
            print(f"jaxcrm: running without a cache: {error}.", file=sys.stderr)
    if folder is None:
        yield
        return
    try:
        with way(folder):
            yield
    finally:
        with suppress(OSError):  # an entry that has no checksum is removed by the next run
            _seal_and_trim(folder)


@contextmanager
def by_jax(folder: Path) -> Iterator[None]:
    """JAX's own cache, which also serves NumPyro's programs."""
    least = jax.config.jax_persistent_cache_min_compile_time_secs  # type: ignore[attr-defined]
    _point_at(str(folder), 0.0)
    try:
        yield
    finally:
        _point_at(None, least)


def _point_at(folder: str | None, least_seconds: float) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    compilation_cache.reset_cache()
