"""Moves that cost too much for every fit. Chains add those that can help, when they are stuck."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import hamiltonian
from .problem import Problem


class ExtraMove(NamedTuple):
    """A move that chains may add to their sweeps.

    `step(key, call, problem, position, slots)` is compiled, and gives the new position and each
    chain's acceptance. It is taken once in every `sweeps` sweeps. `helps` judges by recent labels
    whether it is worth adding.
    """

    step: Any
    sweeps: int
    helps: Callable[[Problem, np.ndarray], bool]


EXTRA_MOVES = {hamiltonian.HAMILTONIAN: ExtraMove(hamiltonian.step, 5, hamiltonian.helps)}


def helpful_moves(problem: Problem, labels: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, move in EXTRA_MOVES.items() if move.helps(problem, labels))
