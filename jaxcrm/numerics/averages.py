"""The mean of very many random draws, in constant memory, on one device or many.

The draws are logs, and come in blocks. Block i always uses the key fold_in(key, i), whichever
device or call it falls to, so the mean is the same however the work is divided.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from ..backend.compiling import broadcasting, compiled_by_size
from ..backend.devices import on_every_device
from ..backend.terms import Chunks, reduce_terms, static_bound
from ..reporting.progress import Progress
from .precision import real, rounded_once, tiny
from .special import below_peak
from .steered import Steered

# (key, count) ↦ the logs of that many independent draws.
Draws = Callable[[Array, int], Array]

# The draws in a block: enough to fill a CPU's vectors, and few enough to stay in its cache.
BLOCK = 1024
# A progress bar moves at most so many times, and only after so many blocks.
PROGRESS_STEPS, FEWEST_IN_A_STEP = 50, 32


class Division(NamedTuple):
    """How draws are divided: into blocks of this size, of which a device takes at most so many in
    one call."""

    block: int
    mesh: Mesh | None
    most_blocks: int


@broadcasting()
def _merge(sums: Array) -> Array:
    """Add up rows of (log scale, Σ value, Σ value²), with values as multiples of the scale."""
    log_scale, factors = below_peak(lax.stop_gradient(sums[..., 0]))
    first, second = (jnp.sum(sums[..., power] * factors**power, axis=-1) for power in (1, 2))
    return jnp.stack([log_scale, first, second], axis=-1)


def block_sums(
    source_of: Callable[[Any], Draws | Steered],
    division: Division,
    cost: int,
    key: Array,
    parameters: Any,
    blocks: Array,
) -> Array:
    """(log scale, Σ value, Σ value²) over some blocks of the draws of `source_of(parameters)`.

    They are the blocks from `blocks[0]` up to `blocks[1]`, and the last has `blocks[2]` draws. A
    draw holds as much memory as `cost` simple ones.
    """
    size = division.block
    devices = 1 if division.mesh is None else division.mesh.size

    def on_one(device: ArrayLike, key: Array, parameters: Any, blocks: Array) -> Array:
        source = source_of(parameters)
        first = blocks[0] + device
        stop = blocks[1]
        last_size = blocks[2]

        def block_at(step: Array) -> tuple[Array, Array]:
            """A block's index and its key."""
            block = jnp.where(step < 0, step, first + step * devices)
            return block, jax.random.fold_in(key, block)

        def sums(step: Array, centres: Any, *totals: Array) -> tuple[Array, Any]:
            block, own = block_at(step)
            if isinstance(source, Steered):
                logs, centres = source.draw(own, size, centres, step, *totals)
            else:
                logs = source(own, size)
            used = (block < stop - 1) | (jnp.arange(size) < last_size)
            log_scale, values = below_peak(rounded_once(jnp.where(used, logs, -jnp.inf)))
            return jnp.stack([log_scale, values.sum(), (values**2).sum()]), centres

        count = -((first - stop) // devices)
        nothing = real(np.array([-np.inf, 0, 0]))
        terms = sums, _merge, nothing, count, division.most_blocks, size * cost
        if not isinstance(source, Steered):
            return reduce_terms(*terms, (0, None))

        def chunks(step: Array) -> Chunks:
            return source.chunks(block_at(step)[1], size)

        subtotals = source.subtotals and source.subtotals._replace(chunks=chunks)
        return reduce_terms(*terms, (source.trials, source.centres), subtotals)

    if division.mesh is None:
        return on_one(0, key, parameters, blocks)
    return _merge(on_every_device(division.mesh, on_one, key, parameters, blocks))


@compiled_by_size
def _mean_and_error(sums: Array, draws: float) -> tuple[Array, Array]:
    scale = jnp.exp(lax.stop_gradient(sums[..., 0]))
    mean = sums[..., 1] / draws
    variance = sums[..., 2] / draws - mean**2
    spread = jnp.where(variance <= 0, 0.0, jnp.sqrt(jnp.maximum(variance, tiny()) / (draws - 1)))
    return scale * mean, scale * spread


def average(
    sums_of: Callable[[Division, Array, np.ndarray], Array],
    key: Array,
    draws: int,
    block: int,
    mesh: Mesh | None,
    progress: bool,
) -> tuple[Array, Array]:
    """The mean of so many draws, and its standard error. `sums_of(division, key, blocks)` gives
    `block_sums`, for each member of a batch."""
    count = -(-draws // block)
    last_size = (draws - 1) % block + 1
    if count >= 2**31:
        raise ValueError(f"draws must be under 2e12, got {draws}. Average several runs.")
    calls = min(PROGRESS_STEPS, count // FEWEST_IN_A_STEP + 1) if progress else 1
    devices = 1 if mesh is None else mesh.size
    division = Division(block, mesh, static_bound(-(-count // (calls * devices))))

    def run(key: Array, start: int, stop: int) -> Array:
        blocks = np.array([start, stop, last_size if stop == count else block], np.int32)
        return sums_of(division, key, blocks)

    if not progress:
        return _mean_and_error(run(key, 0, count), float(draws))
    parts = []
    with Progress(True, draws, "draw") as bar:
        for start, stop in itertools.pairwise(count * i // calls for i in range(calls + 1)):
            parts.append(jax.block_until_ready(run(jax.random.clone(key), start, stop)))
            bar.update(stop * block, draws)
    return _mean_and_error(_merge(jnp.stack(parts, axis=-2)), float(draws))
