"""`fit`: from a matrix to a `Fit`."""

from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..arguments import checks
from ..arguments.batching import batch_shape
from ..for_fits import Process, as_process
from ..inference import rounds
from ..numerics.bits import host_generator
from ..tables.matrices import Matrix, read_matrix, warn_of_margins
from ..tables.messages import DATA, Cause, Finding
from .choice import law_for
from .law import Cells, Uses, block_rows
from .likeness import warn_of_unexplained
from .result import Fit
from .run import FactorRun, Review
from .stored import Stored

# The slots that a search starts with. It adds and drops factors as the data ask.
LEVEL = 32


def _catalogue(known: Any, data: Matrix, discover: bool) -> Matrix | None:
    """The known factors, with the data's columns and a name for each row."""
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
        raise ValueError(f"known must have distinct names, got {checks.show(names)}.")
    return matrix._replace(rows=names)


def fit(
    key: Array,
    y: Any,
    process: Process | None = None,
    cells: Cells | None = None,
    *,
    known: Any = None,
    discover: bool = True,
    level: int | None = None,
    seconds: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Find the factors of a matrix, and how many there are.

    Args:
        key: A JAX random key.
        y: A row for each sample: a pandas, Polars or Arrow table, an array, a sparse matrix,
            or an AnnData, whose X is used. A first column of text names the rows. Any cell may be
            missing.
        process: The prior of the factors' weights. The default is `GammaProcess(2, 1)`, or
            `BetaProcess(2, 1)` for real cells.
        cells: The law of a cell. The default is `Binary()` if all are 0 or 1, `Counts()` if they
            are whole, not negative and as variable as counts are, and else `Real()`.
        known: Factors that are held fixed, as rows. Their columns are matched to those of `y` by
            name. Those that the data do not use are left out.
        discover: Whether to add factors that are not among the known ones.
        level: The number of factors to start the search with, 32 by default. It is no limit.
        seconds: A limit on the wait. The fit stops after the round in which it passes, with the
            best factors so far. Without it, no result depends on a clock.
        mesh: Devices to share the rows. On several hosts, make the same call in each.
        progress: Show progress on standard error.
    """
    key = checks.random_key(key)
    level = checks.whole("level", LEVEL if level is None else level, least=1)
    watch = rounds.Watch.of(seconds, progress, mesh)
    if cells is not None:
        checks.instance("cells", cells, Cells, "factors.Counts(), Binary() or Real()")
    data = read_matrix(name := DATA.get(), y)
    catalogue = _catalogue(known, data, discover)
    law = law_for(data, catalogue) if cells is None else cells
    process = law._process() if process is None else as_process("process", process)
    if batch_shape(process):
        raise ValueError(f"process must be a single one, got {process!r}. Loop over them.")
    law._check(name, data)
    warn_of_margins(name, data)
    if np.isnan(data.entries).all():
        raise ValueError(f"{name} has no count above 0, and so no factors. Check how it was read.")
    if data.width < 2 or data.cells.shape[0] < 2 and known is None:
        facts = f"{name} must have at least two rows and two columns, got {data.cells.shape}."
        raise ValueError(Finding(Cause.FEW_SAMPLES, facts, "For one sample, pass known=."))
    model, rows = law._model(data, process, catalogue, bool(discover))

    def block(places: np.ndarray) -> np.ndarray:
        return data.cells[rows[places]][:, model.columns].toarray()

    size = min(block_rows(len(model.columns)), len(rows))
    checks.allocatable((16, size, len(model.columns)), "Keep fewer columns.")
    checks.allocatable((4, size, level), "Lower the level.")
    run = FactorRun(host_generator(key), model, block, len(rows), level, watch.mesh)
    stopped = rounds.run(run, watch, "part")
    found, usage = run.result()
    if len(usage) == len(rows):
        everywhere = np.zeros((data.cells.shape[0], found.state.size))
        everywhere[rows] = usage
        found = found._replace(uses=Uses(everywhere))
    if stopped != "time":
        review = Review(model, found, data.cells, size)
        stopped = "time" if rounds.run(review, watch, "part") == "time" else stopped
        found = review.found
    usage = usage if found.uses is None else found.uses.usage
    names = () if catalogue is None else catalogue.rows or ()
    stored = Stored.of(data, model, found, names, usage, size, level, stopped)
    if stopped != "time":
        warn_of_unexplained(stored, data, stored.found.uses.usage)
    return Fit(stored)
