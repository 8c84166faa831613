"""What each row has of the factors, under a beta-Bernoulli mask.

The search gives every row some of every factor. Here a row may lack a factor, and every entry of
the catalogue is a candidate, whether or not the search chose it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..law import Steps, Uses, block_rows
from . import mixing
from .cells import GammaCells
from .chains import SWEEPS, PresenceChains, present, slots_for, sweep_work
from .kernel import SharePrior
from .pooling import Pools
from .priors import next_biases, next_prior

# Counts are pooled into at most so many columns for each slot, or for at least so many slots.
POOLS_PER_SLOT, FEWEST_SLOTS = 8, 16
# The rounds of a row's chain: as many as take about `WORK` nanoseconds for all the rows, within
# these limits. The first fifth are a warm-up.
FEWEST_ROUNDS, MOST_ROUNDS, WORK = 3, 40, 4e9
# An interval needs at least so many rounds, and the prior is learned in at most so many.
INTERVAL_ROUNDS, LEARNING_ROUNDS = 10, 15


class Masks(NamedTuple):
    """What is needed to say which factors a row has.

    `profiles` has a row for each candidate, and `listed` has the places of those that the fit
    reports. `limits` is by those, as from `mixing.limits`, or None if none of them was learned.
    """

    profiles: np.ndarray
    noise: np.ndarray
    prior: SharePrior
    listed: np.ndarray
    limits: Any = None

    def only(self, kept: np.ndarray) -> "Masks":
        limits = None if self.limits is None else self.limits[np.ix_(kept, kept)]
        return self._replace(listed=self.listed[kept], limits=limits)

    def pools(self, cells: GammaCells) -> Pools:
        most = POOLS_PER_SLOT * max(slots_for(len(self.profiles)), FEWEST_SLOTS)
        return Pools.of(self.profiles, self.noise, most if cells._whole else len(self.noise))


class CountRows(NamedTuple):
    """Rows whose cells are pooled. `depth` is by cell, and `depths` is by row."""

    y: np.ndarray
    depth: np.ndarray
    depths: np.ndarray

    @staticmethod
    def of(y: np.ndarray, depths: np.ndarray, pools: Pools) -> "CountRows":
        return CountRows(*pools.rows(y, depths), depths)


class Tally(NamedTuple):
    """By row and candidate: the chance of presence, and the mean share if present. `ends` has the
    quantiles of the listed factors' shares, if they were asked for."""

    presence: np.ndarray
    shares: np.ndarray
    ends: Any = None


def rounds_for(rows: int, pools: Pools) -> int:
    return int(np.clip(WORK / (rows * SWEEPS * sweep_work(pools)), FEWEST_ROUNDS, MOST_ROUNDS))


def learned(
    cells: GammaCells, masks: Masks, pools: Pools, rows: CountRows, room: int
) -> Steps[Masks]:
    """Learn the prior and the columns' biases, by Monte Carlo EM. Each round of the chains is a
    step. A few rows have little to teach, and get as few steps."""
    rng = np.random.default_rng(0)
    prior = masks.prior
    log_biases = np.zeros(len(pools.noise))
    rounds = min(rounds_for(len(rows.y), pools), LEARNING_ROUNDS, len(rows.y))
    chains = PresenceChains(cells, pools, rows.y, rows.depth, prior, room)
    for done in range(rounds):
        shares = chains.round(rng, prior, np.exp(log_biases))[1::2]
        prior = next_prior(prior, shares)
        mean = rows.depth * (shares.mean(0) @ pools.profiles) * np.exp(log_biases)
        own, slope, variance = cells._moments(mean, 0.0, pools.noise)
        weights = mean * slope / (variance + 1e-100)
        log_biases = next_biases(log_biases, weights * (rows.y - own), weights * mean * slope)
        yield (done + 1) / rounds
    return masks._replace(
        profiles=masks.profiles * (pools.members @ np.exp(log_biases)), prior=prior
    )


def tallied(
    cells: GammaCells, masks: Masks, pools: Pools, rows: CountRows, total: int, ends: Any = None
) -> Steps[Tally]:
    """Run the chains for one block of some `total` rows, and sum up their draws. The seed is fixed,
    so a row gets one answer each time."""
    rng = np.random.default_rng(1)
    rounds = rounds_for(total, pools)
    rounds = rounds if ends is None else max(rounds, INTERVAL_ROUNDS)
    room = min(total, block_rows(masks.profiles.shape[1]))
    chains = PresenceChains(cells, pools, rows.y, rows.depth, masks.prior, room)
    warmup = -(-rounds // 5)
    times, sums = np.zeros((2, len(rows.y), len(masks.profiles)))
    kept = []
    for done in range(rounds):
        shares = chains.round(rng, masks.prior)
        if done >= warmup:
            has = present(shares)
            times += has.sum(0)
            sums += np.sum(has * shares, axis=0)
            if ends is not None:
                kept.append(shares[::2, :, masks.listed])
        yield (done + 1) / rounds
    presence = times / (SWEEPS * (rounds - warmup)) * (rows.depths > 0)
    tally = Tally(presence, sums / np.maximum(times, 1))
    if ends is None:
        return tally
    if masks.limits is not None:
        kept = [mixing.traded(x, mixing.random_trades(rng, masks.limits, len(x))) for x in kept]
    return tally._replace(ends=_ends(np.concatenate(kept), chains.units[:, masks.listed], ends))


def _ends(draws: np.ndarray, units: np.ndarray, ends: Any) -> np.ndarray:
    """The ends of each share's interval.

    The upper end is that for a row which has the factor, however unlikely that is. So a small share
    that escapes notice is still in its interval. It is never under the least share that the row
    could show.
    """
    draws, absent = np.sort(draws, axis=0), np.sum(draws == 0, axis=0)
    places = np.minimum(absent + ends[1] * (len(draws) - absent), len(draws) - 1).astype(int)
    high = np.maximum(np.take_along_axis(draws, places[None], 0)[0], ndtri(ends[1]) * units)
    return np.stack([np.quantile(draws, ends[0], axis=0), high], axis=-1)


def probable_shares(presence: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The shares of the factors that each row probably has, and 0 for the others.

    A shallow row may be unsure of nearly all its factors. The next likeliest are then kept too,
    until those that are dropped are expected to hold under half of its counts.
    """
    order = np.argsort(-presence, axis=1, kind="stable")
    means = np.take_along_axis(presence * shares, order, 1)
    needed = np.zeros(means.shape, bool)
    before = means.cumsum(1) - means
    np.put_along_axis(needed, order, before < means.sum(1, keepdims=True) / 2, 1)
    return shares * (needed | (presence > 0.5))


def uses_of(cells: GammaCells, masks: Masks, pools: Pools, rows: CountRows, tally: Tally) -> Uses:
    """Each row's usage. Counts go to the probable factors in proportion to those factors' means in
    their cell. A gap holds its mean. Cells that hide their counts get the mean counts."""
    presence = tally.presence[:, masks.listed]
    shares = tally.shares[:, masks.listed]
    ends = None if tally.ends is None else rows.depths[..., None] * tally.ends
    if not cells._whole:
        return Uses(rows.depths * presence * shares, presence, ends)
    # A row may have none of the listed factors, and a cell may be 0 in all those that it has.
    shares = probable_shares(presence, shares)
    shares[~shares.any(1)] = np.arange(len(masks.listed)) == 0
    profiles = pools.profiles[masks.listed] + 1e-100
    seen = (rows.y / (shares @ profiles)) @ profiles.T
    unseen = np.broadcast_to(rows.depths - rows.depth, rows.y.shape) @ profiles.T
    return Uses(shares * (seen + np.where(unseen > 1e-9 * rows.depths, unseen, 0)), presence, ends)


def measured(
    cells: GammaCells, profiles: np.ndarray, noise: np.ndarray, rows: CountRows, shares: np.ndarray
) -> mixing.Measured:
    mean = rows.depth * (shares @ profiles)
    own = cells._moments(mean, 0.0, noise)[0]
    # As in the chains, half a count more keeps the errors of empty cells from being 0.
    _, slope, variance = cells._moments(mean + 0.5, 0.0, noise)
    scale = rows.depth * slope
    residuals = (rows.y - own) / np.maximum(scale, 1e-100)
    return mixing.Measured.of(shares, profiles, scale**2 / variance, residuals)
