"""`fit`: from a matrix to a `Fit`."""

from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..backend.bits import host_generator
from ..fitting import rounds
from ..inputs import arguments
from ..inputs.batching import batch_shape
from ..inputs.caller import warn
from ..inputs.matrices import Matrix, read_matrix, warn_of_margins
from ..likelihoods import Poisson
from ..planning.level import OutOfReach, choose_level
from ..processes.base import Process, as_process
from ..processes.gamma import GammaProcess
from .counts import Counts, check_counts
from .problem import Model, tilt_of
from .result import Fit
from .run import Run, block_rows
from .stored import Stored

# A search starts with at most this many slots, as the data may need far fewer than the prior does.
MOST_AT_FIRST = 64


def _catalogue(known: Any, data: Matrix, discover: bool) -> tuple[np.ndarray, tuple[Any, ...]]:
    if known is None:
        if not discover:
            raise ValueError("discover=False leaves no factors. Pass known= too.")
        return np.zeros((0, data.width)), ()
    matrix = read_matrix("known", known)
    matrix.require("known", matrix.entries >= 0, "a number of at least 0")
    profiles = matrix.like("known", data)[0].cells.toarray()
    names = matrix.rows or tuple(f"known {k + 1}" for k in range(len(profiles)))
    if not (sums := profiles.sum(1, keepdims=True)).all():
        raise ValueError(f"known has the row {names[sums.argmin()]!r}, which is all 0. Drop it.")
    if len(set(names)) < len(names):
        raise ValueError(f"known must have distinct names, got {arguments.show(names)}.")
    return profiles / sums, names


def _first_level(process: Process, totals: np.ndarray, tolerance: float) -> int:
    """A row of depth s uses an atom as often as log(1 + s) Poisson observations would, or less."""
    n = np.log1p(totals).mean() * len(totals)
    try:
        return max(choose_level(process, Poisson(), n, tolerance, max_level=MOST_AT_FIRST), 1)
    except OutOfReach:
        return MOST_AT_FIRST


def fit(
    key: Array,
    y: Any,
    process: Process | None = None,
    cells: Counts | None = None,
    *,
    known: Any = None,
    discover: bool = True,
    tolerance: float = 0.01,
    level: int | None = None,
    seconds: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Find the factors of a matrix of counts, and how many there are.

    Args:
        key: A JAX random key.
        y: A row for each sample: a pandas, Polars or Arrow table, an array or a sparse matrix. A
            first column of text names the rows. Any cell may be missing.
        process: The prior of the factors' weights. The default is `GammaProcess(2, 1)`.
        cells: The law of a cell. The default is `Counts()`.
        known: Factors that are held fixed, as rows. Their columns are matched to those of `y` by
            name. Those that the data do not use are left out.
        discover: Whether to add factors that are not among the known ones.
        tolerance: The largest `Fit.error` to accept. Slots are added until it is met.
        level: The number of slots to start with.
        seconds: A limit on the wait. The fit stops after the round in which it passes, with the
            best factors so far. Without it, no result depends on a clock.
        mesh: Devices to share the rows. On several hosts, make the same call in each.
        progress: Show progress on standard error.
    """
    key, tolerance = arguments.random_key(key), arguments.tolerance(tolerance)
    watch = rounds.Watch.of(seconds, progress, mesh)
    process = GammaProcess(2, 1) if process is None else as_process("process", process)
    if batch_shape(process):
        raise ValueError(f"process must be a single one, got {process!r}. Loop over them.")
    law = (
        Counts()
        if cells is None
        else arguments.instance("cells", cells, Counts, "factors.Counts()")
    )
    check_counts("y", data := read_matrix("y", y))
    warn_of_margins("y", data)
    profiles, names = _catalogue(known, data, discover)
    seen = data._replace(entries=np.nan_to_num(data.entries)).cells
    if not len(rows := np.flatnonzero(totals := seen.sum(1))):
        raise ValueError("y has no count above 0, so it has no factors. Check how it was read.")
    if data.width < 2 or data.cells.shape[0] < 2 and known is None:
        raise ValueError(
            f"y must have at least two rows and two columns, got the shape {data.cells.shape}. For "
            "one sample, pass known=."
        )
    if cells is None and seen.max() == 1 and seen.data.min() in (0, 1):
        warn("y holds only 0 and 1, and is fitted as counts. If you mean that, pass Counts().")
    base = (1 / totals[rows]) @ seen[rows] / len(rows)
    if not discover and len(lost := np.flatnonzero((base > 0) & ~profiles.any(0))):
        raise ValueError(
            f"y has counts in the column {(data.names or range(data.width))[lost[0]]!r}, where "
            "every known factor is 0. Leave it out, or pass discover=True."
        )
    columns = np.flatnonzero(base + profiles.sum(0))
    base = (base[columns] + 0.1 / len(columns)) / 1.1
    model = Model(law, tilt_of(process), base, profiles[:, columns], bool(discover))
    if level is None:
        sample = rows[:: -(-len(rows) // block_rows(len(columns)))]
        level = _first_level(process, totals[sample], tolerance)
    level = arguments.whole("level", level, least=1)
    size = min(block_rows(len(columns)), len(rows))
    arguments.allocatable((4, size, 4 * len(columns) + level), "Keep fewer columns.")
    run = Run(
        host_generator(key),
        model,
        lambda x: data.cells[rows[x]][:, columns].toarray(),
        len(rows),
        level,
        watch.mesh,
    )
    stopped = rounds.run(run, watch, "part")
    return Fit(
        Stored.of(
            data, rows, columns, names, process, model, run.result(), level, tolerance, stopped
        )
    )
