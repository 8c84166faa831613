"""The partition of least expected variation of information (Wade and Ghahramani 2018)."""

import numpy as np
from scipy.special import xlogy

# The search starts from the best few draws, of as many as this much work can compare.
STARTS, SCORED_LABELS = 3, 3e7
# A step must gain this share of the loss, far more than rounding can. Searches take tens of steps.
LEAST_GAIN, MOST_STEPS = 1e-10, 1000
# Distances are found from tables of about this size, which stay in a processor's cache.
CACHED_CELLS = 100_000


def _x_log_x(counts: np.ndarray) -> np.ndarray:
    return xlogy(counts, counts)


def _table(labels: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The number of points by draw, by that draw's cluster, and by label. One label is spare, and
    has none."""
    shape = len(draws), draws.max() + 1, labels.max() + 2
    cells = (np.arange(len(draws))[:, None] * shape[1] + draws) * shape[2] + labels
    return np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape)


def _loss(table: np.ndarray) -> float:
    """n times the expected variation of information, less a constant."""
    return _x_log_x(table[0].sum(0)).sum() - 2 * _x_log_x(table).sum() / len(table)


def _compact(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


def _best_merge(labels: np.ndarray, table: np.ndarray) -> np.ndarray:
    def growth(counts: np.ndarray, i: int) -> np.ndarray:
        return (
            _x_log_x(counts + counts[..., i, None])
            - _x_log_x(counts)
            - _x_log_x(counts[..., i, None])
        )

    sizes = table[0].sum(0)
    rows = table.reshape(-1, table.shape[-1])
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
        return _x_log_x(counts + 1) - _x_log_x(counts)

    sizes = table[0].sum(0)
    gains = joining(table)
    losses = joining(np.maximum(table - 1, 0))
    costs = joining(sizes) - 2 * sum(
        gain[draw] for gain, draw in zip(gains, draws, strict=True)
    ) / len(draws)
    staying = joining(sizes - (sizes > 0))[labels] - 2 * losses[
        np.arange(len(draws))[:, None], draws, labels
    ].mean(0)
    costs[np.arange(len(labels)), labels] = staying
    change = costs.min(1) - staying
    return costs.argmin(1), np.argsort(change)[: np.sum(change < -1e-9)]


def _better(labels: np.ndarray, draws: np.ndarray) -> np.ndarray | None:
    table = _table(labels, draws)
    loss = _loss(table)
    (best, movers) = _moves(labels, draws, table)
    wanted = loss - LEAST_GAIN * (1 + _x_log_x(np.array(len(labels))))
    for halvings in range(len(movers).bit_length()):  # all at once if that helps, and else fewer
        moved = labels.copy()
        some = movers[: len(movers) >> halvings]
        moved[some] = best[some]
        if _loss(_table(moved, draws)) < wanted:
            return moved
    merged = _best_merge(labels, table)
    return merged if _loss(_table(merged, draws)) < wanted else None


def _descend(labels: np.ndarray, draws: np.ndarray) -> tuple[float, np.ndarray]:
    for _ in range(MOST_STEPS):
        if (moved := _better(labels, draws)) is None:
            break
        labels = _compact(moved)
    return _loss(_table(labels, draws)), labels


def distances(draws: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each draw's variation of information from `labels`, in nats."""
    labels, n, slots = _compact(labels), len(labels), int(draws.max()) + 1
    cells = slots * (int(labels.max()) + 1)
    rows = min(max(CACHED_CELLS // max(cells, n), 1), len(draws))
    slot_starts = slots * np.arange(rows)[:, None]
    starts = cells * np.arange(rows)[:, None]
    starts = starts + slots * labels
    logs = np.log(np.maximum(np.arange(n + 1), 1))

    def of_some(part: np.ndarray) -> np.ndarray:
        sizes = np.bincount((part + slot_starts[: len(part)]).ravel(), minlength=len(part) * slots)
        places = part + starts[: len(part)]
        shared = logs.take(np.bincount(places.ravel()).take(places))
        return (sizes * logs.take(sizes)).reshape(-1, slots).sum(1) - 2 * shared.sum(1)

    parts = map(of_some, np.split(draws, range(rows, len(draws), rows)))
    return ((np.concatenate(list(parts)) + _x_log_x(np.bincount(labels)).sum()) / n).round(9)


def best_partition(draws: np.ndarray) -> np.ndarray:
    """The partition of least expected loss that a local search finds, from the labels of some
    draws."""
    draws = np.array([_compact(draw) for draw in draws])
    candidates = draws[:: int(len(draws) * draws.size // SCORED_LABELS) + 1]
    losses = [_loss(_table(labels, draws)) for labels in candidates]
    found = [_descend(candidates[i], draws) for i in np.argsort(losses)[:STARTS]]
    return by_size(min(found, key=lambda pair: pair[0])[1])


def by_size(labels: np.ndarray) -> np.ndarray:
    """The same partition, with the label 0 for its largest cluster."""
    labels = _compact(labels)
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
