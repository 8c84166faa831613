"""The classes into which counts fall, and how well a density, with a bend, predicts them."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, xlogy

from .sample import Sample
from .tabulated import X, class_chances

# The least count of each class. What common species do says nothing of the unseen ones, so from
# the last of these on they are only counted.
CLASSES = np.round(np.append(np.arange(1, 9), 9 * 1.4 ** np.arange(11)))

# No density is quite right. So its log may also bend at these x: its slope takes a random walk
# outwards, of this spread for each unit of x. That spread was chosen on real surveys and texts.
_KNOTS, _WANDER = np.arange(-6, 6.1, 1.5), 0.05
_HINGES = np.logaddexp(0, 2 * np.sign(_KNOTS - 0.7) * (X.clip(-9, 7)[:, None] - _KNOTS)) / 2
BENDS = _HINGES * _WANDER * 1.5**0.5
NEWTON_STEPS, LONGEST_STEP = 3, 4.0


@functools.lru_cache(16)
def _chances(units: int | None) -> np.ndarray:
    return class_chances(CLASSES, units)


class Classes(NamedTuple):
    """The chance of each class by node, and the species that are in each."""

    chances: np.ndarray
    species: np.ndarray

    @staticmethod
    def of(sample: Sample, discounting: float) -> "Classes":
        chances = _chances(sample.size if sample.in_units else None)
        places = np.searchsorted(CLASSES, sample.counts, side="right") - 1
        return Classes(chances, np.bincount(places, sample.species, len(chances)) / discounting)

    def log_heights(self, shapes: np.ndarray) -> np.ndarray:
        """What to add to each shape, for about one species to be seen."""
        return -np.max(shapes + np.log(self.chances.sum(0)), axis=1)

    def _shares(self, densities: np.ndarray) -> np.ndarray:
        means = densities @ self.chances.T + 1e-300
        return means / means.sum(1, keepdims=True)

    def best_bends(self, densities: np.ndarray, passes: int) -> tuple[np.ndarray, np.ndarray]:
        """The mode and the precision of the smooth bends in each density. Each pass takes the
        classes' log means as linear in them."""
        bends = np.zeros((len(densities), BENDS.shape[1], 1))
        size = BENDS.shape[1]
        products = (self.chances.T[..., None] * BENDS[:, None]).reshape(len(BENDS), -1)
        for _ in range(passes):
            bent = densities * np.exp(bends[..., 0] @ BENDS.T)
            means = (bent @ self.chances.T)[..., None] + 1e-300
            slopes = (bent @ products).reshape(len(bent), -1, size) / means
            logs = np.log(means) - slopes @ bends
            for _ in range(NEWTON_STEPS):
                shares = softmax(logs + slopes @ bends, axis=1)
                centred = slopes - shares.mT @ slopes
                precision = self.species.sum() * (centred * shares).mT @ centred + np.eye(size)
                step = np.linalg.solve(precision, (self.species @ centred)[..., None] - bends)
                bends += step / np.maximum(np.abs(step).max(1, keepdims=True) / LONGEST_STEP, 1)
        return bends[..., 0], precision

    def deviance(self, densities: np.ndarray, bends: np.ndarray) -> np.ndarray:
        shares = self._shares(densities * np.exp(bends @ BENDS.T))
        best = xlogy(self.species, self.species / self.species.sum()).sum()
        return 2 * (best - np.log(shares) @ self.species) + np.sum(bends**2, axis=1)
