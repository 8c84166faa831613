"""A run of the chains: its warm-up, the draws that it keeps, and the slots that it adds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from ...backend.threads import interruptible
from ...inputs import arguments
from .chains import Chains, Record, round_level
from .glide import glides_help
from .sweep import SETTLING

# All the points' labels are kept for evenly spaced draws: about this many numbers, or else this
# many draws. The labels of WATCHED points, evenly spaced in the data, are kept for every draw.
LABELS, FEWEST_LABELLED, WATCHED = 3_000_000, 20, 200
# A run that is free to go on doubles its length while R-hat is above SETTLED. That is under the
# limit at which a fit warns, as the first value to pass a test is a lucky one.
SETTLED, DOUBLINGS = 1.03, 5
# It keeps within this much work in its sweeps, or the second figure if R-hat is NEARLY low enough.
MOST_WORK, NEARLY = (4e10, 2e11), 1.25
# Past the first figure, chains may start to glide within this much work, and go on within the
# second while R-hat is under HOPELESS. Above it, they are in modes that glides do not join.
MOST_WORK_GLIDING, HOPELESS = (4.5e11, 7e11), 1.5
# The level grows at most this often, each time by at least 30%.
GROWTHS = 40


class Kept(NamedTuple):
    """Arrays by chain and draw. `labels` belong to the draws at the places `labelled`."""

    record: Record
    watched: Any
    labels: Any
    labelled: Any
    stride: int = 1  # sweeps from one draw to the next
    glided: bool = False


class Agreement(NamedTuple):
    """How far the chains agree, and the R-hat above which a fit warns."""

    r_hat: Callable[[Kept], float]
    limit: float


class _Keeper:
    """Fills arrays with every `stride`th sweep from `first` on, and holds on to nothing else."""

    def __init__(self, chains: Chains, first: int, draws: int, stride: int) -> None:
        self.first, self.draws, self.stride, n = first, draws, stride, chains.n
        self.glided = chains.gliding
        arguments.allocatable(
            (chains.count, draws, chains.slots, chains.numbers), "Lower draws or chains."
        )
        self.step = min(-(-chains.count * draws // max(LABELS // n, FEWEST_LABELLED)), draws)
        self.label_type, self.gap = np.min_scalar_type(chains.slots), -(-n // WATCHED)
        self.arrays: Any = None
        self.labels = np.zeros((chains.count, -(-draws // self.step), n), self.label_type)
        self.failures = 0

    @property
    def stop(self) -> int:
        return self.first + self.draws * self.stride

    def add(self, start: int, records: Record, labels: np.ndarray) -> None:
        """Take the sweeps from `start` on, which are on the first axis."""
        skipped = max(self.first - start, (self.first - start) % self.stride)
        rows = slice(skipped, max(self.stop - start, 0), self.stride)
        records, labels = jax.tree.map(lambda x: x[rows].swapaxes(0, 1), (records, labels))
        places = (start + skipped - self.first) // self.stride + np.arange(labels.shape[1])
        if not len(places):
            return
        new = records, labels[..., :: self.gap]
        if self.arrays is None:
            kinds = records, np.zeros(new[1].shape, self.label_type)
            self.arrays = jax.tree.map(
                lambda x: np.zeros((len(x), self.draws, *x.shape[2:]), x.dtype), kinds
            )
        for whole, part in zip(*map(jax.tree.leaves, (self.arrays, new)), strict=True):
            whole[:, places[0] : places[-1] + 1] = part
        labelled = places % self.step == 0
        self.labels[:, places[labelled] // self.step] = labels[:, labelled]
        self.failures += np.sum(records.exhausted)

    def double(self, done: int) -> np.ndarray:
        """The first half of the draws become warm-up, and every other one of the rest is kept.
        It returns the labels of a few of the former."""
        self.first += done - self.stop  # as if the sweeps past the last draw had come first
        dropped = self.draws // 2 // self.step
        some = self.labels[:, : dropped : max(dropped // 4, 1)].swapaxes(0, 1).copy()
        moves = [(x, dropped * self.step) for x in jax.tree.leaves(self.arrays)]
        for whole, first in [*moves, (self.labels, dropped)]:
            rest = whole[:, first::2].copy()
            whole[:] = 0
            whole[:, : rest.shape[1]] = rest
        self.first, self.stride = self.first + dropped * self.step * self.stride, 2 * self.stride
        self.failures = np.sum(self.arrays[0].exhausted)
        return some.reshape(-1, some.shape[-1])

    def result(self) -> Kept:
        (record, watched), labelled = self.arrays, np.arange(0, self.draws, self.step)
        return Kept(record, watched, self.labels, labelled, self.stride, self.glided)


class Run:
    """At most a share `tolerance` of the draws that it keeps have run out of slots."""

    def __init__(
        self, chains: Chains, warmup: int, draws: int, tolerance: float, stride: int = 1
    ) -> None:
        self.chains, self.warmup, self.tolerance = chains, warmup, tolerance
        self.keeper, self.done, self.growths = _Keeper(chains, warmup, draws, stride), 0, 0

    def _start_again(self, stride: int) -> None:
        """The draws so far become warm-up."""
        old = self.keeper
        first, old.arrays = max(old.first, self.done + self.warmup // 4), None
        self.keeper = _Keeper(self.chains, first, old.draws, stride)

    def _grow(self, share: float) -> None:
        self.growths += 1
        if self.growths > GROWTHS:
            raise ArithmeticError("The slots run out at every level. Raise tolerance.")
        self.chains.resize(round_level(self.chains.slots * (2 if share > 0.3 else 1.3)))
        self._start_again(self.keeper.stride)

    def _start_gliding(self, kept: Kept) -> None:
        """With room for the clusters that glides will find, as a later growth would cost more."""
        chains = self.chains
        if (level := round_level(1.25 * kept.record.clusters.max() + 3)) > chains.slots:
            chains.resize(level)
        chains.gliding = True
        self._start_again(1)

    def _lengthen(self, agreement: Agreement) -> bool:
        """Whether the run goes on, with glides or at twice the length."""
        chains, kept = self.chains, self.keeper.result()
        work = 2 * self.done * chains.work
        if work > MOST_WORK_GLIDING[1]:
            return False
        worst = agreement.r_hat(kept)
        if chains.gliding:
            hopeful = agreement.limit < worst < HOPELESS
        elif work <= MOST_WORK[0]:
            hopeful = worst > SETTLED
        else:
            stuck = worst > agreement.limit
            if stuck and work <= MOST_WORK_GLIDING[0] and glides_help(chains.problem, kept.watched):
                self._start_gliding(kept)
                return True
            hopeful = stuck and worst < NEARLY and work <= MOST_WORK[1]
        if hopeful := hopeful and kept.stride < 2**DOUBLINGS:
            chains.remember(self.keeper.double(self.done))
        return hopeful

    def _stretch(self) -> None:
        chains, keeper = self.chains, self.keeper
        learns = chains.problem.family.shared_fields()
        settling = min(SETTLING, self.warmup // 4) if learns else 0
        records, labels = chains.stretch(self.warmup // 2 - self.done, settling - self.done)
        keeper.add(self.done, records, labels)
        self.done, share = self.done + len(labels), float(np.mean(records.exhausted))
        short = keeper.failures > self.tolerance * chains.count * keeper.draws
        if self.done <= keeper.first:  # in warm-up, allow for the bursts of a bad start
            short = share > max(3 * self.tolerance, 0.01)
            chains.remember(labels[-1])
        if short:
            self._grow(share)

    def finish(self, progress: bool, agreement: Agreement | None = None) -> Kept:
        """With `agreement`, it runs longer until the chains agree, or its work is spent."""
        with (
            interruptible(),
            tqdm(total=self.keeper.stop, unit="sweep", disable=not progress) as bar,
        ):
            for _ in range(2 * (DOUBLINGS + 1)):  # without glides, and with them
                while self.done < self.keeper.stop:
                    self._stretch()
                    bar.total = self.keeper.stop
                    bar.set_postfix(level=self.chains.slots, refresh=False)
                    bar.update(min(self.done, bar.total) - bar.n)
                if agreement is None or not self._lengthen(agreement):
                    break
        return self.keeper.result()
