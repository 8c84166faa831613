"""`factors.fit` on a published benchmark, on simulations, and beside its peers.

The signatures' benchmark is SBS_set1 of Liu, Wu, Jiang, Boot and Rozen (2023), from the
repository Rozen-Lab/Liu_et_al_Sup_Files. Set SIGNATURES to a folder that has it as realistic.csv,
noiseless.csv, signatures.csv and exposures.csv, with tumours or signatures in the rows.
"""

import functools
import importlib.util
import logging
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.sparse
from scipy.optimize import linear_sum_assignment

from jaxcrm import factors

from .timing import duration, header, row, times
from .waits import ROOT, run_in


def pairs(found: Any, truth: Any, least: float = 0.9) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the factors that match one to one, to the least cosine, and their cosines."""
    found, truth = (np.asarray(x) / np.linalg.norm(x, axis=1)[:, None] for x in (found, truth))
    cosines = np.where(found @ truth.T >= least, found @ truth.T, 0)
    ours, theirs = linear_sum_assignment(cosines, maximize=True)
    kept = cosines[ours, theirs] > 0
    return ours[kept], theirs[kept], cosines[ours, theirs][kept]


def score(found: Any, truth: Any) -> float:
    """Precision, plus recall, plus the pairs' mean cosine."""
    cosines = pairs(found, truth)[2]
    return len(cosines) * (1 / len(found) + 1 / len(truth)) + cosines.sum() / max(len(cosines), 1)


def simulate(
    size: int,
    rows: int = 400,
    depth: float = 5000,
    dispersion: float = 0.0,
    columns: int = 96,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts, their factors and their usage. A row has about four factors, or none of one at all,
    which is not quite the model's prior."""
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet(np.full(columns, 0.3), size)
    used = rng.random((rows, size)) < np.minimum(rng.uniform(1, 5, size) / size, 0.7)
    used[np.arange(rows), rng.integers(size, size=rows)] = True
    usage = used * rng.gamma(2, size=used.shape)
    usage *= depth * rng.lognormal(0, 0.6, (rows, 1)) / usage.sum(1, keepdims=True)
    noise = rng.gamma(1 / dispersion, dispersion, (rows, columns)) if dispersion else 1
    return rng.poisson(noise * (usage @ truth)), truth, usage


def simulate_hard(rows: int = 300, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One factor is in every row, and three more never pass a fifth of one."""
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet(np.full(96, 0.5), 4)
    minor = rng.uniform(0, 0.2, (rows, 3)) * (rng.random((rows, 3)) < 0.5)
    usage = np.column_stack([1 - minor.sum(1), minor]) * rng.lognormal(8, 0.6, (rows, 1))
    return rng.poisson(usage @ truth), truth, usage


def coverage(fit: factors.Fit, truth: Any, usage: Any, least: float = 0.9) -> float:
    """Of the true values that are not 0. Those of a factor that was not found are not covered."""
    (ours, theirs, _), usage = pairs(fit.factors, truth, least), np.asarray(usage)
    (low, high), true = (np.asarray(x)[:, ours] for x in fit.usage_interval()), usage[:, theirs]
    return np.sum((true > 0) & (low <= true) & (true <= high)) / np.sum(usage > 0)


FIRST = """
import resource, time, jax, pandas as pd, scipy.sparse
from sklearn.decomposition import NMF
from jaxcrm import factors
from benchmarks.factors import score, simulate, sparse_rows
y, truth = {data}
start = time.perf_counter()
found = {call}
print(time.perf_counter() - start, score(found, truth), len(found), resource.getrusage(0).ru_maxrss)
"""
FIT = "factors.fit(jax.random.key({}), y, progress=False).factors"


def _first(data: str, call: str) -> list[float]:
    """In a new process: the time, the score, the factors and the peak memory in kB."""
    return list(map(float, run_in(ROOT, "-c", FIRST.format(data=data, call=call))[1].split()))


def signatures() -> None:
    if not (folder := os.environ.get("SIGNATURES")):
        return print("\nSkipped the signatures. See benchmarks/factors.py for their data.")
    header("Mutational signatures", ["data", "key", "score", "factors", "time"])
    path = functools.partial(os.path.join, os.path.abspath(folder))
    read = "pd.read_csv({!r}, index_col=0)".format
    for name, rows, keys in (("realistic", 540, 5), ("noiseless", 540, 1), ("realistic", 20, 1)):
        data = f"{read(path(f'{name}.csv'))}[:{rows}], {read(path('signatures.csv'))}"
        for key in range(keys):
            seconds, value, count, _ = _first(data, FIT.format(key))
            shown = f"{value:.3f}" * (rows == 540)
            row(f"{name}, {rows} tumours", key, shown, int(count), duration(seconds))
    names = "realistic", "signatures", "exposures"
    y, truth, usage = (pd.read_csv(path(f"{name}.csv"), index_col=0) for name in names)
    fits = (factors.fit(jax.random.key(key), y, progress=False) for key in range(5))
    print("\n90% intervals cover", ", ".join(f"{coverage(x, truth, usage):.1%}" for x in fits))


def simulations() -> None:
    header(
        "Simulated counts", ["factors", "rows", "depth", "dispersion", "found", "score", "covered"]
    )
    for given in (
        (1, 400, 5000, 0.0),
        (1, 400, 200, 0.2),
        (2, 400, 30, 0.0),
        (5, 400, 1e7, 0.0),
        (8, 400, 5000, 0.5),
        (15, 1000, 100, 0.0),
        (30, 1000, 5000, 0.0),
        (30, 600, 5000, 0.2),
    ):
        y, truth, usage = simulate(*given, seed=1)
        fit = factors.fit(jax.random.key(0), y, progress=False)
        found = len(fit.factors), f"{score(fit.factors, truth):.3f}"
        row(*(f"{x:g}" for x in given), *found, f"{coverage(fit, truth, usage):.0%}")
    header("One factor in every row, and three small ones", ["seed", "pinned", "covered"])
    for seed in range(4):
        y, truth, usage = simulate_hard(seed=seed)
        fit = factors.fit(jax.random.key(0), y, progress=False)
        row(seed, fit.describe()["pinned"].sum(), f"{coverage(fit, truth, usage, 0):.0%}")


def sparse_rows(rows: int) -> tuple[Any, np.ndarray]:
    """Of 2,000 columns and 200 counts, from 20 factors."""
    rng = np.random.default_rng(0)
    truth = rng.dirichlet(np.full(2000, 0.05), 20)
    means = (200 * rng.dirichlet(np.full(20, 0.1), 1000) @ truth for _ in range(rows // 1000))
    return scipy.sparse.vstack([scipy.sparse.csr_array(rng.poisson(x)) for x in means]), truth


def many_rows() -> None:
    header("Sparse rows of 2,000 columns", ["rows", "method", "time", "score", "memory"])
    peer = "NMF(20, solver='mu', beta_loss='kullback-leibler', random_state=0).fit(y).components_"
    for rows, name, call in (
        (100_000, "`factors.fit`", FIT.format(0)),
        (100_000, "`NMF`, told the rank", peer),
        (25_000, "`factors.fit`", FIT.format(0)),
    ):
        seconds, value, _, memory = _first(f"sparse_rows({rows})", call)
        row(f"{rows:,}", name, duration(seconds), f"{value:.4f}", f"{memory / 1e6:.1f} GB")


EXTRACTOR = """
from SigProfilerExtractor import sigpro
if __name__ == "__main__":
    sigpro.sigProfilerExtractor(
        "matrix", "out", "y.txt", minimum_signatures=2, maximum_signatures=5, nmf_replicates=10,
        cpu=2, make_decomposition_plots=False,
    )
"""


def extractor() -> None:
    """EXTRACTOR is a Python that has SigProfilerExtractor."""
    if not (python := os.environ.get("EXTRACTOR")):
        return print("\nSkipped SigProfilerExtractor. Set EXTRACTOR to a Python that has it.")
    header("40 simulated tumours of 4 signatures", ["method", "time", "score", "ratio"])
    kinds = pd.read_csv(ROOT / "notebooks" / "breast" / "counts.tsv", sep="\t", index_col=0).index
    y, truth, _ = simulate(4, 40, dispersion=0.03)
    ours = _first("simulate(4, 40, dispersion=0.03)[:2]", FIT.format(0))
    row("`factors.fit`", duration(ours[0]), f"{ours[1]:.3f}", "")
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(y.T, kinds).add_prefix("tumour").to_csv(Path(folder, "y.txt"), sep="\t")
        Path(folder, "run.py").write_text(EXTRACTOR)
        start = time.perf_counter()
        subprocess.run([python, "run.py"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        (path,) = Path(folder).glob("out/**/SBS96_De-Novo_Signatures.txt")
        found = pd.read_csv(path, sep="\t", index_col=0).loc[kinds].T
    row(
        "SigProfilerExtractor",
        duration(seconds),
        f"{score(found, truth):.3f}",
        times(seconds / ours[0]),
    )


def topics() -> None:
    if not importlib.util.find_spec("lda"):
        return print("\nSkipped the topics, which need the topics extra.")
    import lda.datasets

    header(
        "Reuters stories, a fifth of the words held out", ["method", "topics", "perplexity", "time"]
    )
    counts = lda.datasets.load_reuters()
    train = counts - (held_out := np.random.default_rng(0).binomial(counts, 0.2))

    def report(name: str, usage: np.ndarray, profiles: np.ndarray, start: float) -> None:
        # A word that the training part lacks gets the chance of a word that it has once.
        chances = usage @ np.where(profiles > 0, profiles, 1 / train.sum())
        logs = np.log(chances / chances.sum(1, keepdims=True))
        perplexity = np.exp(-np.sum(held_out * logs) / held_out.sum())
        row(name, len(profiles), f"{perplexity:,.0f}", duration(time.perf_counter() - start))

    start = time.perf_counter()
    fit = factors.fit(jax.random.key(0), train, progress=False)
    report("`factors.fit`", fit.usage(), fit.factors, start)
    logging.getLogger("lda").setLevel(logging.ERROR)
    for size in (len(fit.factors), 60):
        start, other = time.perf_counter(), lda.LDA(size, n_iter=1000, random_state=0).fit(train)
        report("Gibbs LDA", other.doc_topic_, other.topic_word_, start)
