"""The prior of a row's masks and amounts, learned from the other rows."""

import numpy as np
from scipy.special import gammaincc, logit

from ..moves import LEARNED
from .chains import LEAST_SHARE, present
from .kernel import SharePrior
from .state import GammaState

# Before any row is seen, one is expected to have about so many factors. It is the mass of the beta
# process, whose atoms are the factors' chances.
MASS = 4.0


def _log_odds(users: np.ndarray, rows: int) -> np.ndarray:
    """The log odds that a row has a factor, if `users` of the other rows do."""
    weight = MASS / len(users)
    return logit((weight + np.minimum(users, rows - 1)) / (weight + rows))


def first_prior(state: GammaState, entries: int, rows: int, size: float) -> SharePrior:
    """The starting prior of the search's factors, and then of `entries` more from the catalogue.

    A learned factor follows its gamma law. Every entry starts as rare, since the search may have
    used it only to make up for the errors of others.
    """
    shapes = state.shares.prior_shape[0]
    scales = state.shares.prior_scale[0]
    chances = gammaincc(shapes, LEAST_SHARE / scales)
    centres = np.log(np.maximum(shapes * scales / np.maximum(chances, 1 / rows), LEAST_SHARE))
    learned = state.sources == LEARNED
    users = np.pad(learned * chances * (rows - 1), (0, entries))
    centres = np.pad(learned * (centres + np.log(MASS)), (0, entries)) - np.log(MASS)
    return SharePrior(_log_odds(users, rows), centres, np.full(len(users), np.sqrt(2)), size)


def next_prior(prior: SharePrior, shares: np.ndarray) -> SharePrior:
    """A step of the EM algorithm, from draws of the shares by sweep, row and factor.

    Each factor's surest row is left out. So no row is its own evidence, and a lone row keeps the
    prior that it would have had before it was seen.

    A log share has the variance 1 about its factor's centre, and so have the centres about theirs.
    If it were learned, an entry could mend a catalogue's error by a small, fixed share of each row.
    """
    has, rows = present(shares), shares.shape[1]
    chances = has.mean(0)
    users = chances.sum(0) - chances.max(0)

    errors = has * (np.log(np.where(has, shares, 1.0)) - prior.centre)
    doubts = 1 / (has @ prior.spread**-2.0 + prior.size**-2.0)[..., None]
    errors -= has * doubts * (errors @ prior.spread**-2.0)[..., None]
    moves = errors.sum((0, 1)) / np.maximum(has.sum((0, 1)), 1)

    trust = users / (users + 1)
    usual = np.average(
        np.append(prior.centre + moves, -np.log(MASS)), weights=np.append(trust, 1.0)
    )
    centres = trust * (prior.centre + moves) + (1 - trust) * usual
    return SharePrior(_log_odds(users, rows), centres, np.sqrt(2 - trust), prior.size)


def next_biases(log_biases: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """The log of a factor by which all the rows differ from the profiles, for each column.

    A catalogue that was made from other data is a little off, in the same way for every row. Rare
    entries would mend that, and the rows would all seem to vouch for them. The biases are shrunk to
    0 as far as the rows disagree on them, so a lone row has none. The arguments after the first are
    of the log likelihood in the log biases, by row and column.
    """
    totals = curvatures.sum(0) + 1e-9
    slopes = slopes + curvatures * log_biases
    peaks = slopes.sum(0) / totals
    doubts = np.sum(slopes**2, axis=0) / totals**2
    variance = max(np.average(peaks**2 - doubts, weights=totals), 0.0)
    return np.clip(peaks * variance / (variance + doubts + 1e-12), -1, 1)
