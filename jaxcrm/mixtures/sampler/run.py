"""A run of the chains: its warm-up, the slots that it adds, and when it goes on."""

import math
from collections.abc import Callable

import numpy as np

from ...backend.buckets import level_bucket
from ...inference import rounds
from ...inference.diagnostics import FEWEST_DRAWS, R_HAT_LIMIT, SETTLED
from .chains import Chains
from .extra_moves import helpful_moves
from .keeping import Keeper, Kept
from .sweep import SETTLING

# Within QUICK work, a run doubles its length while R-hat is above SETTLED.
QUICK, DOUBLINGS = 4e10, 5
# Within MOST work it goes on only to get under that limit, and only from under HOPELESS. Above it,
# the chains are in different modes. Work counts multiplications, and so is the same on any machine.
MOST, HOPELESS = 7e11, 1.3
# The level grows at most this often, each time by at least 30%.
GROWTHS = 40


class GibbsRun:
    """The work of a mixture's fit. At most a share `tolerance` of the draws that it keeps have run
    out of slots. Given `r_hat`, it goes on until the chains agree, or its work is spent."""

    def __init__(
        self,
        chains: Chains,
        warmup: int,
        draws: int,
        tolerance: float,
        stride: int = 1,
        r_hat: Callable[[Kept], float] | None = None,
    ) -> None:
        self.chains = chains
        self.warmup = warmup
        self.tolerance = tolerance
        self.r_hat = r_hat
        self.keeper = Keeper(chains, warmup, draws, stride)
        self.done = 0
        self.growths = 0
        # A change that is due before the next round. If there is none, the draws so far stay.
        self._due: Callable[[], None] | None = None

    def _start_again(self, slots: float, stride: int) -> None:
        """Start the kept draws again with these slots and this stride. The draws so far become
        warm-up."""
        if slots > self.chains.slots:
            self.chains.resize(level_bucket(slots))
        old = self.keeper
        first, old.arrays = max(old.first, self.done + self.warmup // 4), None
        self.keeper = Keeper(self.chains, first, old.draws, stride)

    def _grow(self, share: float) -> None:
        self.growths += 1
        if self.growths > GROWTHS:
            raise ArithmeticError("The slots run out at every level. Raise tolerance.")
        self._start_again(self.chains.slots * (2 if share > 0.3 else 1.3), self.keeper.stride)

    def _add_moves(self, names: tuple[str, ...], clusters: int) -> None:
        """Add these moves, with room for the clusters that they will find, as a later growth would
        cost more."""
        self.chains.extra_moves = names
        self._start_again(1.25 * clusters + 3, 1)

    def advance(self) -> None:
        if self._due is not None:
            self._due()
        chains, keeper, self._due = self.chains, self.keeper, None
        learns = chains.problem.family.shared_fields()
        settling = min(SETTLING, self.warmup // 4) if learns else 0
        if self.done <= keeper.first:
            chains.rates.clear()
        self._last = records, labels = chains.stretch(
            self.warmup // 2 - self.done, settling - self.done
        )
        keeper.add(self.done, records, labels)
        self.done = self.done + len(labels)
        share = float(np.mean(records.exhausted))
        short = keeper.failures > self.tolerance * chains.count * keeper.draws
        if self.done <= keeper.first:  # in warm-up, allow for the bursts of a bad start
            short = share > max(3 * self.tolerance, 0.01)
            chains.remember(labels[-1])
        if short:
            self._due = lambda: self._grow(share)

    def verdict(self) -> rounds.Stopped | None:
        if self._due is not None or self.done < self.keeper.stop:
            return None
        chains, kept = self.chains, self.keeper.result()
        if self.r_hat is None or math.isnan(worst := self.r_hat(kept)):
            return "length"
        doubled = 2 * self.done * chains.work
        stuck = worst > R_HAT_LIMIT
        hopeful = worst > SETTLED
        if doubled > QUICK or chains.extra_moves:
            hopeful = stuck and worst < HOPELESS and doubled <= MOST
            # New moves need the work of a new start, and of one doubling.
            room = stuck and not chains.extra_moves and 1.5 * doubled <= MOST
            if room and (names := helpful_moves(chains.problem, kept.watched)):
                self._due = lambda: self._add_moves(names, kept.record.clusters.max())
                return None
        if hopeful and kept.stride < 2**DOUBLINGS:
            self._due = lambda: chains.remember(self.keeper.double(self.done))
            return None
        return "work" if stuck else "converged"

    def status(self) -> tuple[int, int, str]:
        return self.done, self.keeper.stop, f"level={self.chains.slots}"

    def finish(self, watch: rounds.Watch) -> Kept:
        """Run to the end, and give the draws. If the time ends before there are any, the last round
        of warm-up stands in for them."""
        stopped, keeper = rounds.run(self, watch, "sweep"), self.keeper
        if not (warm := keeper.filled >= min(keeper.draws, FEWEST_DRAWS)):
            keeper = Keeper(self.chains, 0, len(self._last[1]), 1)
            keeper.add(0, *self._last)
        rates = {name: float(np.mean(x)) for name, x in self.chains.rates.items()}
        return keeper.result()._replace(
            extra_moves=self.chains.extra_moves, stopped=stopped, acceptance=rates, warm=bool(warm)
        )
