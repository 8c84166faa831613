"""A whole census forecast from a random part, beside the two usual estimators."""

import warnings
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy import special, stats

from jaxcrm import species

from .timing import duration, header, race, row, times
from .waits import ROOT, run_in

SEEDS = 20
FOLDER = Path(__file__).with_name("surveys")


def chao(counts: np.ndarray, size: int, more: int) -> float:
    """New species in `more` individuals or units (Chao and others 2014, tables 1 and 2)."""
    once, twice = np.sum(counts == 1), np.sum(counts == 2)
    unseen = (size - 1) / size * (once**2 / (2 * twice) if twice else once * (once - 1) / 2)
    return unseen and unseen * (1 - (1 - once / (size * unseen + once)) ** more)


def good_toulmin(counts: np.ndarray, size: int, more: int) -> float:
    """With the binomial smoothing of Orlitsky, Suresh and Wu (2016), and never below 0."""
    t = more / size
    terms = np.arange(1, np.ceil(np.log(counts.sum() * t * t / (t - 1)) / np.log(9)) + 1)
    smoothing = stats.binom.sf(terms - 1, len(terms), 2 / (t + 2))
    return max(-np.sum((-t) ** terms * smoothing * np.sum(counts[:, None] == terms, axis=0)), 0)


def moby_dick() -> np.ndarray:
    return np.loadtxt(files("powerlaw") / "reference_data" / "words.txt").astype(int)


def _read(name: str) -> np.ndarray:
    return np.loadtxt(FOLDER / f"{name}.csv", int, delimiter=",", skiprows=1)


def _censuses() -> Iterator[tuple[str, str, np.ndarray]]:
    yield "texts", "Moby Dick", moby_dick()
    for title, name in (("The Bible", "bible"), ("Emma", "emma")):
        yield "texts", title, np.repeat(*_read(name).T)
    yield "small surveys", "Barro Colorado, by trees", _read("bci").sum(0)
    yield "small surveys", "Barro Colorado, by plots", _read("bci") > 0
    rng = np.random.default_rng(1)
    logs = np.zeros(1000), 1.5 * rng.normal(size=500), -1.1 * np.log(np.arange(1, 3001))
    for name, own in zip(("even", "lognormal", "power law"), logs, strict=True):
        yield "small surveys", f"simulated, {name}", rng.multinomial(5000, special.softmax(own))


def _trial(census: np.ndarray, share: int, seed: int) -> list[float]:
    """Three errors and the interval's width, as shares of the truth, and whether it covers."""
    rng = np.random.default_rng(1000 + seed)
    if census.ndim == 2:
        whole, truth = len(census), census.any(0).sum()
        part = census[rng.choice(whole, size := round(whole / share), replace=False)]
        counts = part.sum(0)
    else:
        whole, truth = census.sum(), np.sum(census > 0)
        part = counts = rng.multivariate_hypergeometric(census, size := whole // share)
    survey = species.fit(part)
    others = [survey.observed + new(counts, size, whole - size) for new in (chao, good_toulmin)]
    low, high = survey.interval(whole)
    errors = np.abs(np.array([survey.expected(whole), *others]) - truth)
    return [*errors / truth, (high - low) / truth, low <= truth <= high]


def forecasts() -> None:
    columns = ["`species.fit`", "Chao", "Good–Toulmin", "95% interval: width", "covers"]
    header(f"Mean error over {SEEDS} random parts", ["census", "part", *columns])
    groups: dict[str, list[np.ndarray]] = {}
    with warnings.catch_warnings(action="ignore"):
        for group, name, census in _censuses():
            for share in (3, 10):
                means = np.mean([_trial(census, share, seed) for seed in range(SEEDS)], axis=0)
                groups.setdefault(group, []).append(means)
                row(name, f"1/{share}", *(f"{x:.1%}" for x in means[:4]), f"{means[4]:.0%}")
    for group, rows in groups.items():
        means = np.mean(rows, axis=0)
        row(f"**all {group}**", "", *(f"{x:.1%}" for x in means[:4]), f"{means[4]:.0%}")


FIRST = """
import time, warnings, jax, jaxcrm as crm, jaxcrm.demo as demo
warnings.simplefilter("ignore")
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""


def waits() -> None:
    header("The wait for a survey", ["work", "time", "beside", "its time", "ratio"])
    words = dict(zip(*np.unique(moby_dick(), return_counts=True), strict=True))
    counts = np.arange(1, 5001)
    reads = np.round(1e9 / np.sum(counts**-0.7) * counts**-1.7)
    histograms = np.column_stack([counts, reads]), words
    with warnings.catch_warnings(action="ignore"):
        large, book = race(*(lambda own=own: str(species.fit(histogram=own)) for own in histograms))
    row("1e9 reads", duration(large), "Moby Dick", duration(book), times(large / book))
    calls = (
        "str(crm.species.fit(demo.trees()))",
        "crm.mixtures.fit(jax.random.key(0), demo.galaxies(), progress=False)",
    )
    ours, theirs = (float(run_in(ROOT, "-c", FIRST.format(call))[1]) for call in calls)
    row("a first one", duration(ours), "`mixtures.fit`", duration(theirs), times(ours / theirs))
