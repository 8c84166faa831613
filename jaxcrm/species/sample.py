"""A survey's counts, and what its parts would show."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# From here on, the first term of Stirling's series is right to 3e-12.
STIRLING_FROM = 1000


def _log_rising_rest(a: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """log(Γ(a + steps) / Γ(a)), less steps × log(a + steps). No large terms cancel."""
    end = a + steps
    series = (a - 0.5) * np.log1p(steps / a) - steps + (1 / end - 1 / a) / 12
    return np.where(a < STIRLING_FROM, gammaln(end) - gammaln(a) - steps * np.log(end), series)


class Sample(NamedTuple):
    """`species[i]` species have the count `counts[i]`, among `size` individuals or sampling units.

    Rare species that come in clumps tell as much as one in `clumping` would if they came alone.
    """

    counts: np.ndarray
    species: np.ndarray
    size: int
    in_units: bool
    clumping: float = 1.0

    @property
    def observed(self) -> int:
        return int(self.species.sum())

    @property
    def records(self) -> float:
        """The individuals, or the presences in all the units."""
        return float(self.counts @ self.species)

    def missed(self, size: np.ndarray) -> np.ndarray:
        """The chance that a part of this size lacks a species of each count (Hurlbert 1971)."""
        pair = (self.counts, size[..., None])
        whole = self.size + 1.0
        few, many = np.minimum(*pair), np.maximum(*pair)  # the chance is symmetric in the two
        possible = few + many < whole
        few, many = few * possible, many * possible
        logs = few * np.log1p(-many / whole) + _log_rising_rest(whole - many - few, few)
        return possible * np.exp(np.minimum(logs - _log_rising_rest(whole - few, few), 0))
