"""Columns on which the factors are in like proportions, added together.

Such columns tell the factors apart about as well by their sum, and a sum of counts is a count. So a
wide matrix's chains run on a narrow one. The little that is lost shows as more doubt.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.cluster.vq import vq

# The steps of Lloyd's algorithm, which groups the columns.
STEPS = 5


class Pools(NamedTuple):
    """Columns pooled into fewer. `members` is by column and pool. `profiles` and `noise` are those
    of the pools, and `parts` has each column's part of its pool."""

    members: scipy.sparse.csr_array
    profiles: np.ndarray
    noise: np.ndarray
    parts: np.ndarray

    @staticmethod
    def of(profiles: np.ndarray, noise: np.ndarray, most: int) -> "Pools":
        """Pool the columns into at most `most`. If they are no more than that, each is its own
        pool."""
        sizes, width = profiles.sum(0) + 1e-300, profiles.shape[1]
        labels = np.arange(width)
        if width > most:
            labels = _groups(np.sqrt(profiles / sizes).T, sizes, most)
        members = scipy.sparse.csr_array((np.ones(width), (np.arange(width), labels)))
        parts = sizes / (sizes @ members)[labels]
        return Pools(members, profiles @ members, (noise * parts**2) @ members, parts)

    def rows(self, y: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pools' counts, and their depths less the part that is in gaps."""
        gaps = np.isnan(y)
        if not gaps.any():
            return y @ self.members, depths
        return np.nan_to_num(y) @ self.members, depths * ((~gaps * self.parts) @ self.members)


def _groups(points: np.ndarray, sizes: np.ndarray, most: int) -> np.ndarray:
    """Labels by weighted k-means, from the points that lie farthest apart."""
    chosen, distances = [], np.ones(len(points))
    for _ in range(most):
        chosen.append(np.argmax(sizes * distances))
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    centres = points[chosen]
    for _ in range(STEPS):
        labels = np.unique(vq(points, centres)[0], return_inverse=True)[1]
        weights = scipy.sparse.csr_array((sizes, (labels, np.arange(len(points)))))
        centres = weights @ points / weights.sum(1)[:, None]
    return labels
