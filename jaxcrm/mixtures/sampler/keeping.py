"""The draws that a run keeps."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...arguments import checks
from ...inference.rounds import Stopped
from .chains import Chains, Record

# All the points' labels are kept for evenly spaced draws: about this many numbers, or else this
# many draws. The labels of WATCHED points, evenly spaced in the data, are kept for every draw.
LABELS, FEWEST_LABELLED, WATCHED = 3_000_000, 20, 200


class Kept(NamedTuple):
    """Arrays by chain and draw, and how they came about. `labels` belong to the draws at the places
    `labelled`. A draw is `stride` sweeps from the next, and `warm` unless warm-up was cut short."""

    record: Record
    watched: Any
    labels: Any
    labelled: Any
    stride: int = 1
    extra_moves: tuple[str, ...] = ()
    stopped: Stopped = "length"
    acceptance: dict[str, float] = {}
    warm: bool = True


class Keeper:
    """Fills arrays with every `stride`th sweep from `first` on, and holds on to nothing else."""

    def __init__(self, chains: Chains, first: int, draws: int, stride: int) -> None:
        self.first = first
        self.draws = draws
        self.stride = stride
        n = chains.n
        checks.allocatable(
            (chains.count, draws, chains.slots, chains.numbers), "Lower draws or chains."
        )
        self.step = min(-(-chains.count * draws // max(LABELS // n, FEWEST_LABELLED)), draws)
        self.label_type = np.min_scalar_type(chains.slots)
        self.gap = -(-n // WATCHED)
        self.arrays: Any = None
        self.labels = np.zeros((chains.count, -(-draws // self.step), n), self.label_type)
        self.failures = self.filled = 0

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
        self.filled = places[-1] + 1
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
        self.filled = -(-(self.draws - dropped * self.step) // 2)
        self.failures = np.sum(self.arrays[0].exhausted)
        return some.reshape(-1, some.shape[-1])

    def result(self) -> Kept:
        """The draws so far."""
        record, watched = jax.tree.map(lambda x: x[:, : self.filled], self.arrays)
        labelled = np.arange(0, self.filled, self.step)
        return Kept(record, watched, self.labels[:, : len(labelled)], labelled, self.stride)
