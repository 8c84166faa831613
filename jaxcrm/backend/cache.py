"""A folder for JAX's cache of compiled programs, which the command and `use_cache` turn on.

An entry is machine code, so the folder must be the user's alone. JAX evicts the entries that have
gone unused the longest. But it neither checks an entry nor replaces a damaged one, so each gets a
checksum beside it.
"""

import atexit
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from .unstable import reset_compilation_cache, settings

# Enough for the programs of every command, on several sizes of file.
MOST_BYTES = 64 * 2**20
# An entry's files: JAX's program, JAX's time of last use, and the checksum.
PROGRAM, TIME, CHECKSUM = "-cache", "-atime", "-cache.sha256"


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


def _entries(folder: Path) -> dict[str, set[str]]:
    """For each entry, which of its files there are."""
    entries: dict[str, set[str]] = {}
    for name in os.listdir(folder):
        for ending in (PROGRAM, TIME, CHECKSUM):
            if name.endswith(ending):
                entries.setdefault(name.removesuffix(ending), set()).add(ending)
    return entries


def _digest(folder: Path, entry: str) -> bytes:
    return hashlib.sha256(entry.encode() + (folder / (entry + PROGRAM)).read_bytes()).digest()


def _remove_damaged(folder: Path) -> None:
    for entry, files in _entries(folder).items():
        whole = files == {PROGRAM, TIME, CHECKSUM}
        if not whole or (folder / (entry + CHECKSUM)).read_bytes() != _digest(folder, entry):
            for ending in files:
                (folder / (entry + ending)).unlink(missing_ok=True)


def _add_checksums(folder: Path) -> None:
    """Give a checksum to each whole entry that has none. JAX writes an entry's time last, so one
    that has it is whole."""
    with suppress(OSError):  # an entry that has no checksum is removed by the next run
        for entry, files in _entries(folder).items():
            if files == {PROGRAM, TIME}:
                (folder / (entry + CHECKSUM)).write_bytes(_digest(folder, entry))


@contextmanager
def _pointed_at(folder: Path) -> Iterator[None]:
    users_limit = settings()["jax_compilation_cache_max_size"]
    changes = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": MOST_BYTES if users_limit == -1 else users_limit,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    earlier = {name: settings()[name] for name in changes}
    configure(changes)
    try:
        yield
    finally:
        configure(earlier)


def configure(options: dict[str, Any]) -> None:
    """Set options of JAX's cache, which it otherwise reads only once."""
    for name, value in options.items():
        jax.config.update(name, value)
    reset_compilation_cache()


@contextmanager
def kept_programs() -> Iterator[None]:
    """Keep compiled programs in the folder, unless the user has given JAX a cache or turned it
    off."""
    if settings()["jax_compilation_cache_dir"] or not settings()["jax_enable_compilation_cache"]:
        yield
        return

    def after_compiling(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            _add_checksums(folder)

    with ExitStack() as stack:
        try:
            folder = _own_folder()
            _remove_damaged(folder)
        except OSError as error:
            print(f"jaxcrm: running without a cache: {error}.", file=sys.stderr)
        else:
            stack.enter_context(_pointed_at(folder))
            # After each compilation, and not at the end, as a process is often killed.
            jax.monitoring.register_event_duration_secs_listener(after_compiling)
            stack.callback(jax.monitoring.unregister_event_duration_listener, after_compiling)
        yield


def use_cache() -> None:
    """Keep compiled programs in the folder of the `jaxcrm` command, for the rest of this process.

    Call it first, and a second run of the script or notebook compiles nothing. It serves all of
    JAX, so NumPyro's programs too. If JAX has a cache already, it does nothing.
    """
    stack = ExitStack()
    stack.enter_context(kept_programs())
    atexit.register(stack.close)
