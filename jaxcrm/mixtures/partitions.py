"""The partition of least expected variation of information (Wade and Ghahramani 2018)."""

import numpy as np
from scipy.special import xlogy

# The search starts from the best few draws, of as many as this much work can compare.
STARTS, SCORED_LABELS = 3, 3e7


def _f(counts: np.ndarray) -> np.ndarray:
    return xlogy(counts, counts)


def _table(labels: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Points by draw, by its cluster, and by label. One label is spare, and has none."""
    shape = len(draws), draws.max() + 1, labels.max() + 2
    cells = (np.arange(len(draws))[:, None] * shape[1] + draws) * shape[2] + labels
    return np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape)


def _loss(table: np.ndarray) -> float:
    """n times the expected variation of information, less a constant."""
    return _f(table[0].sum(0)).sum() - 2 * _f(table).sum() / len(table)


def _compact(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


def _best_merge(labels: np.ndarray, table: np.ndarray) -> np.ndarray:
    def growth(counts: np.ndarray, i: int) -> np.ndarray:
        return _f(counts + counts[..., i, None]) - _f(counts) - _f(counts[..., i, None])

    sizes, rows = table[0].sum(0), table.reshape(-1, table.shape[-1])
    changes = np.array(
        [
            growth(sizes, i) - 2 * growth(rows[rows[:, i] > 0], i).sum(0) / len(table)
            for i in range(len(sizes))
        ]
    )
    np.fill_diagonal(changes, 0)
    kept, lost = np.unravel_index(changes.argmin(), changes.shape)
    return np.where(labels == lost, kept, labels)


def _moves(
    labels: np.ndarray, draws: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's best label if it alone moves, and the points that gain, the most first."""

    def joining(counts: np.ndarray) -> np.ndarray:
        return _f(counts + 1) - _f(counts)

    sizes, gains, losses = table[0].sum(0), joining(table), joining(np.maximum(table - 1, 0))
    costs = joining(sizes) - 2 * sum(
        gain[draw] for gain, draw in zip(gains, draws, strict=True)
    ) / len(draws)
    staying = joining(sizes - (sizes > 0))[labels] - 2 * losses[
        np.arange(len(draws))[:, None], draws, labels
    ].mean(0)
    costs[np.arange(len(labels)), labels] = staying
    change = costs.min(1) - staying
    return costs.argmin(1), np.argsort(change)[: np.sum(change < -1e-9)]


def _descend(labels: np.ndarray, draws: np.ndarray) -> tuple[float, np.ndarray]:
    while True:
        table = _table(labels := _compact(labels), draws)
        loss, (best, movers) = _loss(table), _moves(labels, draws, table)
        while len(movers):  # all at once if that helps, and else fewer; a single one does
            moved = labels.copy()
            moved[movers] = best[movers]
            if _loss(_table(moved, draws)) < loss:
                break
            movers = movers[: len(movers) // 2]
        else:
            moved = _best_merge(labels, table)
            if not _loss(_table(moved, draws)) < loss - 1e-9:
                return loss, labels
        labels = moved


def best_partition(draws: np.ndarray) -> np.ndarray:
    """From the labels of some draws, by local search. The largest cluster gets the label 0."""
    draws = np.array([_compact(draw) for draw in draws])
    candidates = draws[:: int(len(draws) * draws.size // SCORED_LABELS) + 1]
    losses = [_loss(_table(labels, draws)) for labels in candidates]
    found = [_descend(candidates[i], draws) for i in np.argsort(losses)[:STARTS]]
    labels = min(found, key=lambda pair: pair[0])[1]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
