"""`fit`: from a matrix to a `Fit`."""

from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..backend.bits import host_generator
from ..backend.effort import one_off
from ..inference import rounds
from ..inputs import arguments
from ..inputs.batching import batch_shape
from ..inputs.caller import warn
from ..inputs.matrices import Matrix, read_matrix, warn_of_margins
from ..likelihoods import Likelihood
from ..planning.level import OutOfReach, choose_level
from ..posteriors.posterior import posterior_of_totals
from ..processes.base import Process, as_process
from .binary import Binary
from .counts import Counts
from .law import Cells
from .real import Real
from .result import Fit
from .run import Run, block_rows, spread_rows
from .stored import Stored

# A search starts with at most this many slots, as the data may need far fewer than the prior does.
MOST_AT_FIRST = 64


def _catalogue(known: Any, data: Matrix, discover: bool) -> Matrix | None:
    """With the data's columns, and a name for each row."""
    if known is None:
        if not discover:
            raise ValueError("discover=False leaves no factors. Pass known= too.")
        return None
    matrix = read_matrix("known", known)
    matrix.require("known", ~np.isnan(matrix.entries), "a number")
    matrix = matrix.like("known", data)[0]
    names = matrix.rows or tuple(f"known {k + 1}" for k in range(matrix.cells.shape[0]))
    if not (sizes := np.diff(matrix.starts)).all():
        raise ValueError(f"known has the row {names[sizes.argmin()]!r}, which is all 0. Drop it.")
    if len(set(names)) < len(names):
        raise ValueError(f"known must have distinct names, got {arguments.show(names)}.")
    return matrix._replace(rows=names)


def _law_of(data: Matrix) -> Cells:
    """It warns of what look like counts that were spoilt."""
    values = data.entries[~np.isnan(data.entries)]
    if np.all(values == 1):
        return Binary()
    whole, negative, totals = (
        not np.any(values % 1),
        np.unique(values[values < 0]),
        data.filled.sum(1),
    )
    if whole and not len(negative):
        return Counts()
    if whole and len(negative) == 1 and values.max() > 1:
        warn(
            f"y is fitted as real numbers, as it has {negative[0]:g} among its counts. If that "
            "marks a gap, make it NaN. If not, pass cells=factors.Real()."
        )
    if not len(negative) and np.allclose(totals[totals > 0], totals.max(), rtol=0.01):
        warn(
            "y is fitted as real numbers, but its rows all have one total. The noise of a count "
            "follows from its size, so pass raw counts if you can, or else "
            "cells=factors.Real()."
        )
    return Real()


def _first_level(process: Process, likelihood: Likelihood, n: float, tolerance: float) -> int:
    try:
        return max(choose_level(process, likelihood, n, tolerance, max_level=MOST_AT_FIRST), 1)
    except OutOfReach:
        return MOST_AT_FIRST


def fit(
    key: Array,
    y: Any,
    process: Process | None = None,
    cells: Cells | None = None,
    *,
    known: Any = None,
    discover: bool = True,
    tolerance: float = 0.01,
    level: int | None = None,
    seconds: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Find the factors of a matrix, and how many there are.

    Args:
        key: A JAX random key.
        y: A row for each sample: a pandas, Polars or Arrow table, an array or a sparse matrix. A
            first column of text names the rows. Any cell may be missing.
        process: The prior of the factors' weights. The default is `GammaProcess(2, 1)`, or
            `BetaProcess(2, 1)` for real cells.
        cells: The law of a cell. The default is `Binary()` if all are 0 or 1, `Counts()` if all are
            whole and not negative, and else `Real()`.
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
    if cells is not None:
        arguments.instance("cells", cells, Cells, "factors.Counts(), Binary() or Real()")
    data = read_matrix("y", y)
    law = _law_of(data) if cells is None else cells
    process = law._process() if process is None else as_process("process", process)
    if batch_shape(process):
        raise ValueError(f"process must be a single one, got {process!r}. Loop over them.")
    law._check("y", data)
    warn_of_margins("y", data)
    catalogue = _catalogue(known, data, discover)
    if np.isnan(data.entries).all():
        raise ValueError("y has no count above 0, so it has no factors. Check how it was read.")
    if data.width < 2 or data.cells.shape[0] < 2 and known is None:
        raise ValueError(
            f"y must have at least two rows and two columns, got the shape {data.cells.shape}. For "
            "one sample, pass known=."
        )
    model, rows = law._model(data, process, catalogue, bool(discover))

    def block(places: np.ndarray) -> np.ndarray:
        return data.cells[rows[places]][:, model.columns].toarray()

    size = min(block_rows(len(model.columns)), len(rows))
    arguments.allocatable((16, size, len(model.columns)), "Keep fewer columns.")
    likelihood, n = model.exposure(spread_rows(data.cells, model.columns))
    level = _first_level(process, likelihood, n, tolerance) if level is None else level
    level = arguments.whole("level", level, least=1)
    arguments.allocatable((4, size, level), "Lower the level.")
    run = Run(host_generator(key), model, block, len(rows), level, watch.mesh)
    stopped, found = rounds.run(run, watch, "part"), run.result()
    given = posterior_of_totals(process, likelihood, *model.totals(found.state, len(rows)))
    with one_off():
        if (error := float(given.miss_probability(level))) > tolerance:
            error = float(given.miss_probability(level := given.choose_level(tolerance)))
    names = () if catalogue is None else catalogue.rows or ()
    return Fit(Stored.of(data, rows, names, model, found, (level, error), stopped))
