"""The models of `docs/models.md` on real data, beside an exact answer or a baseline.

`MODEL_DATA` names a folder with `lidar.txt`, `flights.csv` and `nascar.csv`, whose sources that
page gives. The hidden Markov model's baseline needs hmmlearn.
"""

import ast
import functools
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, log_likelihood
from scipy import special, stats

from jaxcrm.demo import galaxies, report
from jaxcrm.inference import Result, infer

from . import exact_answers
from .baselines import stick_breaking
from .tables import read_frame
from .timing import duration, header, once, row, times

KEY = jax.random.key(0)
# The fits that take longest run half the chains, for half the draws.
SHORTER = {"chains": 2, "draws": 500}


@functools.cache
def manual() -> dict[str, Any]:
    """The page's imports and functions, and none of its examples."""
    page = (Path(__file__).parent.parent / "docs" / "models.md").read_text()
    tree = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    tree.body = [
        x for x in tree.body if isinstance(x, ast.Import | ast.ImportFrom | ast.FunctionDef)
    ]
    exec(compile(tree, "models.md", "exec"), names := {})
    return names


def _file(name: str) -> Path:
    return Path(os.environ["MODEL_DATA"], name)


def _fit(model: str, *args: Any, **options: Any) -> tuple[Result, list[Any]]:
    start = time.perf_counter()
    result = infer(KEY, manual()[model], *args, progress=False, **options)
    seconds = duration(time.perf_counter() - start)
    level = "none" if result.level is None else f"{result.level}, {result.error:.2g}"
    return result, [f"`{model}`", level, result.stopped, result.divergences, seconds]


def _logs(model: str, result: Result, *args: Any) -> np.ndarray:
    """The log likelihood of other data, by draw and point."""
    draws = {name: x for name, x in result.get_samples().items() if name != "mean"}
    return np.asarray(log_likelihood(manual()[model], draws, *args, level=result.level)["y"])


def _held_out(logs: np.ndarray) -> str:
    return f"{np.mean(special.logsumexp(logs, axis=0) - np.log(len(logs))):.3f}"


def _lidar() -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """Standardized, with every fourth reading held out."""
    x, y = stats.zscore(np.loadtxt(_file("lidar.txt"), skiprows=1)).T
    out = np.arange(len(x)) % 4 == 2
    return (x[~out], y[~out]), (x[out], y[out])


def _mixture() -> None:
    y, points = galaxies(), np.array([10.0, 20, 23, 33])
    result, cells = _fit("mixture", y)
    draws = result.get_samples()
    heights = np.exp(draws["log_w"]) * stats.norm.pdf(points[:, None, None], draws["mu"])
    found = heights.sum(-1).mean(-1), exact_answers.mixture_density(y, points)
    row(*cells, *(", ".join(f"{x:.4f}" for x in each) for each in found))


def _probit_sticks(x: np.ndarray, y: np.ndarray) -> None:
    """The usual model, with 20 sticks and the same lines as `experts`."""
    with numpyro.plate("sticks", 19):
        start = numpyro.sample("start", dist.Normal(0, 5))
        tilt = numpyro.sample("tilt", dist.Normal(0, 5))
    with numpyro.plate("slots", 20):
        height = numpyro.sample("height", dist.Normal(0, 1))
        slope = numpyro.sample("slope", dist.Normal(0, 1))
        spread = numpyro.sample("spread", dist.LogNormal(-1.5, 0.7))
    fractions = jax.scipy.stats.norm.cdf(start + tilt * x[:, None])
    weights = jax.vmap(lambda own: stick_breaking(own, jnp))(fractions)
    choice = dist.Categorical(logits=jnp.log(weights + 1e-30))
    lines = dist.Normal(height + slope * x[:, None], spread)
    numpyro.sample("y", dist.MixtureSameFamily(choice, lines), obs=y)


def _experts() -> None:
    seen, out = _lidar()
    result, cells = _fit("experts", *seen, **SHORTER)
    mcmc = MCMC(NUTS(_probit_sticks), num_warmup=250, num_samples=500, progress_bar=False)
    mcmc.run(KEY, *seen)
    theirs = log_likelihood(_probit_sticks, mcmc.get_samples(), *out)
    diverged = f" ({mcmc.get_extra_fields()['diverging'].mean():.0%} divergent)"
    row(*cells, _held_out(_logs("experts", result, *out)), _held_out(theirs["y"]) + diverged)


def _curve() -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    seen, out = _lidar()
    result, cells = _fit("curve", *seen, **SHORTER)
    peer = GaussianProcessRegressor(1.0 * kernels.RBF() + kernels.WhiteKernel())
    mean, spread = peer.fit(seen[0][:, None], seen[1]).predict(out[0][:, None], return_std=True)
    theirs = stats.norm.logpdf(out[1], mean, spread)[None]
    row(*cells, _held_out(_logs("curve", result, *out)), _held_out(theirs))


def _hidden_markov() -> None:
    from hmmlearn.hmm import GaussianHMM

    y, seen = stats.zscore(read_frame("waits").to_numpy(float)), 200
    result, cells = _fit("hidden_markov", y[:seen, 0], **SHORTER)
    logs = _logs("hidden_markov", result, y[:, 0])
    ours = special.logsumexp(logs[:, seen:].sum(-1)) - np.log(len(logs))
    peers = [
        GaussianHMM(states, n_iter=200, random_state=start).fit(y[:seen])
        for states in range(2, 6)
        for start in range(5)
    ]
    best = min(peers, key=lambda peer: peer.bic(y[:seen]))
    theirs = best.score(y) - best.score(y[:seen])
    row(*cells, *(f"{x / (len(y) - seen):.3f}" for x in (ours, theirs)))


def _graph(flights: int | None) -> None:
    ends = np.loadtxt(_file("flights.csv"), int, delimiter=",", skiprows=1, max_rows=flights)
    degrees = np.unique(ends, return_counts=True)[1]
    result, cells = _fit("graph", degrees)
    draws, steps = result.get_samples(), (np.arange(40) + 0.5) / 40
    sizes, rates, found = (draws[name] for name in ("log_size", "log_rate", "discount"))
    axes = [x.mean() + x.std() * 14 * (steps - 0.5) for x in (sizes, rates)]
    top = min(found.mean() + 10 * found.std(), 1)
    exact = exact_answers.graph_discount(degrees, *axes, top * steps)
    row(*cells, *(f"{x:.3f} ± {y:.3f}" for x, y in ((found.mean(), found.std()), exact)))


def _rankings() -> None:
    top = np.loadtxt(_file("nascar.csv"), int, delimiter=",", usecols=range(10))
    lists = np.unique(top, return_inverse=True)[1].reshape(top.shape)
    result, cells = _fit("rankings", lists)
    both = result.get_samples()["concentration"], exact_answers.rankings_concentration(lists)
    row(*cells, *(f"{x.mean():.1f} ± {x.std():.1f}" for x in both))


MODELS: dict[str, Callable[[], None]] = {
    "mixture": _mixture,
    "experts": _experts,
    "curve": _curve,
    "hidden-markov": _hidden_markov,
    "300 flights": lambda: _graph(300),
    "all flights": lambda: _graph(None),
    "rankings": _rankings,
}


def on_real_data() -> None:
    columns = ["model", "level, error", "stopped", "divergences", "time", "`infer`", "the other"]
    header("The manual's models on real data", columns)
    for name, run in MODELS.items():
        try:
            run()
        except (KeyError, ImportError) as missing:
            row(name, f"skipped, for lack of {missing}")


def cost() -> None:
    header("`infer` on the galaxies", ["level", "`infer`", "NumPyro's `MCMC`", "ratio"])
    results, y = [], galaxies()
    ours = once(lambda: results.append(infer(KEY, report.model, y, progress=False)))
    jax.clear_caches()
    options = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4, "progress_bar": False}
    mcmc = MCMC(NUTS(report.model), chain_method="sequential", **options)
    theirs = once(lambda: (mcmc.run(KEY, y, results[0].level), mcmc.get_samples()))
    row(results[0].level, duration(ours), duration(theirs), times(ours / theirs))
