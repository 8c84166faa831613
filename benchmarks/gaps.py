"""Hidden cells of real tables, filled by `impute` and by scikit-learn's two imputers."""

import time
import warnings

import jax
import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from jaxcrm import mixtures

from .clusters import TABLES
from .tables import read_frame, read_table
from .timing import duration, header, row, times

HIDDEN = 0.15


def _fit(y: object) -> tuple[mixtures.Fit, float]:
    jax.clear_caches()
    start = time.perf_counter()
    return mixtures.fit(jax.random.key(0), y, progress=False), time.perf_counter() - start


def by_scikit_learn(x: np.ndarray) -> list[np.ndarray]:
    centre, spread = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    imputers = IterativeImputer(random_state=0), KNNImputer()
    return [centre + spread * own.fit_transform((x - centre) / spread) for own in imputers]


def imputation() -> None:
    columns = ["`impute`", "`IterativeImputer`", "`KNNImputer`", "fit", "over a complete table"]
    header("Root mean square error, in each column's standard deviations", ["table", *columns])
    errors = []
    with warnings.catch_warnings(action="ignore"):
        for name in TABLES:
            y = read_table(name)[0]
            hidden = np.random.default_rng(0).random(y.shape) < HIDDEN
            (fit, seconds), whole = _fit(x := np.where(hidden, np.nan, y)), _fit(y)[1]
            gaps = [((own - y) / y.std(0))[hidden] for own in (fit.impute(x), *by_scikit_learn(x))]
            errors.append(np.sqrt(np.mean(np.square(gaps), axis=1)))
            row(name, *(f"{e:.3f}" for e in errors[-1]), duration(seconds), times(seconds / whole))
        row("**mean**", *(f"{e:.3f}" for e in np.mean(errors, axis=0)), "", "")

        votes = read_frame("votes").drop(columns="class")
        hidden = (np.random.default_rng(0).random(votes.shape) < HIDDEN) & votes.notna().to_numpy()
        (fit, seconds), shown = _fit(votes.mask(hidden)), votes.mask(hidden)
        codes = np.where(shown.isna(), np.nan, shown == "y")
        guesses = [fit.impute(shown) == "y", *(own > 0.5 for own in by_scikit_learn(codes))]
        wrong = [np.mean(np.asarray(own != (votes == "y"))[hidden]) for own in guesses]
        row("votes, the share wrong", *(f"{e:.3f}" for e in wrong), duration(seconds), "")
