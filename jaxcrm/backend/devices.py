"""Work that is shared among the devices of a mesh, and the memory that a device has."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec


def on_every_device(mesh: Mesh, function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(device index, *arguments)` from each device, stacked. All get the whole result."""
    names = mesh.axis_names

    def gathered(*arguments: Any) -> Array:
        return lax.all_gather(function(lax.axis_index(names), *arguments), names)

    # The axes are automatic here, whatever kind the caller has made them.
    current, whole = jax.sharding.get_abstract_mesh(), PartitionSpec()
    own = Mesh(mesh.devices, names) if current.empty else None
    run = jax.shard_map(gathered, mesh=own, in_specs=whole, out_specs=whole, check_vma=False)
    return run(*arguments)


def memory() -> float:
    """The bytes that the first device has."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf
