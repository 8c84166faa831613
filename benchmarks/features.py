"""Latent features: `SlotGibbs` beside `DiscreteHMCGibbs`, and real and binary factors."""

import functools
import time
import warnings
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import HMC, MCMC, NUTS, DiscreteHMCGibbs, init_to_uniform
from sklearn.datasets import load_digits

import jaxcrm as crm
from jaxcrm import factors, mixtures
from jaxcrm.distributions import LikelihoodProcess, SlotGibbs, TruncatedCRM

from .factors import pairs
from .gaps import by_scikit_learn
from .tables import read_frame, read_table
from .timing import duration, header, race, row, times
from .waits import ROOT, run_in

# Those of Griffiths and Ghahramani (2011), one in each corner of 6 × 6 pixels.
BLOCKS = ("010 111 010", "111 101 111", "100 110 111", "111 010 010")


def shapes(seed: int, rows: int = 100, overlapping: int = 0) -> tuple[np.ndarray, ...]:
    """Images under noise of 0.5, their shapes, and which each holds, with the chance 1/2. With
    `overlapping`, there are so many shapes, each of 10 pixels at random."""
    rng, truth = np.random.default_rng(seed), np.zeros((4, 2, 3, 2, 3))
    for k, block in enumerate(BLOCKS):
        truth[k, k // 2, :, k % 2] = [list(map(int, line)) for line in block.split()]
    truth = truth.reshape(4, 36)
    if overlapping:
        truth = rng.permuted(np.tile(np.arange(36) < 10, (overlapping, 1)), axis=1) * 1.0
    held = rng.random((rows, len(truth))) < 0.5
    return held @ truth + rng.normal(0, 0.5, (rows, 36)), truth, held


def buffet(y: Any, level: int = 14) -> None:
    log_w = numpyro.sample("log_w", TruncatedCRM(crm.Exchangeable(crm.BetaProcess(2, 1)), level))
    features = numpyro.sample("features", dist.Normal(0, 0.5).expand([level, 36]).to_event(2))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    with numpyro.plate("rows", len(y)):
        z = numpyro.sample("z", LikelihoodProcess(crm.Bernoulli(), log_w))
        numpyro.sample("y", dist.Normal(z @ features, noise).to_event(1), obs=y)


def sparse_factors(
    seed: int, size: int = 5, rows: int = 500, columns: int = 40, chance: float = 0.3
) -> tuple[np.ndarray, ...]:
    """Cells, factors, usage and the columns' units, which span 1e-2 to 1e3. The noise differs
    fivefold among columns, and half of a factor's entries are 0."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(size, columns)) * (rng.random((size, columns)) < 0.5)
    usage = rng.normal(size=(rows, size)) * (rng.random((rows, size)) < chance)
    noise = rng.normal(size=(rows, columns)) * rng.uniform(0.2, 1.0, columns)
    units = 10 ** rng.uniform(-2, 3, columns)
    return (usage @ truth + noise + rng.normal(0, 5, columns)) * units, truth, usage, units


def recovery() -> None:
    header("Factors found", ["data", "true", "right, of 20", "slowest fit"])
    for size in (4, 6, 8):
        right, seconds = 0, []
        for seed in range(20):
            (y, truth, _), start = shapes(seed, overlapping=size * (size > 4)), time.perf_counter()
            found = factors.fit(jax.random.key(seed), y, progress=False).factors
            right += len(found) == len(pairs(found, truth)[0]) == size
            seconds.append(time.perf_counter() - start)
        row("shapes", size, right, duration(max(seconds)))
    for size in (0, 3, 10):
        right, seconds = 0, []
        for seed in range(20):
            (y, truth, _, units), start = sparse_factors(seed, size), time.perf_counter()
            found = factors.fit(jax.random.key(seed), y, progress=False).factors / units
            right += len(found) == size == len(pairs(np.vstack([found, -found]), truth)[0])
            seconds.append(time.perf_counter() - start)
        row("sparse factors", size, right, duration(max(seconds)))


def factor_analysis(x: np.ndarray, rank: int) -> np.ndarray:
    """The cells' means, by the EM algorithm on the observed cells of standardized columns."""
    seen, y = 1.0 * ~np.isnan(x), np.nan_to_num(x)
    _, sizes, directions = np.linalg.svd(y, full_matrices=False)
    a = np.c_[directions[:rank].T * sizes[:rank] / np.sqrt(len(y)), np.zeros(y.shape[1])]
    noise, before = np.full(y.shape[1], 0.5), -np.inf
    for _ in range(200):
        loadings, centred = a[:, :-1], seen * (y - a[:, -1])
        outer = (loadings[:, None] * loadings[..., None]).reshape(len(a), -1)
        covariance = np.linalg.inv((seen / noise @ outer).reshape(-1, rank, rank) + np.eye(rank))
        uses = np.einsum("ikl,il->ik", covariance, pull := centred / noise @ loadings)
        fit = np.sum(uses * pull) - np.sum(centred**2 / noise + seen * np.log(noise))
        if (fit := fit + np.linalg.slogdet(covariance)[1].sum()) < before + 1e-4 * seen.sum():
            break
        before, ones = fit, np.c_[uses, np.ones(len(y))]
        squares = ones[:, None] * ones[..., None]
        squares[:, :-1, :-1] += covariance
        sums = (seen.T @ squares.reshape(len(y), -1)).reshape(-1, rank + 1, rank + 1)
        a = np.linalg.solve(sums, (y.T @ ones)[..., None])[..., 0]
        noise = np.maximum((np.sum(y**2, 0) - np.sum(a * (y.T @ ones), 1)) / seen.sum(0), 1e-3)
    return uses @ loadings.T + a[:, -1]


def cross_validated(x: np.ndarray) -> tuple[np.ndarray, int]:
    """With the rank that best predicts five folds of the observed cells."""
    centre, spread = np.nanmean(x, 0), np.nanstd(x, 0)
    z, folds = (x - centre) / spread, np.random.default_rng(1).integers(5, size=x.shape)

    def error(rank: int) -> float:
        fits = (factor_analysis(np.where(folds == k, np.nan, z), rank) for k in range(5))
        return sum(np.nansum(((fit - z) ** 2)[folds == k]) for k, fit in enumerate(fits))

    rank = min((k for k in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if k < x.shape[1]), key=error)
    return centre + spread * factor_analysis(z, rank), rank


def with_hidden(name: str, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A table's columns that vary, and a copy that lacks a fifth of its cells."""
    y = load_digits().data if name == "digits" else read_table(name)[0]
    x = np.where(np.random.default_rng(seed).random(y.shape) < 0.2, np.nan, y)
    return y[:, np.nanstd(x, 0) > 0], x[:, np.nanstd(x, 0) > 0]


def error_of(filled: np.ndarray, y: np.ndarray, x: np.ndarray) -> float:
    return np.sqrt(np.mean(((filled - y) / y.std(0))[np.isnan(x)] ** 2))


FILL = """
import time, jax
from jaxcrm import factors
from benchmarks.features import error_of, with_hidden
y, x = with_hidden({!r})
start = time.perf_counter()
fit = factors.fit(jax.random.key(0), x, cells=factors.Real(), progress=False)
print(error_of(fit.impute(x), y, x), len(fit.factors), time.perf_counter() - start)
"""


def imputation() -> None:
    names = ["`impute`", "factor analysis", "`IterativeImputer`", "`KNNImputer`"]
    header(
        "Root mean square error, in each column's standard deviations",
        ["table", *names, "factors", "rank", "time", "time of the search for a rank"],
    )
    for name in ("wine", "cancer", "digits", "crabs", "biopsy"):
        ours, count, seconds = map(float, run_in(ROOT, "-c", FILL.format(name))[1].split())
        (y, x), start = with_hidden(name), time.perf_counter()
        (filled, rank), theirs = cross_validated(x), time.perf_counter() - start
        with warnings.catch_warnings(action="ignore"):
            errors = [ours, *(error_of(own, y, x) for own in (filled, *by_scikit_learn(x)))]
        row(
            name, *(f"{e:.3f}" for e in errors), int(count), rank, *map(duration, (seconds, theirs))
        )


def binary() -> None:
    header(
        "Mean log density of a fifth of the cells, held out",
        ["table", "`factors.fit`", "`mixtures.fit`", "each column's frequency", "factors"],
    )
    votes = read_frame("votes").drop(columns="class")
    trees = pd.read_csv(ROOT / "benchmarks" / "surveys" / "bci.csv").select_dtypes("number")
    tables = {
        "votes": np.where(votes.isna(), np.nan, votes == "y"),
        "trees": 1.0 * (trees.values > 0),
    }
    for name, y in tables.items():
        hidden = (np.random.default_rng(0).random(y.shape) < 0.2) & ~np.isnan(y)
        x = np.where(hidden, np.nan, y)
        fit = factors.fit(jax.random.key(0), x, progress=False)
        frequencies = (np.nansum(x, 0) + 0.5) / (np.sum(~np.isnan(x), 0) + 1) + 0 * np.nan_to_num(x)
        with warnings.catch_warnings(action="ignore"):
            chances = fit.impute(x), _by_a_mixture(x, y, hidden), frequencies
        logs = (np.log(np.where(y == 1, own, 1 - own)[hidden]).mean() for own in chances)
        row(name, *(f"{x:.3f}" for x in logs), len(fit.factors))


def _by_a_mixture(x: np.ndarray, y: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """A cell's chance of a 1, from its row's density with the cell and without it."""

    def answers(x: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(x).astype(pd.CategoricalDtype([0.0, 1.0]))

    fit = mixtures.fit(jax.random.key(0), answers(x), draws=100, progress=False)
    (rows, columns), chances = np.nonzero(hidden), np.zeros(x.shape)
    more = np.where(np.arange(x.shape[1]) == columns[:, None], y[rows], x[rows])
    chances[hidden] = np.exp(fit.log_density(answers(more)) - fit.log_density(answers(x))[rows])
    return np.where(y == 1, chances, 1 - chances)


def run_buffet(y: np.ndarray, chains: int, draws: int) -> MCMC:
    """With the manual's kernel and warm-up."""
    kernel = SlotGibbs(NUTS(buffet, max_tree_depth=4, init_strategy=init_to_uniform(radius=0.1)))
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=400, num_samples=draws, **options)
    mcmc.run(jax.random.key(0), y)
    return mcmc


def found_by_chain(mcmc: MCMC, truth: np.ndarray) -> list[int]:
    features = np.asarray(mcmc.get_samples(group_by_chain=True)["features"])
    return [len(pairs(np.mean(own[-50:], axis=0), truth)[0]) for own in features]


def common_by_chain(mcmc: MCMC) -> np.ndarray:
    """The features that over three rows have at the end. The posterior itself has rarer ones."""
    return np.sum(mcmc.get_samples(group_by_chain=True)["z"][:, -1].sum(1) > 3, axis=-1)


def slot_gibbs() -> None:
    header("`SlotGibbs` on the shapes", ["true", "chains of 10 with exactly those"])
    for overlapping in (0, 6):
        y, truth, _ = shapes(0, overlapping=overlapping)
        mcmc = run_buffet(y, 10, 200)
        found = np.array([found_by_chain(mcmc, truth), common_by_chain(mcmc)])
        row(len(truth), np.all(found == len(truth), axis=0).sum())
    header("A sweep of 1,000 rows and 14 slots", ["`SlotGibbs`", "`DiscreteHMCGibbs`", "ratio"])
    y, steps = shapes(0, 1000)[0], []
    for kind in (SlotGibbs, DiscreteHMCGibbs):  # with one leapfrog step beside the sweep
        kernel = kind(HMC(buffet, num_steps=1, trajectory_length=None))
        state = kernel.init(jax.random.key(0), 0, None, (y,), {})
        step = jax.jit(functools.partial(kernel.sample, model_args=(y,), model_kwargs={}))
        steps.append(functools.partial(step, state))
    ours, theirs = race(*steps)
    row(duration(ours), duration(theirs), times(theirs / ours))
