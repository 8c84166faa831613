"""Work that is shared among the devices of a mesh, and the memory that a device has."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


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


def share_rows(mesh: Mesh | None, x: np.ndarray, axis: int = 0) -> Any:
    """An array that every host has in full, with one axis divided among all the devices."""
    if mesh is None:
        return jnp.asarray(x)
    own = Mesh(mesh.devices, mesh.axis_names) if jax.sharding.get_abstract_mesh().empty else mesh
    sharding = NamedSharding(own, PartitionSpec(*[None] * axis, mesh.axis_names))
    return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])


def fetch(tree: Any) -> Any:
    """NumPy copies on this host, wherever the parts are."""

    def one(x: Any) -> Any:
        if isinstance(x, Array) and not (x.is_fully_addressable or x.is_fully_replicated):
            return multihost_utils.process_allgather(x, tiled=True)
        return np.asarray(x)

    return jax.tree.map(one, tree)


def memory() -> float:
    """The bytes that the first device has."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf
