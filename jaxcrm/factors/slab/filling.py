"""The means of gaps in real cells.

Factors that are too weak to keep still say something of a gap, and real rows have heavier tails
than the model's. So its means are blended with those of a multivariate Student law. Held-out
cells set the blend, and the strength of that law's prior.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .problem import SlabProblem
from .state import SlabState

# The Student law's tails are heavy, but its variance exists. Its EM algorithm takes so many steps.
FREEDOM, STEPS = 5.0, 10
# This share of the cells is held out, and the factors get so many rounds to forget them.
HELD_OUT, REFITS = 0.15, 4
# The prior is worth so many rows of independent columns.
STRENGTHS = (256.0, 64.0, 16.0, 4.0, 0.5, 0.05)
# A factor that few rows use can be far off in the cells that those lack. So the factors move a mean
# by at most so many of the Student law's scales.
REACH = 2.0
# The Student law costs the cube of the columns, so wider matrices do without it.
MOST_COLUMNS = 256


class Student(NamedTuple):
    centre: np.ndarray
    scatter: np.ndarray

    def _groups(self, y: np.ndarray, precision: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Rows that have as many gaps; the gaps' columns; and their means and scatter."""
        gaps = np.isnan(y)
        pulls = np.nan_to_num(y - self.centre) @ precision
        counts = gaps.sum(1)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            columns = np.nonzero(gaps[rows])[1].reshape(-1, count)
            scatter = np.linalg.inv(precision[columns[:, :, None], columns[:, None]])
            moves = np.einsum("ijk,ik->ij", scatter, pulls[rows[:, None], columns])
            yield rows[:, None], columns, self.centre[columns] - moves, scatter

    def given(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The cells' means and scales, the rows' weights, and the sum of the gaps' scatter."""
        filled = y.copy()
        variances = np.zeros(y.shape)
        width = y.shape[1]
        total = np.zeros(width * width)
        precision = np.linalg.inv(self.scatter)
        for rows, columns, means, scatter in self._groups(y, precision):
            filled[rows, columns] = means
            variances[rows, columns] = scatter.diagonal(0, 1, 2)
            places = width * columns[:, :, None] + columns[:, None]
            total += np.bincount(places.ravel(), scatter.ravel(), width * width)
        errors = filled - self.centre
        distances = np.sum(errors @ precision * errors, axis=1)
        weights = (FREEDOM + np.sum(~np.isnan(y), axis=1)) / (FREEDOM + distances)
        return filled, np.sqrt(variances / weights[:, None]), weights, total.reshape(width, width)

    def fitted(self, y: np.ndarray, strength: float) -> "Student":
        """The law refitted to these rows, by the EM algorithm."""
        law, (rows, columns) = self, y.shape
        for _ in range(STEPS):
            filled, _, weights, scatter = law.given(y)
            errors = filled - (centre := np.average(filled, 0, weights))
            scatter += (weights * errors.T) @ errors + strength * np.eye(columns)
            law = Student(centre, scatter / (rows + strength))
        return law


def _moves(student: Student, problem: SlabProblem, state: SlabState) -> tuple[np.ndarray, ...]:
    """The Student law's means, their reach, and the steps from them to the factors' means."""
    means, scales, *_ = student.given(np.where(problem.seen, problem.y, np.nan))
    steps = state.means() - means
    return means, REACH * scales, np.clip(steps, -REACH * scales, REACH * scales)


class Blend(NamedTuple):
    """A blend of the factors' means with those of a Student law of the standardized columns.
    `share` is the factors' part."""

    student: Student
    share: float

    def __call__(self, problem: SlabProblem, state: SlabState) -> np.ndarray:
        model = problem.model
        (means, _, steps) = _moves(self.student, problem, state)
        return model.centres[model.columns] + model.spreads * (means + self.share * steps)


def predictor(model: Any, state: SlabState, y: np.ndarray) -> Any:
    """A function like `SlabProblem.means`, from some of the data's rows."""
    if y.shape[1] > MOST_COLUMNS:
        return SlabProblem.means
    # A common seed could pick the very cells that the user has hidden with it.
    held = (np.random.default_rng(y.shape).random(y.shape) < HELD_OUT) & ~np.isnan(y)
    z = (y - model.centres[model.columns]) / model.spreads
    state = (problem := model.problem(np.where(held, np.nan, y))).settled(state)
    for _ in range(REFITS):
        state = problem.round(state)
    shown = np.where(held, np.nan, z)
    laws = [Student(0 * state.offset, np.eye(y.shape[1]))]
    for strength in STRENGTHS:
        laws.append(laws[-1].fitted(shown, strength))
    best = int(np.argmin([np.abs(law.given(shown)[0] - z)[held].sum() for law in laws[1:]]))
    student, strength = laws[best + 1], STRENGTHS[best]
    means, reach, steps = (x[held] for x in _moves(student, problem, state))
    share = steps @ np.clip(z[held] - means, -2 * reach, 2 * reach) / (steps @ steps + 1e-300)
    return Blend(student.fitted(z, strength), float(np.clip(share, 0, 1)))
