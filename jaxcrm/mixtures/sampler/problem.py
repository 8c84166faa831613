"""From what a user passes to the problem that the sampler sees."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ... import PitmanYor
from ...arguments import checks
from ...arguments.containers.table import Table
from ...backend.buckets import row_bucket, rows_of
from ...backend.compiling import compiled_by_size
from ...numerics.precision import in_precision
from ..data import Data, read_data
from ..families.base import Components
from .latent import Prior
from .refill import Gaps

# Under a fixed prior, with no more numbers than this, single points move freely, and splits do not
# repay their cost.
SPLITS_ABOVE = 200
# The default process's concentration is in this range, and falls to a third with each column past
# the fourth. Each is one more way for a few rows of a real group to look like a cluster.
CONCENTRATIONS = (5e-5, 0.2)


class Problem(eqx.Module):
    """What all chains share. `y` has `n` rows, with a first guess in any gaps.

    `log_predictive` is None if the family learns or there are gaps, as it then keeps changing.
    """

    prior: Prior
    family: Components
    y: Any
    log_predictive: Any
    n: int = eqx.field(static=True)
    split_merge: bool = eqx.field(static=True)
    on_mesh: bool = eqx.field(static=True, default=False)
    gaps: Gaps | None = None


@compiled_by_size
def _log_predictive(family: Components, y: Array) -> Array:
    return family.log_prior_predictive(y)


def _fixed_predictive(family: Components, points: np.ndarray, table: Table) -> np.ndarray:
    logs = np.asarray(_log_predictive(family, rows_of(points, 0, row_bucket(len(points)))))[
        : len(points)
    ]
    if not np.isfinite(logs).all():
        row = table.entry([np.argmin(np.isfinite(logs))])
        raise ValueError(f"{row} has no density under the components' prior. Check that row.")
    return logs


def _gaps(family: Components, table: Table, points: np.ndarray) -> Gaps | None:
    if not len(rows := np.flatnonzero(np.isnan(table.rows).any(1))):
        return None
    cells = family.encode_gaps(table._replace(values=table.values[rows]))
    padding = np.full(row_bucket(len(rows)) - len(rows), np.iinfo(np.int32).max)
    places = np.append(rows, padding).astype(np.int32)
    return Gaps(places, *rows_of((points[rows], cells), 0, len(places)))


def problem_of(
    y: Any,
    process: Any,
    components: Any,
    split_merge: bool | None,
    counts: Any = None,
    log_scale: Any = None,
    flags: bool = True,
) -> tuple[Problem, Data]:
    given = [list(x.values()) if isinstance(x, Mapping) else x for x in (y, components)]
    checks.concrete("y", given, "the data are checked and scaled on the host")
    prior = None if process is None else Prior.of(process)
    family, data = read_data(y, components, counts, log_scale, flags)
    table, learns = data.table, bool(family.shared_fields())
    if prior is None:
        concentration = np.clip(
            CONCENTRATIONS[1] * 3.0 ** (4 - table.rows.shape[1]), *CONCENTRATIONS
        )
        prior = Prior.of(PitmanYor(float(concentration)))
    points = family.training_points(table)
    if split_merge is None:
        split_merge = learns or points.size > SPLITS_ABOVE
    checks.instance("split_merge", split_merge, bool, "True, False or None")
    fixed = not (learns or table.has_gaps)
    log_predictive = _fixed_predictive(family, points, table) if fixed else None
    points = in_precision(points)
    gaps = _gaps(family, table, points)
    return Problem(prior, family, points, log_predictive, len(points), split_merge, gaps=gaps), data
