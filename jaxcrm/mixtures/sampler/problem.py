"""From what a user passes to the problem that the sampler sees."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...backend.compiling import compiled
from ...backend.effort import by_size
from ...inputs import arguments
from ...inputs.tables import Table, read_points
from ...processes.pitman_yor import PitmanYor
from ..families.base import Components, Family
from ..families.gaussian import Gaussian
from .latent import Prior

# Under a fixed prior, with no more numbers than this, single points move freely, and splits do not
# repay their cost.
SPLITS_ABOVE = 200
# The default process's concentration halves with each column, within this range. Each column is
# one more way for a few rows of a real group to look like a cluster.
CONCENTRATIONS = (1e-4, 0.2)


class Problem(eqx.Module):
    """What all chains share. The first `n` rows of `y` are data.

    `log_predictive` is None if the family learns, as it then changes with each sweep.
    """

    prior: Prior
    family: Components
    y: Any
    log_predictive: Any
    n: int = eqx.field(static=True)
    split_merge: bool = eqx.field(static=True)
    on_mesh: bool = eqx.field(static=True, default=False)


@functools.partial(compiled, effort=by_size)
def _log_predictive(family: Components, y: Array) -> Array:
    return family.log_prior_predictive(y)


def _fixed_predictive(family: Components, points: np.ndarray, table: Table) -> np.ndarray:
    logs = np.asarray(_log_predictive(family, points))
    if not np.isfinite(logs).all():
        row = table.entry([np.argmin(np.isfinite(logs))])
        raise ValueError(f"{row} has no density under the components' prior. Check that row.")
    return logs


def problem_of(
    y: Any, process: Any, components: Any, split_merge: bool | None
) -> tuple[Problem, Table]:
    arguments.concrete("y", (y, components), "the data are checked and scaled on the host")
    table = read_points("y", y)
    example = "a family of jaxcrm.mixtures, such as mixtures.Gaussian() or mixtures.Poisson()"
    chosen = Gaussian() if components is None else components
    family = arguments.instance("components", chosen, Family, example).for_table(table)
    points, learns = family.training_points(table), bool(family.shared_fields())
    if process is None:
        process = PitmanYor(float(np.clip(4 * 0.5 ** points[0].size, *CONCENTRATIONS)))
    prior = Prior.of(process)
    if split_merge is None:
        split_merge = learns or points.size > SPLITS_ABOVE
    arguments.instance("split_merge", split_merge, bool, "True, False or None")
    log_predictive = None if learns else _fixed_predictive(family, points, table)
    points = points.astype(jax.dtypes.canonicalize_dtype(points.dtype), copy=False)
    return Problem(prior, family, points, log_predictive, len(points), split_merge), table
