"""The grid on which every candidate is integrated, and the classes into which counts fall.

x is the log of a species' rate θ, in expected individuals over the whole sample. In sampling units,
a species is absent from them all with the chance exp(-θ).
"""

import functools

import numpy as np
from scipy.special import betainc, gammainc

from .sample import Sample

# The least count of each class. What common species do says nothing of the unseen ones, so from
# the last of these on they are only counted.
CLASSES = np.round(np.append(np.arange(1, 9), 9 * 1.4 ** np.arange(11)))

# The steps resolve the classes' edges, and then widen to reach the far tails of a power law.
_PLACES = np.linspace(-1, 1, 200)
X = 2.2 + 5.6 * _PLACES + np.where(_PLACES < 0, 70, 25) * _PLACES**7
STEPS, RATES = np.gradient(X), np.exp(X)

# No density is quite right. So its log may also bend at these x: its slope takes a random walk
# outwards, of this spread for each unit of x. That spread was chosen on real surveys and texts.
_KNOTS, _WANDER = np.arange(-6, 6.1, 1.5), 0.05
_HINGES = np.logaddexp(0, 2 * np.sign(_KNOTS - 0.7) * (X.clip(-9, 7)[:, None] - _KNOTS)) / 2
BENDS = _HINGES * _WANDER * 1.5**0.5


@functools.lru_cache(16)
def class_chances(units: int | None) -> np.ndarray:
    """By class and node, times the node's step."""
    if units is None:
        tails = gammainc(CLASSES[:, None], RATES)
    else:
        least = CLASSES[units >= CLASSES, None]
        tails = betainc(least, units - least + 1, -np.expm1(-RATES / units))
    return -np.diff(tails, axis=0, append=0).clip(None, 0) * STEPS


def classes_of(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """`class_chances`, and the number of species in each class."""
    chances = class_chances(sample.size if sample.in_units else None)
    places = np.searchsorted(CLASSES, sample.counts, side="right") - 1
    return chances, np.bincount(places, sample.species, len(chances))
