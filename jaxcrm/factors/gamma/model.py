"""What is fixed in a fit with gamma laws."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from ...inputs.matrices import Matrix
from ...likelihoods import Likelihood, Poisson
from ...processes.base import Process
from ..law import LEARNED
from .ascent import Tilt
from .cells import GammaCells
from .problem import GammaProblem
from .state import State

# Weights are points within this range. Above it, a share is as good as the same in every row.
LOG_WEIGHTS = (-12.0, 7.0)
# A row is said to use a factor that has this share of its counts.
USED = 0.05


def tilt_of(process: Process) -> Tilt:
    logs = np.linspace(LOG_WEIGHTS[0], min(LOG_WEIGHTS[1], math.log(process._upper) - 0.01), 256)
    heights = np.maximum(np.asarray(process.log_density(logs), float) + logs, -1e12)
    return Tilt(logs, heights, -np.gradient(heights, logs) / np.exp(logs))


class GammaModel(NamedTuple):
    """`base` is the prior mean of a factor, and `depth` is a typical row's."""

    cells: GammaCells
    tilt: Tilt
    columns: np.ndarray
    base: np.ndarray
    depth: float
    known: np.ndarray
    discover: bool

    @staticmethod
    def of(
        cells: GammaCells,
        data: Matrix,
        process: Process,
        known: Matrix | None,
        discover: bool,
        base: np.ndarray,
    ) -> "GammaModel":
        """`base` is the rows' mean profile. The depth is left at 1."""
        profiles = np.zeros((0, data.width))
        if known is not None:
            known.require("known", known.entries >= 0, "a number of at least 0")
            profiles = known.cells.toarray() / known.cells.sum(1)[:, None]
        if not discover and len(
            lost := np.flatnonzero((data.filled.sum(0) > 0) & ~profiles.any(0))
        ):
            raise ValueError(
                f"y has counts in the column {(data.names or range(data.width))[lost[0]]!r}, where "
                "every known factor is 0. Leave it out, or pass discover=True."
            )
        columns = np.flatnonzero(base + profiles.sum(0))
        return GammaModel(
            cells, tilt_of(process), columns, base[columns], 1.0, profiles[:, columns], discover
        )

    def problem(self, y: np.ndarray, mesh: Mesh | None = None, room: int = 0) -> GammaProblem:
        return GammaProblem(self, y, mesh, room)

    def exposure(self, y: np.ndarray) -> tuple[Likelihood, float]:
        """A row of depth s uses an atom as often as log(1 + s) observations would, or less."""
        return Poisson(), np.nansum(np.log1p(self.cells._depths(y, self)))

    def totals(self, state: State, rows: int) -> tuple[np.ndarray, float]:
        return state.tables, float(np.median(state.rows))

    def profiles(self, state: State, data: Matrix) -> np.ndarray:
        """A learned factor is 0 in the columns that have no counts."""
        profiles, known = np.zeros((state.size, data.width)), state.sources != LEARNED
        profiles[:, self.columns] = state.profiles
        profiles *= np.bincount(data.places, data.entries > 0, data.width) > 0
        profiles[np.ix_(known, self.columns)] = self.known[state.sources[known]]
        return profiles / profiles.sum(1, keepdims=True)

    def sizes(self, state: State, usage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return usage.sum(0), np.sum(usage > USED * usage.sum(1, keepdims=True), axis=0)

    def predictor(self, state: State, y: np.ndarray) -> Any:
        return GammaProblem.means

    def learned(self, state: State) -> dict[str, Any]:
        return self.cells._learned(state.noise)
