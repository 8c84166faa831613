"""Changes to the set of factors. Each is a guess, which is kept only if the objective rises."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from ..moves import BIRTHS, LEARNED, SAME, SIMILAR, Change, cosines, of_factor, unused_entries
from .state import CountSample, GammaState, gammas

# The search starts with much noise, so that the first factors fit the broad shapes alone.
FIRST_DISPERSION = 0.3


def first_state(rng: np.random.Generator, sample: CountSample, level: int) -> GammaState:
    """The state to start from. Its factors are all the known ones, or else rows that lie far apart,
    as in k-means++."""
    profiles, sources = sample.known, np.arange(len(sample.known))
    if not len(sources):
        rows = sample.y / (sample.y.sum(1, keepdims=True) + 1e-300)
        roots = np.sqrt(rows)
        distances = np.ones(len(rows))
        chosen = []
        for _ in range(min(level, len(rows))):
            chosen.append(rng.choice(len(rows), p=distances / distances.sum()))
            distances = np.minimum(distances, np.sum((roots - roots[chosen[-1]]) ** 2, 1) + 1e-9)
        profiles = 0.8 * rows[chosen] + 0.2 * sample.base
        sources = np.full(len(chosen), LEARNED)
    shares = rng.uniform(0.5, 1.5, (len(sample.y), len(profiles))) / len(profiles)
    noise = np.clip(np.full(len(sample.base), FIRST_DISPERSION), *sample.cells._noise_range(True))
    return GammaState.of(shares, profiles, sources, sample.base, noise)


def _added(
    sample: CountSample, profile: np.ndarray, source: int, state: GammaState, row: int = -1
) -> GammaState | None:
    """The state with one more factor, which has a small share of every row and more of the one that
    suggested it."""
    if source != LEARNED and source in state.sources:
        return None
    shares = np.where(np.arange(len(sample.y)) == row, 0.2, 0.005)[:, None]
    return state.beside(GammaState.of(shares, profile[None], [source], sample.base, state.noise))


def births(sample: CountSample, state: GammaState) -> Iterator[Change]:
    """Propose new factors, from what the worst-fitted rows have in excess."""

    def birth(row: int, state: GammaState) -> GammaState | None:
        y = sample.y[row]
        excess = np.maximum(y - sample.residuals(state)[0][row], 0) + 1e-9
        profile = excess / excess.sum() + 0.2 * y / (y.sum() + 1e-300) + 0.02 * sample.base
        return _added(sample, profile, LEARNED, state, row)

    misfits = np.sum(np.maximum(sample.residuals(state)[2], 0) ** 3, axis=1)
    for row in np.argsort(-misfits)[: BIRTHS * sample.discover]:
        yield functools.partial(birth, row)


def _pattern(
    sample: CountSample, state: GammaState, k: int, residuals: tuple[np.ndarray, ...]
) -> tuple[float, np.ndarray, np.ndarray]:
    """The strongest pattern in a factor's part of the residuals: its strength, and its signs by row
    and by column."""
    mean, deviation, z = residuals
    part = sample.depth * np.outer(state.shares.mean[:, k], state.factors.mean[:, k])
    errors = z * part / (mean + 1e-12)
    information = (part / deviation) ** 2
    by_column = errors[np.sum(errors**2, axis=1).argmax()] + 1e-9
    for _ in range(10):  # the power method
        by_row = errors @ (by_column / (np.linalg.norm(by_column) + 1e-30))
        by_column = (by_row / (np.linalg.norm(by_row) + 1e-30)) @ errors

    def signs(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        x = x / np.sqrt(weights + 1)
        return np.tanh(x / np.sqrt(np.average(x * x, weights=weights + 1e-30) + 1e-30))

    strength = float(np.linalg.norm(by_column))
    return strength, signs(by_row, information.sum(1)), signs(by_column, information.sum(0))


def splits(sample: CountSample, state: GammaState) -> Iterator[Change]:
    """Propose to split each factor in two, along the strongest pattern in its residuals."""

    def split(state: GammaState, k: int) -> GammaState | None:
        if state.sources[k] != LEARNED:
            return None
        _, by_row, by_column = _pattern(sample, state, k, sample.residuals(state))
        state = state.only(np.append(np.arange(state.size), k))
        state.shares.log_mean[:, [k, -1]] += np.log(0.5 + np.outer(by_row, [0.3, -0.3]))
        state.factors.log_mean[:, [k, -1]] += np.log(1 + np.outer(by_column, [0.6, -0.6]))
        return state

    residuals = sample.residuals(state)
    learned = np.flatnonzero(state.sources == LEARNED).tolist()
    for k in sorted(learned, key=lambda k: -_pattern(sample, state, k, residuals)[0]):
        yield of_factor(state.profiles[k], split)


def _mixture_of_others(profiles: np.ndarray, k: int) -> tuple[np.ndarray, float]:
    """The mixture of the other factors that is nearest to factor k, and the square of its
    distance."""
    weights = (profiles[k] + 1 / profiles.shape[1]) ** -0.5
    parts, distance = nnls((np.delete(profiles, k, 0) * weights).T, profiles[k] * weights)
    return (parts + 0.02 / len(parts)) / (parts.sum() + 0.02), distance**2


def _without(state: GammaState, k: int) -> GammaState:
    """The state without factor k, whose shares the others take over."""
    rest = state.only(np.arange(state.size) != k)
    kept = rest.shares.mean
    handed = np.outer(state.shares.mean[:, k], _mixture_of_others(state.profiles, k)[0])
    shape = (kept * rest.shares.shape + handed * state.shares.shape[:, [k]]) / (kept + handed)
    return rest._replace(shares=rest.shares._replace(log_mean=np.log(kept + handed), shape=shape))


def _joined(
    sample: CountSample, state: GammaState, alike: np.ndarray, fewest: int
) -> GammaState | None:
    """The state with each learned factor added to the first that it is like, or None if under
    `fewest` would go."""
    firsts = alike.argmax(0)
    learned = state.sources == LEARNED
    firsts = np.where(learned & (firsts[firsts] == firsts), firsts, np.arange(state.size))
    if len(kept := np.unique(firsts)) > state.size - fewest:
        return None
    sums = 1.0 * (firsts[:, None] == kept)
    rest = state.only(kept)
    (shares, factors) = (state.shares, state.factors)
    means, sizes = shares.mean @ sums, shares.mean.sum(0)
    entries = (factors.mean * sizes) @ sums / (sizes @ sums)
    entries = np.where(learned[kept], entries, rest.factors.mean)
    shares = gammas(means, shares.shape @ sums, shares.prior_shape @ sums, means.mean(0))
    factors = gammas(
        entries, factors.shape @ sums, factors.prior_shape @ sums, sample.base[:, None]
    )
    return rest._replace(shares=shares, factors=factors)


def deaths(sample: CountSample, state: GammaState) -> Iterator[Change]:
    """Propose to remove factors: first all copies; then those that the rows use in a fixed
    proportion, which are parts of one; and then those that would be missed the least."""

    def copies(state: GammaState) -> GammaState | None:
        return _joined(sample, state, cosines(state.profiles, state.profiles) > SAME, 2)

    def parts(state: GammaState) -> GammaState | None:
        shares = state.shares.mean.T.astype(float)
        learned = state.sources == LEARNED
        return _joined(sample, state, (cosines(shares, shares) > SAME) & learned[:, None], 1)

    def death(state: GammaState, k: int) -> GammaState | None:
        return None if state.size == 1 else _without(state, k)

    if state.size > 1:
        yield from (copies, parts)
        profiles, sizes = state.profiles, np.sum(state.shares.mean**2, axis=0)
        for k in sorted(
            range(state.size), key=lambda k: sizes[k] * _mixture_of_others(profiles, k)[1]
        ):
            yield of_factor(profiles[k], death)


def borrowings(sample: CountSample, state: GammaState, others: np.ndarray) -> Iterator[Change]:
    """Propose known factors, or those in `others` that other starts found: each in place of a
    similar one, or beside the rest if the residuals ask for it."""

    def swap(profile: np.ndarray, source: int, state: GammaState) -> GammaState | None:
        more = _added(sample, profile, source, state)
        return more and _without(more, int(cosines(profile[None], state.profiles).argmax()))

    known, (_, deviation, z) = sample.known, sample.residuals(state)
    others = others[~np.triu(cosines(others, others) > SAME, 1).any(0)]
    others = others[cosines(others, state.profiles).max(1) < SAME]
    unused = unused_entries(known, state)
    profiles = np.vstack([known[unused], others])
    sources = np.append(unused, [LEARNED] * len(others))
    learned = cosines(profiles, state.profiles) * (
        (state.sources == LEARNED) | (sources == LEARNED)[:, None]
    )
    likeness = np.where(
        learned.max(1) > SIMILAR, 1 + learned.max(1), cosines(profiles, state.profiles).max(1)
    )
    for i in np.argsort(-likeness)[: min(np.sum(likeness > SIMILAR), BIRTHS)]:
        yield functools.partial(swap, profiles[i], int(sources[i]))
    weights = sample.depth / deviation
    scores = (weights * z) @ profiles.T / np.sqrt(weights**2 @ profiles.T**2 + 1e-30)
    for i in np.argsort(-np.sum(np.maximum(scores, 0) ** 3, axis=0))[:BIRTHS]:
        yield functools.partial(
            _added, sample, profiles[i], int(sources[i]), row=scores[:, i].argmax()
        )
