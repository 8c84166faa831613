"""Work that is shared among the devices of a mesh, and the memory that a device has."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .platforms import CPU, known_platform
from .threads import side_by_side
from .unstable import gather_from_hosts

T = TypeVar("T")


def on_every_device(mesh: Mesh, function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(device index, *arguments)` from each device, stacked. All get the whole result."""
    names = mesh.axis_names

    def gathered(*arguments: Any) -> Array:
        return lax.all_gather(function(lax.axis_index(names), *arguments), names)

    # The axes are automatic here, whatever kind the caller has made them.
    current = jax.sharding.get_abstract_mesh()
    whole = PartitionSpec()
    automatic = Mesh(mesh.devices, names) if current.empty else None
    run = jax.shard_map(gathered, mesh=automatic, in_specs=whole, out_specs=whole, check_vma=False)
    return run(*arguments)


def share_rows(mesh: Mesh | None, x: np.ndarray, axis: int = 0) -> Any:
    """An array that every host has in full, with one axis divided among all the devices."""
    if mesh is None:
        return jnp.asarray(x)
    automatic = (
        Mesh(mesh.devices, mesh.axis_names) if jax.sharding.get_abstract_mesh().empty else mesh
    )
    sharding = NamedSharding(automatic, PartitionSpec(*[None] * axis, mesh.axis_names))
    return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])


def fetch(tree: Any) -> Any:
    """NumPy copies on this host, wherever the parts are."""

    def one(x: Any) -> Any:
        if isinstance(x, Array) and not (x.is_fully_addressable or x.is_fully_replicated):
            return gather_from_hosts(x, tiled=True)
        return np.asarray(x)

    return jax.tree.map(one, tree)


def on_any_host(mesh: Mesh | None, flag: bool) -> bool:
    """Whether the flag is set on any host. Hosts that share work must take each decision
    together."""
    several = mesh is not None and jax.process_count() > 1
    return bool(np.any(gather_from_hosts(np.array(flag)))) if several else flag


def memory() -> float:
    """The bytes that the first device has, or that a limit on this process leaves."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_limits())
    return math.inf


def _limits() -> list[float]:
    """The limits on this process's memory: `ulimit -v`, `ulimit -d`, and that of a container or a
    job."""
    import resource  # Windows has neither this nor `sysconf`

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return [group_limit(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)]


@functools.cache
def group_limit(root: Path = Path("/")) -> float:
    """The least limit on this process's control groups, or on any group above them."""
    groups, least = ["/"], math.inf
    with suppress(OSError):
        lines = (line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().split("\n"))
        groups += [line[2] for line in lines if line[2:] and line[1] in ("", "memory")]
    for folder in {above for group in map(Path, groups) for above in (group, *group.parents)}:
        for name in (f".{folder}/memory.max", f"memory{folder}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                least = min(least, int((root / "sys/fs/cgroup" / name).read_text()))
    return least


def teams(chains: int, mesh: Mesh | None) -> int:
    """The number of equal teams to divide chains into, each for a thread.

    A CPU runs a program of small kernels on one core. The number is the same on every CPU, so the
    draws are too.
    """
    if mesh is not None or known_platform() != CPU:
        return 1
    return next(count for count in (4, 3, 2, 1) if chains % count == 0)


def each_in_turn_or_at_once(works: Sequence[Callable[[], T]], mesh: Mesh | None) -> list[T]:
    """Call each function, and list the results. They run in threads where that uses more cores."""
    return side_by_side(works) if teams(2, mesh) > 1 else [work() for work in works]
