"""How far the data leave each factor free to be a mixture of itself and the others.

If a factor φ_k is replaced by (φ_k + t φ_l) / (1 + t), every row fits as well as before, once it
moves t times its share of k from l to k. That is nearly all the doubt about the factors that
matters to the usage. Only three things rule a value of t out: an entry would be negative; a row's
share of l would be negative; or rows that lack l would all seem to have some of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..moves import FOUND_AGAIN, LEARNED
from .state import GammaState

# The values of t that are tried, outwards from 0 on each side. It cannot fall to -1.
SIDES = 1 / (1 + np.geomspace(1e-4, 20.0, 48)) - 1, np.geomspace(1e-4, 30.0, 24)
# The signed roots of the deviance at which t is kept. They stand for standard normal variables.
ROOTS = np.array([1e-3, 0.5, 1.0, 1.5, 2.0, 3.0])
# A logistic law of this scale has the variance 1. Its tails forgive a row that fits badly.
LOGISTIC = np.sqrt(3) / np.pi
# A factor is pinned down if it is still the same factor in this share of so many mixtures.
PINNED, MIXTURES = 0.75, 200


class Measured(NamedTuple):
    """By row and factor: the share that the cells ask for, even if negative, and its error."""

    shares: np.ndarray
    errors: np.ndarray

    @staticmethod
    def of(
        shares: np.ndarray, profiles: np.ndarray, weights: np.ndarray, residuals: np.ndarray
    ) -> "Measured":
        """Measure the shares by weighted least squares, in which the factors that a row has may
        make up for the one in question. `residuals` is in the units of `shares @ profiles`."""
        size, has = len(profiles), shares > 0
        pairs = (profiles[:, None] * profiles).reshape(size * size, -1)
        gram = (weights @ pairs.T).reshape(-1, size, size) + np.eye(size)
        slopes = (weights * residuals) @ profiles.T
        both = has[:, :, None] & has[:, None]
        inverse = both * np.linalg.inv(np.where(both, gram, np.eye(size)))
        steps = np.einsum("ikl,il->ik", inverse, slopes)
        left = gram.diagonal(0, 1, 2) - np.einsum("ikl,ikl->ik", gram @ inverse, gram)
        variances = np.where(has, inverse.diagonal(0, 1, 2), 1 / np.maximum(left, 1))
        unexplained = slopes - np.einsum("ikl,il->ik", gram, steps)
        return Measured(np.where(has, shares + steps, variances * unexplained), np.sqrt(variances))


def _rows_log_likelihood(
    shares: np.ndarray, measured: Measured, k: int, t: np.ndarray
) -> np.ndarray:
    """The rows' log likelihood if factor k is mixed with t times factor l, by t and l. A row's
    share of l is 0, or else any positive number is as likely as another."""
    has = shares > 0
    own = has[:, k]
    errors = LOGISTIC * measured.errors[own]
    z = (measured.shares[own] - t[:, None, None] * shares[own, k, None]) / errors
    z = z.astype(np.float32)
    log_positive = np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z)))

    lacking = np.sum(~has[own], axis=0) / (own.sum() + 1)
    reach = 2 * (shares.sum(0) + 1e-3) / (has.sum(0) + 1e-2)
    with_zeros = np.log(1 - lacking + lacking * reach / errors * np.exp(log_positive - z))
    # If only a few rows seem to lack l, it may be that none does.
    return log_positive.sum(1) + np.maximum(with_zeros.sum(1), 0)


def _entries_log_likelihood(state: GammaState, k: int, t: np.ndarray) -> np.ndarray:
    """The log likelihood of the entries that such a mixture would make negative, by t and l. Many
    may truly be 0, and the lowest of their estimates is then a few errors below it, which is
    excused."""
    entries = state.profiles.astype(np.float32)
    errors = (entries[k] + 1e-12) / np.sqrt(state.factors.shape[:, k], dtype=np.float32)
    excused = np.float32(ndtri(entries.shape[1] / (entries.shape[1] + 1)))
    z = ((entries[k] + x * entries) / errors + excused for x in t)
    return np.array([-np.sum(np.minimum(x, 0) ** 2, axis=1) / 2 for x in z])


def limits(state: GammaState, shares: np.ndarray, measured: Measured) -> np.ndarray:
    """How far each factor k can be mixed with each other l. By k, l, side and root, it is the t at
    which the deviance from the fit reaches that root's square.

    Where the data say nothing over a range, even the least root is at the range's end. So an
    interval takes in the whole of it, and needs no prior on t.
    """
    found = np.zeros((state.size, state.size, 2, len(ROOTS)))
    for k in np.flatnonzero(state.sources == LEARNED).tolist():
        for side, t in enumerate(np.append(0, x) for x in SIDES):
            logs = _rows_log_likelihood(shares, measured, k, t)
            if side == 0:
                logs += _entries_log_likelihood(state, k, t)
            roots = np.sqrt(2 * np.maximum.accumulate(logs[0] - logs))
            found[k, :, side] = [np.interp(ROOTS, x, t) for x in roots.T]
        found[k, k] = 0
    return found


def random_trades(rng: np.random.Generator, limits: np.ndarray, draws: int) -> np.ndarray:
    """Draw how much of each factor l is mixed into each factor k, within the limits."""
    z = rng.normal(size=(draws, *limits.shape[:2]))
    places = np.interp(np.abs(z), ROOTS, np.arange(len(ROOTS)))
    lower = np.minimum(places.astype(int), len(ROOTS) - 2)
    pairs = (*np.indices(limits.shape[:2]), (z > 0).astype(int))
    below = limits[(*pairs, lower)]
    above = limits[(*pairs, lower + 1)]
    return below + (places - lower) * (above - below)


def traded(shares: np.ndarray, trades: np.ndarray) -> np.ndarray:
    """Draws of the shares, by draw, row and factor, each as it is for its own mixture."""
    moved = shares * (1 + trades.sum(2)[:, None]) - shares @ trades
    return np.maximum(moved, 0) * (shares > 0)


def pinned(rng: np.random.Generator, state: GammaState, limits: np.ndarray) -> np.ndarray:
    """Whether each factor is much the same in most of the mixtures that the data allow."""
    gram = state.profiles @ state.profiles.T
    mixtures = np.eye(state.size) + random_trades(rng, limits, MIXTURES)
    products = mixtures @ gram
    lengths = np.sqrt(np.sum(products * mixtures, axis=2) * gram.diagonal())
    return np.mean(products.diagonal(0, 1, 2) >= FOUND_AGAIN * lengths, axis=0) >= PINNED
