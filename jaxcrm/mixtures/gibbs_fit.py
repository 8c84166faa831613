"""`fit`: from data and a prior to a `Fit`."""

import functools
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..arguments import checks
from ..backend.buckets import level_bucket
from ..for_fits import GibbsType
from ..inference.diagnostics import default_warmup
from ..inference.rounds import Watch
from .sampler.chains import Chains
from .sampler.problem import Problem, problem_of
from .sampler.run import GibbsRun
from .sampler.starts import first_position
from .sampler.sweep import FEWEST_SLOTS
from .summaries import from_gibbs
from .summaries.fit import Fit

# The first level is at most this, as the data may need far fewer clusters than the prior expects.
MOST_AT_FIRST = 128
# Up to this many rows seldom hold more clusters than the lowest level has room for.
FEW_ROWS = 1024


def _first_level(problem: Problem) -> int:
    """The level to start from, by a rough count of the clusters that the prior expects. Each later
    growth compiles anew."""
    model = getattr(problem.prior.subject, "model", None)
    if not isinstance(model, GibbsType):
        return 32
    process: Any = model.process
    a = (
        max(
            process.concentration
            if hasattr(process, "concentration")
            else process.mass * process.rate,
            0,
        )
        + process.discount
    )
    growth = np.log1p(problem.n / a)
    d = max(process.discount, 1e-9)
    expected = min(a * np.expm1(d * growth) / d, problem.n)
    if problem.n <= FEW_ROWS and expected < 2:
        return level_bucket(0)
    return level_bucket(np.clip((1.5 + d) * expected + 14, 24, MOST_AT_FIRST))


def fit(
    key: Array,
    y: Any,
    process: Any = None,
    components: Any = None,
    *,
    counts: Any = None,
    log_scale: Any = None,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    tolerance: float = 0.001,
    level: int | None = None,
    split_merge: bool | None = None,
    seconds: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior of a mixture. It warns if the chains disagree.

    Args:
        key: A JAX random key.
        y: The points, of shape (n,) or (n, columns): a pandas, Polars or Arrow table, a dict of
            columns, an array or a list. Any cell may be missing.
        process: Any process, which is normalized; `PitmanYor`; or a `Hyperprior`, whose parameters
            are sampled too. The default is a Dirichlet process whose concentration is 0.2 for up to
            four columns, and a third as much for each one more, down to 0.00005.
        components: Their family and prior. By default real columns share a `Gaussian()`, and text,
            categories and columns of just two values are categorical. A dict from a column's name,
            or a tuple of names, to a family overrides that for those columns.
        counts: How many times each row occurs, as in a histogram: whole numbers, or the name of the
            column that has them. The posterior is that of the repeated rows.
        log_scale: The names of positive columns to fit by their logarithms, or True for all the
            real ones. Densities and draws are still in the data's units.
        draws: How many to keep from each chain.
        warmup: The sweeps before those. The default is half of `draws`, and at least 200. By
            default, too, chains that disagree run on, within a limit on their
            work, and keep their draws further apart. With thousands of rows that can take minutes.
        chains: They run together, each from a random number of clusters.
        tolerance: The largest `Fit.error` to accept. Slots are added until it is met.
        level: The number of slots to start with.
        split_merge: Whether each sweep also tries to split a cluster or merge two. By default it
            does if the prior is learned, or `y` has over 200 numbers.
        seconds: A limit on the wait. The fit stops after the round of sweeps in which it passes,
            with the draws that it has. Without it, no result depends on a clock.
        mesh: Devices to share the points. On several hosts, make the same call in each.
        progress: Show progress on standard error.
    """
    key = checks.random_key(key)
    tolerance = checks.tolerance(tolerance)
    draws = checks.whole("draws", draws, least=1)
    chains = checks.whole("chains", chains, least=1)
    patient = warmup is None
    warmup = default_warmup(draws) if warmup is None else checks.whole("warmup", warmup)
    watch = Watch.of(seconds, progress, mesh)
    problem, data = problem_of(y, process, components, split_merge, counts, log_scale)
    level = (
        _first_level(problem) if level is None else checks.whole("level", level, least=FEWEST_SLOTS)
    )
    running = Chains(key, problem, first_position(key, problem, chains, level), level, watch.mesh)
    r_hat = functools.partial(from_gibbs.r_hat_of, problem) if patient else None
    kept = GibbsRun(running, warmup, draws, tolerance, r_hat=r_hat).finish(watch)
    return Fit(from_gibbs.GibbsDraws.of(data, problem, running, kept, tolerance))
