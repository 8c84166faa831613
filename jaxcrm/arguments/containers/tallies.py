"""Counts by label, as of species or of clusters."""

from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...reporting.caller import warn
from .cells import is_gap
from .frames import Frame, take_apart

FOR_LABELS = "For labels, pass collections.Counter(labels)."


def _looks_like_a_histogram(data: Any) -> bool:
    """Whether a mapping seems to go from each count to its number of species: its keys start at 1
    and 2, and its first value is the largest."""
    if not isinstance(data, Mapping) or isinstance(data, Counter) or not (1 in data and 2 in data):
        return False
    numeric = all(isinstance(x, Real) for pair in data.items() for x in pair)
    return numeric and min(data) == 1 and data[1] == max(data.values()) > len(data)


def take_tallies(name: str, data: Any) -> Frame:
    """Read counts by label. Missing labels are left out, or each NaN would be a species of its
    own."""
    if _looks_like_a_histogram(data):
        warn(
            f"{name} is read as the counts of {len(data)} species, but looks like a histogram. For "
            "the numbers of species that have each count, use species.fit(histogram=...)."
        )
    frame = take_apart(name, data, may_be_empty=True)
    if not frame.flat or frame.row_names is None:
        return frame
    labels = list(frame.index)
    missing = np.array([not isinstance(x, str | int) and is_gap(x) for x in labels], bool)
    if not missing.any():
        return frame
    warn(
        f"{name} has {missing.sum():,} labels that are missing, such as "
        f"{labels[missing.argmax()]!r}. Their counts are left out."
    )
    kept = np.flatnonzero(~missing)
    return Frame([frame.columns[0][kept]], flat=True, index=[labels[i] for i in kept])
