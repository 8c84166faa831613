"""What the changes to a set of factors share, whatever the law of a cell."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

# A named tuple with `size`, `profiles`, `sources`, `objective`, `pace`, `only` and `for_rows`.
AnyState = Any
# The source of a factor that is not among the known ones.
LEARNED = -1
# A change to whichever state is the best by then. It gives None if it no longer applies.
Change = Callable[[AnyState], AnyState | None]
Kind = Callable[[AnyState], Iterator[Change]]
# A pass tries at most so many new factors of each kind.
BIRTHS = 8
# Factors count as one from the first cosine on, and one may stand in for another from the second.
SAME, SIMILAR = 0.97, 0.8
# Two fits have found the same factor from this cosine on, as published comparisons count it.
FOUND_AGAIN = 0.9


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cosine between each row of one array and each row of the other, without its sign."""
    first, second = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (first, second))
    return np.abs(first @ second.T)


def of_factor(profile: np.ndarray, change: Callable[[AnyState, int], AnyState | None]) -> Change:
    """`change(state, place)` for the factor that has this profile, wherever it is by then. It no
    longer applies if the factor has gone, or has changed much."""

    def applied(state: AnyState) -> AnyState | None:
        likeness = cosines(profile[None], state.profiles)[0]
        return change(state, int(likeness.argmax())) if likeness.max(initial=0) > SAME else None

    return applied


def unused_entries(known: np.ndarray, state: AnyState) -> np.ndarray:
    """The places of the catalogue's entries that are not among the state's factors."""
    return np.setdiff1d(np.arange(len(known)), state.sources)


def log_chance_of_entries(known: np.ndarray, state: AnyState) -> float:
    """The log chance of picking the state's known factors from the catalogue at random."""
    return -np.sum(state.sources != LEARNED) * math.log(max(len(known), 1))
