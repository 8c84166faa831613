"""The command's folder of compiled programs. The library uses it only after `use_cache`.

An entry is machine code, so the folder must be the user's alone. JAX neither checks an entry nor
replaces a damaged one, so each gets a checksum beside it.
"""

import atexit
import glob
import hashlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ..backend.unstable import reset_compilation_cache, settings

MOST_BYTES = 64 * 2**20
SUFFIX = "-cache"  # as JAX names its entries
# JAX leaves what it wrote of an entry in place, and says so only in this warning.
FAILURE = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'")


def _own_folder() -> Path:
    try:
        folder = platformdirs.user_cache_path("jaxcrm", appauthor=False)
    except (RuntimeError, KeyError):
        folder = Path("~")
    if not folder.is_absolute():
        raise FileNotFoundError("there is no home folder")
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


def _seal_new(folder: Path) -> None:
    names = set(os.listdir(folder))
    for entry in (folder / name for name in names if name.endswith(SUFFIX)):
        if _seal(entry).name not in names:
            _seal(entry).write_bytes(_digest(entry))


def _seal_and_trim(folder: Path) -> None:
    total = 0
    for entry in sorted(folder.glob(f"*{SUFFIX}"), key=lambda path: -path.stat().st_mtime):
        total += entry.stat().st_size
        if total > MOST_BYTES:
            _remove(entry)
    _seal_new(folder)


@contextmanager
def kept_programs(
    wanted: bool, way: Callable[[Path], AbstractContextManager[None]]
) -> Iterator[None]:
    """Use the folder in this way, unless the user has given JAX a cache, or turned it off."""
    folder = None
    wanted = wanted and settings()["jax_enable_compilation_cache"]
    if wanted and settings()["jax_compilation_cache_dir"] is None:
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
    least = settings()["jax_persistent_cache_min_compile_time_secs"]
    show = warnings.showwarning

    def notice(message: Warning | str, *where: Any, **options: Any) -> None:
        if not (found := FAILURE.match(str(message))):
            return show(message, *where, **options)
        with suppress(OSError):
            for entry in folder.glob(f"{glob.escape(found[1])}-*{SUFFIX}"):
                _remove(entry)

    _point_at(str(folder), 0.0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", FAILURE.pattern)
            warnings.showwarning = notice
            yield
    finally:
        _point_at(None, least)


def _point_at(folder: str | None, least_seconds: float) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    reset_compilation_cache()


def use_cache() -> None:
    """Keep compiled programs in the folder of the `jaxcrm` command, for the rest of this process.

    Call it first, and a second run of the script or notebook compiles nothing. It serves all of
    JAX, so NumPyro's programs too. If JAX has a cache already, it does nothing.
    """
    stack = ExitStack()
    if settings()["jax_compilation_cache_dir"] is not None:
        return
    stack.enter_context(kept_programs(True, by_jax))
    atexit.register(stack.close)
    if (folder := settings()["jax_compilation_cache_dir"]) is None:
        return
    with suppress(OSError):  # an earlier run may have been killed before it could
        _seal_and_trim(Path(folder))

    def seal(event: str, *_: Any, **__: Any) -> None:
        """After each compilation, as a notebook's kernel is often killed."""
        if event.endswith("backend_compile_duration"):
            with suppress(OSError):
                _seal_new(Path(folder))

    jax.monitoring.register_event_duration_secs_listener(seal)
