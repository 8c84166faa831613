"""Changes to a set of real factors. Each is a guess, which is kept only if the objective rises."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigh

from ..moves import BIRTHS, LEARNED, SIMILAR, Change, cosines, of_factor, unused_entries
from .priors import best_priors
from .state import Factors, RealSample, SlabState

# The steps of the search for a rotation. It only gives a start, so it need not converge.
TURNS = 60
# More factors than this would take longer to settle anew than a trial lasts.
MOST_TURNED = 16
# From the rows' uses, the columns' entries and a rotation, to the direction of a better rotation.
Contrast = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _independent(uses: np.ndarray, entries: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """FastICA (Hyvärinen 1999), which seeks uses that are far from normal."""
    bent = np.tanh(uses @ rotation)
    return uses.T @ bent - rotation * np.sum(1 - bent**2, axis=0)


def _sparse(uses: np.ndarray, entries: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Varimax (Kaiser 1958), which seeks factors with few large entries."""
    turned = entries @ rotation
    return entries.T @ (turned * (turned**2 - np.mean(turned**2, axis=0)))


def _components(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest principal components' variances, and their uses, of variance 1."""
    tall, size = len(x) > x.shape[1], min(x.shape)
    squares, vectors = eigh(x.T @ x if tall else x @ x.T, subset_by_index=(size - count, size - 1))
    squares = np.maximum(squares[::-1], 1e-9)
    vectors = vectors[:, ::-1]
    return squares / len(x), (x @ vectors / np.sqrt(squares) if tall else vectors) * np.sqrt(len(x))


def _factors(
    sample: RealSample, state: SlabState, uses: np.ndarray, entries: np.ndarray
) -> Factors:
    """New factors with these uses, and these entries in units of the noise."""
    gram = entries.T @ entries * sample.seen.mean() + 0.1 * np.eye(entries.shape[1])
    precision = np.zeros(uses.shape) + 1 / np.diag(np.linalg.inv(gram))
    entries = entries * np.sqrt(state.noise)[:, None]
    scale = np.sqrt(np.mean(entries**2, axis=0, keepdims=True)) + 1e-6
    priors = best_priors(uses, precision, sample.weights)
    return Factors(uses, precision, entries, 0 * entries, scale, priors, 0 * scale)


def _grown(
    rng: np.random.Generator,
    sample: RealSample,
    state: SlabState,
    errors: np.ndarray,
    uses: np.ndarray,
    contrast: Contrast = _independent,
) -> SlabState:
    """The state with more factors, for the rotation of these uncorrelated uses that the contrast
    favours."""
    entries = errors.T @ uses / len(uses)
    rotation = rng.normal(size=(uses.shape[1],) * 2)
    for _ in range(TURNS):
        left, _, right = np.linalg.svd(rotation)
        rotation = contrast(uses, entries, turned := left @ right)
    return state.beside(_factors(sample, state, uses @ turned, entries @ turned), LEARNED)


def _clear(sample: RealSample, errors: np.ndarray, most: int) -> tuple[int, np.ndarray]:
    """How many components stand above those of noise (Marchenko and Pastur), and their uses."""
    rows, columns = errors.shape
    variances, uses = _components(errors, min(most, rows - 1, columns))
    return int(np.sum(variances > sample.seen.mean() * (1 + np.sqrt(columns / rows)) ** 2)), uses


def first_state(
    rng: np.random.Generator, sample: RealSample, noise: np.ndarray, level: int
) -> SlabState:
    rows, columns = sample.y.shape
    state = SlabState(Factors.blank(rows, columns, 0), np.zeros(columns), noise, np.zeros(0, int))
    count, uses = _clear(sample, errors := sample.errors(state), level)
    return _grown(rng, sample, state, errors, uses[:, :count]) if count * sample.discover else state


def births(rng: np.random.Generator, sample: RealSample, state: SlabState) -> Iterator[Change]:
    """Propose new factors, from the residuals' largest components and from the worst-fitted
    rows."""

    def components(state: SlabState) -> SlabState:
        count, uses = _clear(sample, errors := sample.errors(state), state.size + BIRTHS)
        return _grown(rng, sample, state, errors, uses[:, : max(count, 1)])

    def row(rank: int, state: SlabState) -> SlabState | None:
        errors = sample.errors(state)
        uses = errors @ errors[np.argsort(-np.sum(errors**2, axis=1))[[rank]]].T
        return _grown(rng, sample, state, errors, uses / uses.std()) if uses.std() else None

    if sample.discover:
        yield components
        yield from (functools.partial(row, rank) for rank in range(min(2, len(sample.y))))


def rotations(rng: np.random.Generator, sample: RealSample, state: SlabState) -> Iterator[Change]:
    """Propose to find all the learned factors anew, in about their present number."""

    def anew(more: int, contrast: Contrast, state: SlabState) -> SlabState | None:
        learned = state.only(state.sources == LEARNED)
        if not 0 < (count := learned.size + more) < min(sample.y.shape):
            return None
        parts = learned.factors.uses() @ learned.profiles / np.sqrt(state.noise)
        errors = sample.errors(state) + parts
        known = state.only(state.sources != LEARNED)
        return _grown(rng, sample, known, errors, _components(errors, count)[1], contrast)

    if sample.discover and state.size <= MOST_TURNED:
        for more, contrast in (
            (0, _independent),
            (0, _sparse),
            (-1, _independent),
            (1, _independent),
        ):
            yield functools.partial(anew, more, contrast)


def deaths(state: SlabState) -> Iterator[Change]:
    """Propose to remove each factor, starting with those that the cells measure the worst."""

    def death(state: SlabState, k: int) -> SlabState:
        return state.only(np.arange(state.size) != k)

    for k in np.argsort(np.sum(state.factors.precision * state.factors.uses() ** 2, axis=0)):
        yield of_factor(state.profiles[k], death)


def borrowings(sample: RealSample, state: SlabState) -> Iterator[Change]:
    """Propose known factors: each in place of a similar learned one, or else beside the rest."""
    known = sample.known

    def borrow(source: int, state: SlabState) -> SlabState | None:
        if source in state.sources:
            return None
        likeness = cosines(known[[source]], state.profiles)[0] * (state.sources == LEARNED)
        state = state.only((likeness <= SIMILAR) | (likeness < likeness.max(initial=0)))
        entries = known[[source]].T / np.sqrt(state.noise)[:, None]
        uses = sample.errors(state) @ entries / np.sum(entries**2) + 1e-9
        size = np.sqrt(np.mean(uses**2))
        return state.beside(_factors(sample, state, uses / size, entries * size), source)

    # What the known factors in use leave of the data, and of the others.
    rest = state.only(state.sources != LEARNED)
    basis = np.linalg.qr((rest.profiles / np.sqrt(state.noise)).T)[0]
    unused = unused_entries(known, state)
    ways = known[unused] / np.sqrt(state.noise)
    ways -= ways @ basis @ basis.T
    scores = np.sum((sample.errors(rest) @ ways.T) ** 2, 0) / (np.sum(ways**2, 1) + 1e-30)
    scores = scores / scores.max(initial=1e-30)
    likeness = cosines(known[unused], state.profiles[state.sources == LEARNED]).max(1, initial=0)
    for i in np.argsort(-np.where(likeness > SIMILAR, 1 + likeness, scores))[:BIRTHS]:
        yield functools.partial(borrow, int(unused[i]))
