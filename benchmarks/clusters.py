"""The default mixture on real tables, beside mclust and scikit-learn's mixture chosen by BIC."""

import json
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxcrm import mixtures

from .tables import read_table
from .timing import duration, header, row
from .waits import ROOT, checked_out, run_in

SCORED = ("iris", "wine", "crabs", "penguins", "faithful", "geyser", "airquality")
TABLES = (*SCORED, "biopsy", "cancer", "gvhd")
FOLDS = 5
FIXED = "b6da888"  # its prior is fixed, and it has no default process
# A new process gets this long, in seconds. With the fixed prior it gets the second figure, or as
# long as the default took.
PATIENCE = (1000, 100)
FIT = """
import faulthandler, json, sys, time, warnings, jax, numpy as np, jaxcrm as crm
from numpyro.diagnostics import split_gelman_rubin
log = open(sys.argv[1] + ".log", "w")
faulthandler.dump_traceback_later(float(sys.argv[2]), exit=True, file=log)
warnings.simplefilter("ignore")
y, process, start = np.loadtxt(sys.argv[1]), map(eval, sys.argv[3:]), time.perf_counter()
fit = crm.mixtures.fit(jax.random.key(0), y, *process, progress=False)
labels, seconds = fit.partition().tolist(), time.perf_counter() - start
r_hats = [split_gelman_rubin(1.0 * x) for x in fit._quantities().values() if np.ptp(x)]
print(json.dumps([seconds, labels, float(max(r_hats))]))
"""


@contextmanager
def _files(*tables: np.ndarray) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, str(index))) for index in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            np.savetxt(path, table)
        yield paths


def _has_mclust() -> bool:
    command = ["Rscript", "-e", "library(mclust)"]
    return bool(shutil.which("Rscript")) and not subprocess.call(command, stderr=subprocess.DEVNULL)


def _mclust(*tables: np.ndarray) -> tuple[float, np.ndarray]:
    with _files(*tables) as paths:
        output = subprocess.check_output(["Rscript", ROOT / "benchmarks" / "mclust.R", *paths])
    numbers = np.array(output.split(), float)
    return numbers[0], numbers[1:]


def _by_bic(y: np.ndarray) -> Pipeline:
    """On standardized columns, among 1 to 9 components and the four kinds of covariance."""
    kinds, scaler = ("full", "tied", "diag", "spherical"), StandardScaler().fit(y)
    z = scaler.transform(y)
    models = [
        GaussianMixture(count, covariance_type=kind, n_init=3, random_state=0).fit(z)
        for count in range(1, 10)
        for kind in kinds
    ]
    return make_pipeline(scaler, min(models, key=lambda model: model.bic(z)))


def _in_a_new_process(folder: str | Path, y: np.ndarray, patience: float, *process: str) -> list:
    with _files(y) as paths:
        return json.loads(run_in(folder, "-c", FIT, *paths, str(patience), *process)[1])


def _wait_with_the_fixed_prior(folder: str, y: np.ndarray, patience: float) -> str:
    start = time.perf_counter()
    try:
        return duration(_in_a_new_process(folder, y, patience, "crm.PitmanYor(1)")[0])
    except subprocess.CalledProcessError:
        if time.perf_counter() - start < patience:
            raise
        return f"over {duration(patience)}"


def partitions() -> None:
    columns = ["table", "size", "ARI", "mclust", "scikit-learn", "worst R-hat"]
    header("One partition of all rows", [*columns, "time", "mclust", "scikit-learn", FIXED])
    has_mclust = _has_mclust()
    with checked_out(FIXED) as earlier, warnings.catch_warnings(action="ignore"):
        for name in TABLES:
            y, truth = read_table(name)
            *ours, r_hat = _in_a_new_process(ROOT, y, PATIENCE[0])
            # On the cancer table Mclust takes over 20 minutes.
            theirs = _mclust(y) if has_mclust and name != "cancer" else None
            start, labels = time.perf_counter(), _by_bic(y).predict(y)
            results = [ours, theirs, (time.perf_counter() - start, labels)]
            scores = [
                f"{adjusted_rand_score(truth, own[1]):.2f}" if own and truth is not None else ""
                for own in results
            ]
            waits = [duration(own[0]) if own else "" for own in results]
            before = _wait_with_the_fixed_prior(earlier, y, max(PATIENCE[1], ours[0]))
            row(name, f"{len(y):,} × {y.shape[1]}", *scores, f"{r_hat:.2f}", *waits, before)


def _held_out(y: np.ndarray, score: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> str:
    folds = np.arange(len(y)) % FOLDS
    logs = [score(y[folds != fold], y[folds == fold]) for fold in range(FOLDS)]
    return f"{np.concatenate(logs).mean():.3f}"


def _ours(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return mixtures.fit(jax.random.key(0), y, progress=False).log_density(x)


def _scikit_learn(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    model = _by_bic(y)
    return model.score_samples(x) - np.log(model[0].scale_).sum()


def densities() -> None:
    header("Mean held-out log density of a row", ["table", "`fit`", "mclust", "scikit-learn"])
    has_mclust = _has_mclust()
    with warnings.catch_warnings(action="ignore"):
        for name in SCORED:
            y = read_table(name)[0]
            theirs = _held_out(y, lambda *pair: _mclust(*pair)[1]) if has_mclust else ""
            row(name, _held_out(y, _ours), theirs, _held_out(y, _scikit_learn))
            jax.clear_caches()
