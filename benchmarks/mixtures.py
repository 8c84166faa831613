"""The Gibbs sampler, against NumPy's uniform numbers and scikit-learn's variational mixture."""

import functools
import time
import warnings

import jax
import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import jaxcrm as crm
from jaxcrm import mixtures
from jaxcrm.demo import galaxies
from jaxcrm.inference.diagnostics import diagnose

from .timing import duration, header, race, row, times

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
fit = functools.partial(mixtures.fit, KEY, progress=False)


def small() -> None:
    columns = [
        "chains",
        "level",
        "clusters",
        "first call",
        "an effective draw",
        "in uniform numbers",
    ]
    header("The galaxies, 200 + 3,000 sweeps", ["prior", *columns])
    for discount, chains in ((0.0, 4), (0.0, 16), (0.5, 4), (0.5, 16)):
        prior, components = crm.PitmanYor(1, discount), mixtures.Gaussian(20, 0.1, 4, 2)
        run = functools.partial(
            fit, galaxies(), prior, components, draws=3000, warmup=200, chains=chains
        )
        start, result = time.perf_counter(), run()
        first = time.perf_counter() - start
        seconds, million = race(run, lambda: RNG.random(10**6), rounds=2)
        each = seconds / diagnose(result.clusters)[0]
        row(
            f"`PitmanYor(1, {discount:g})`",
            chains,
            result.level,
            f"{result.clusters.mean():.2f}",
            duration(first),
            duration(each),
            f"{each / million * 1e6:,.0f}",
        )


def _groups(n: int) -> tuple[np.ndarray, np.ndarray]:
    rng, shares = np.random.default_rng(0), np.array([30, 22, 16, 12, 9, 6, 3, 2]) / 100
    centres, factors = 4 * rng.normal(size=(8, 5)), np.eye(5) + 0.3 * rng.normal(size=(8, 5, 5))
    labels = rng.choice(8, n, p=shares)
    return centres[labels] + np.einsum(
        "nij,nj->ni", factors[labels], rng.normal(size=(n, 5))
    ), labels


def large() -> None:
    columns = ["time", "held-out log density", "groups over 0.5%", "adjusted Rand index"]
    header("50,000 points in 5 dimensions, from 8 groups", ["method", *columns])
    y, truth = _groups(55_000)
    y, held_out = y[:50_000], y[50_000:]

    def report(name: str, seconds: float, score: float, labels: np.ndarray) -> None:
        found = np.sum(np.bincount(labels) > 0.005 * len(labels))
        row(
            name,
            duration(seconds),
            f"{score:.4f}",
            found,
            f"{adjusted_rand_score(truth[: len(y)], labels):.4f}",
        )

    with warnings.catch_warnings(action="ignore"):
        start, other = (
            time.perf_counter(),
            BayesianGaussianMixture(n_components=30, random_state=0).fit(y),
        )
        report(
            "scikit-learn, 30 components",
            time.perf_counter() - start,
            other.score(held_out),
            other.predict(y),
        )
        jax.clear_caches()
        start, ours = time.perf_counter(), fit(y, crm.PitmanYor(1), draws=50, warmup=150, chains=2)
        seconds = time.perf_counter() - start
        report(
            "`fit`, 2 chains of 150 + 50, with compiling",
            seconds,
            ours.log_density(held_out).mean(),
            ours.partition(),
        )


def growth() -> None:
    header("One sweep at level 32, in 5 dimensions", ["points", "time", "growth", "working memory"])
    before = None
    for n in (10**5, 10**6):
        state = mixtures.start(KEY, _groups(n)[0], crm.PitmanYor(1), level=32)
        program = jax.jit(mixtures.sweep).lower(KEY, state).compile()
        (seconds,) = race(functools.partial(program, KEY, state), rounds=3)
        memory = program.memory_analysis().temp_size_in_bytes
        row(
            f"{n:,}",
            duration(seconds),
            times(seconds / before) if before else "",
            f"{memory / 1e6:,.0f} MB",
        )
        before = seconds
