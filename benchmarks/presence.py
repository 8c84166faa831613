"""What `factors.fit` says that each row has: on a published benchmark, and on simulations.

The benchmark is the SBS set of Jiang, Wu and Rozen, from the repository
Rozen-Lab/sig_attribution_paper_code. Set SIGNATURES to a folder that has it in `attribution`, as
spectra.csv, exposures.csv, catalogue.csv and candidates.csv.
"""

import csv
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcrm import factors

from .timing import duration, header, row

# Chances of presence are compared with what is true within each of these ranges.
EDGES = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])


def attribution_scores(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """For each row: 1 less the relative error, plus precision, plus recall."""
    said, so = found >= 0.5, true > 0
    hits = np.sum(said & so, axis=1)
    return 1 - np.abs(found - true).sum(1) / true.sum(1) + hits / said.sum(1) + hits / so.sum(1)


def _published(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """The spectra, their true exposures, the catalogue, and each cancer type's candidates."""
    spectra, catalogue = (
        pd.read_csv(folder / name, index_col=[0, 1]).T for name in ("spectra.csv", "catalogue.csv")
    )
    exposures = pd.read_csv(folder / "exposures.csv", index_col=0).T
    lines = list(csv.reader((folder / "candidates.csv").read_text().splitlines()))[::2]
    return spectra, exposures, catalogue, {x[0]: list(filter(None, x[1:])) for x in lines}


def attribution() -> None:
    if not (folder := os.environ.get("SIGNATURES")):
        return print("\nSkipped the attribution. See benchmarks/presence.py for its data.")
    header("Attribution of signatures", ["cancer", "candidates", "score", "time"])
    spectra, exposures, catalogue, candidates = _published(Path(folder, "attribution"))
    scores, first = [], time.perf_counter()
    for cancer, names in candidates.items():
        start, y = time.perf_counter(), spectra[spectra.index.str.startswith(f"{cancer}::")]
        known = catalogue.loc[names]
        fit = factors.fit(jax.random.key(0), y, known=known, discover=False, progress=False)
        found = fit.usage().reindex(columns=exposures.columns.union(names), fill_value=0)
        true = exposures.loc[y.index].reindex(columns=found.columns, fill_value=0)
        scores.append(attribution_scores(found.to_numpy(), true.to_numpy()).mean())
        row(cancer, len(names), f"{scores[-1]:.3f}", duration(time.perf_counter() - start))
    row("all", "", f"{np.mean(scores):.3f}", duration(time.perf_counter() - first))


def catalogue_of(rng: np.random.Generator, size: int, columns: int = 96) -> np.ndarray:
    """As with real signatures, some entries are sharp, and some are flat and so much alike."""
    concentrations = np.geomspace(0.05, 3, size)
    return np.array([rng.dirichlet(np.full(columns, x)) for x in concentrations])


def lone_samples(
    catalogue: np.ndarray, samples: int, depth: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Samples of two to six entries, each fitted alone against the whole catalogue. By sample and
    entry: the chance of presence, the true counts, and whether the interval holds those."""
    rng, names = np.random.default_rng(seed), [f"entry {k}" for k in range(len(catalogue))]
    known, results = pd.DataFrame(catalogue, names), []
    for _ in range(samples):
        usage, size = np.zeros(len(known)), rng.integers(2, 7)
        shares = rng.dirichlet(np.full(size, 2.0))
        usage[rng.choice(len(known), size, replace=False)] = depth * shares
        y = pd.DataFrame(rng.poisson(usage @ catalogue)[None])
        fit = factors.fit(jax.random.key(0), y, known=known, discover=False, progress=False)
        chances, low, high = (
            x.reindex(columns=names, fill_value=0).to_numpy()[0]
            for x in (fit.presence(), *fit.usage_interval())
        )
        results.append((chances, usage, (low <= usage) & (usage <= high)))
    chances, usage, held = map(np.array, zip(*results, strict=True))
    return chances, usage, held


def by_range(chances: np.ndarray, true: np.ndarray) -> list[tuple[int, float, float]]:
    """For each range of `EDGES`: its number of chances, their mean, and the share that are true."""
    places = np.digitize(chances, EDGES[1:-1])
    groups = (places == place for place in np.unique(places))
    return [(x.sum(), chances[x].mean(), true[x].mean()) for x in groups]


def calibration() -> None:
    header(
        "Lone samples against 86 entries",
        ["counts", "covered", "mean chance → share that are true (how many)"],
    )
    for depth in (100, 3000):
        chances, usage, held = lone_samples(catalogue_of(np.random.default_rng(0), 86), 40, depth)
        ranges = (f"{x:.2f} → {y:.2f} ({n})" for n, x, y in by_range(chances, usage > 0))
        row(depth, f"{held[usage > 0].mean():.0%}", "; ".join(ranges))
