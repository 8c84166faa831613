"""The chains of some rows: their start, their rounds, and what their draws add up to."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...backend.buckets import bucket, row_bucket
from ...backend.compiling import shared_program
from ...backend.devices import each_in_turn_or_at_once
from ...numerics.precision import in_precision
from ..moves import cosines
from .cells import GammaCells
from .kernel import RowPosition, SharePrior, Target, random_sweeps, sweeps_for
from .pooling import Pools

# A round has so many sweeps. A sweep has a jump for every two slots, and at least so many.
SWEEPS, FEWEST_JUMPS = 20, 8
# A mask cannot tell a tiny amount from none. So a row has a factor from this share of it on.
LEAST_SHARE = 0.01
# The chains start from so many steps of the EM algorithm.
FIRST_STEPS = 30
# So many rows fill a vector register, and cost no more than one does.
FEW_ROWS = 8


def slots_for(factors: int) -> int:
    return bucket(factors, 2, 8)


def sweep_work(pools: Pools) -> float:
    """The estimated cost of one row's sweep, in nanoseconds."""
    slots = slots_for(len(pools.profiles))
    return (pools.profiles.shape[1] + 2 * slots) * (max(slots // 2, FEWEST_JUMPS) + 10)


def present(shares: np.ndarray) -> np.ndarray:
    """Whether each share counts. The factors are along the last axis."""
    return shares > LEAST_SHARE * shares.sum(-1, keepdims=True)


def _first_shares(y: np.ndarray, depth: np.ndarray, pools: Pools, prior: SharePrior) -> np.ndarray:
    """Starting shares: Poisson estimates, from a start that favours the factors which the prior
    does."""
    profiles = pools.profiles
    exposure = np.broadcast_to(depth, y.shape) @ profiles.T + 1e-12
    shares = np.exp(prior.centre - np.logaddexp(0, -prior.log_odds)) + np.zeros((len(y), 1))
    for _ in range(FIRST_STEPS):
        shares = shares * ((y / (shares @ profiles + 1e-100)) @ profiles.T) / exposure
    return shares


def _partners(pools: Pools, prior: SharePrior, slots: int) -> np.ndarray:
    """For each factor that gives up its share, the chance that each other one takes it. That is
    higher if the taker is common, and if it is alike."""
    size, roots = len(pools.profiles), np.sqrt(pools.profiles)
    common = np.exp(-np.logaddexp(0, -prior.log_odds) / 2)
    weights = np.ones((slots, slots)) * (np.arange(slots) < size)
    weights[:size, :size] = common * (0.1 + cosines(roots, roots) ** 4) * (1.001 - np.eye(size))
    return weights / weights.sum(1, keepdims=True)


class PresenceChains:
    """A chain for each row of `y`, whose cells are pooled. The rows are in two halves, for two
    cores, and each half is padded to hold at least half of `room`. `units` is as in `Target`."""

    def __init__(
        self,
        cells: GammaCells,
        pools: Pools,
        y: np.ndarray,
        depth: np.ndarray,
        prior: SharePrior,
        room: int = 0,
    ) -> None:
        self._law = type(cells)
        self._pools = pools
        self._rows = len(y)
        self._size = len(pools.profiles)
        self._slots = slots_for(len(pools.profiles))
        half = -(-max(len(y), room) // 2)
        self._half = FEW_ROWS if half <= FEW_ROWS else row_bucket(half)

        shares = _first_shares(y, depth, pools, prior)
        # Half a count more in each cell keeps an empty row's errors from being 0.
        _, slope, variance = cells._moments(depth * (shares @ pools.profiles) + 0.5, 0, pools.noise)
        information = (depth * slope) ** 2 / variance @ pools.profiles.T**2
        self.units = (information + 1e-4) ** -0.5

        has = self._by_slot(1.0 * present(shares), 0.0)
        logs = self._by_slot(np.log(shares + 1e-12), 0.0)
        units = self._by_slot(self.units, 1.0)
        self._positions = list(map(RowPosition, self._halves(logs), self._halves(has)))
        noise = in_precision(pools.noise[:, None])
        halves = map(self._halves, (y, depth, units))
        self._targets = [
            jax.device_put(Target._make([*parts, None, noise]))
            for parts in zip(*halves, strict=True)
        ]

    def _by_slot(self, x: np.ndarray, spare: float) -> np.ndarray:
        return np.pad(x, [(0, 0), (0, self._slots - self._size)], constant_values=spare)

    def _halves(self, x: np.ndarray) -> Sequence[np.ndarray]:
        halves = 1 if self._rows <= self._half else 2
        padded = np.pad(in_precision(x), [(0, halves * self._half - len(x)), (0, 0)], "edge")
        return [np.ascontiguousarray(half.T) for half in np.split(padded, halves)]

    def round(self, rng: np.random.Generator, prior: SharePrior, biases: Any = 1.0) -> np.ndarray:
        """The next draws of the shares, by sweep, row and factor. They are 0 where it is absent.
        The profiles' columns are multiplied by `biases`."""
        profiles = in_precision(self._by_slot((self._pools.profiles * biases).T, 0.0))
        partners = _partners(self._pools, prior, self._slots)
        sweeps = random_sweeps(rng, partners, SWEEPS, max(self._slots // 2, FEWEST_JUMPS))
        # No row ever takes a spare slot.
        padded = SharePrior(
            self._by_slot(prior.log_odds[None], -1e6).T,
            self._by_slot(prior.centre[None], 0.0).T,
            self._by_slot(prior.spread[None], 1.0).T,
            prior.size,
        )
        padded, log_partners, sweeps = jax.tree.map(
            lambda x: in_precision(np.asarray(x)), (padded, np.log(partners + 1e-30), sweeps)
        )

        def swept(target: Target, position: RowPosition) -> tuple[RowPosition, np.ndarray]:
            given = target._replace(profiles=profiles), padded, log_partners, position, sweeps
            return shared_program(sweeps_for(self._law), *given)(*given)

        pairs = zip(self._targets, self._positions, strict=True)
        ends = each_in_turn_or_at_once([functools.partial(swept, *pair) for pair in pairs], None)
        self._positions = [position for position, _ in ends]
        shares = np.concatenate([shares for _, shares in ends], axis=-1)
        return shares[:, : self._size, : self._rows].transpose(0, 2, 1)
