"""How like its reconstruction each row is, and which rows the factors do not explain."""

from collections.abc import Iterator

import numpy as np

from ..reporting.caller import warn
from ..reporting.text import some
from ..tables.matrices import Matrix
from .counts import LEAST_DISPERSION
from .moves import SIMILAR
from .stored import Stored

# So many cells are made dense at a time.
BLOCK_CELLS = 2**20
# Noise is excused up to so many standard deviations above its mean.
EXCUSED = 3.0


def _blocks(stored: Stored, matrix: Matrix, usage: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The rows and their reconstructions, both with 0 in the gaps."""
    cells, size = matrix.cells, max(BLOCK_CELLS // matrix.width, 1)
    profiles, blank = stored.profiles(), stored.blank()
    for start in range(0, len(usage), size):
        y = cells[start : start + size].toarray()
        means = stored.model.cells._mean(usage[start : start + size] @ profiles + blank)
        gaps = np.isnan(y)
        y[gaps] = means[gaps] = 0
        yield y, means


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)


def _cosines(y: np.ndarray, means: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(_products(y, y)) * np.sqrt(_products(means, means))
    return _products(y, means) / np.where(lengths > 0, lengths, np.nan)


def similarities(stored: Stored, matrix: Matrix, usage: np.ndarray) -> np.ndarray:
    return np.concatenate([_cosines(*block) for block in _blocks(stored, matrix, usage)])


def unexplained(stored: Stored, matrix: Matrix, usage: np.ndarray) -> np.ndarray:
    """The places of the rows of counts that are not similar to their reconstruction, even once
    their noise is taken off.

    A fit that may add no factor calls all its misfit dispersion. So its dispersion is no excuse.
    """
    dispersions = np.zeros(matrix.width) + LEAST_DISPERSION
    if stored.model.discover:
        dispersions[stored.model.columns] = stored.state.noise
    flags = []
    for y, means in _blocks(stored, matrix, usage):
        variances = means + dispersions * means**2
        spread = np.sqrt(variances.sum(1) + variances**2 @ (2 + 6 * dispersions))
        noise = variances.sum(1) + EXCUSED * spread
        size = _products(y, y)
        misfit = (1 - _cosines(y, means) ** 2) * size
        flags.append(misfit - noise > (1 - SIMILAR**2) * size)
    return np.flatnonzero(np.concatenate(flags))


def warn_of_unexplained(stored: Stored, matrix: Matrix, usage: np.ndarray) -> None:
    if not stored.model.cells._whole or not len(places := unexplained(stored, matrix, usage)):
        return
    names = [repr(matrix.rows[i]) if matrix.rows else str(i) for i in places]
    warn(
        f"The factors do not explain the row{'s' * (len(names) > 1)} {some(names)}: the similarity "
        f"is under {SIMILAR}, and not by chance. A factor that is not among the fit's may be at "
        "work there, so do not trust that usage."
    )
