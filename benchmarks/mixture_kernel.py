"""A user's own mixture under `infer`, beside PyMC with nutpie. Each fit is a new process.

Set PYMC_PYTHON to an interpreter that has pymc and nutpie, if this one does not.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS
from scipy import stats

from jaxcrm.backend.compiling import compiled_loop
from jaxcrm.distributions import DirichletProcess, SlotGibbs
from jaxcrm.inference import infer

from .timing import duration, header, race, row, times
from .waits import ROOT

KEY = jax.random.key(0)
# Points, components, and the seeds of the data sets.
CASES = [
    (100, "normal", [0]),
    (1000, "normal", [0, 1, 2]),
    (1000, "student", [0]),
    (10_000, "normal", [0]),
]
POINTS = np.array([-3, -1.5, 0, 2, 4])
# A fit gets this many seconds.
PATIENCE = 180

# Seconds, the worst R-hat, and the fewest effective draws of a density for a CPU second; or None if
# the time ran out.
Scores = tuple[float, float, float] | None


def three_groups(n: int, family: str = "normal", seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    noise = rng.normal(size=n) if family == "normal" else rng.standard_t(4, n)
    return np.array([-3, 0, 4])[labels] + np.array([1, 0.6, 1.4])[labels] * noise


def model(y: np.ndarray, level: int, family: str = "normal") -> None:
    log_w = numpyro.sample("log_w", DirichletProcess(1.0, level))
    with numpyro.plate("slots", level):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    components = dist.Normal(mu, sigma) if family == "normal" else dist.StudentT(4, mu, sigma)
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(logits=log_w), components), obs=y)


def _fit(source: str, target: str, family: str) -> None:
    y, start = np.loadtxt(source), os.times()
    result = infer(KEY, functools.partial(model, family=family), y, progress=False)
    spent, draws = np.subtract(os.times(), start), result.get_samples(group_by_chain=True)
    sites = {"weights": np.exp(draws["log_w"]), "mu": draws["mu"], "sigma": draws["sigma"]}
    np.savez(target, cpu=spent[:4].sum(), wall=spent[4], **sites)


def _scores(command: list[str], y: np.ndarray, family: str, cache: str) -> Scores:
    with tempfile.TemporaryDirectory() as folder:
        source, target = str(Path(folder, "y")), str(Path(folder, "draws.npz"))
        np.savetxt(source, y)
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        options = {"cwd": ROOT, "env": os.environ | caches, "check": True, "capture_output": True}
        try:
            subprocess.run([*command, source, target, family], timeout=PATIENCE, **options)
        except subprocess.TimeoutExpired:
            return None
        found = dict(np.load(target))
    law = stats.norm if family == "normal" else stats.t(4)
    weights, mu, sigma = (found[name][..., None] for name in ("weights", "mu", "sigma"))
    densities = np.sum(weights * law.pdf((POINTS - mu) / sigma) / sigma, axis=-2)
    r_hat = split_gelman_rubin(np.dstack([densities, weights.max(-2)])).max()
    return found["wall"], r_hat, effective_sample_size(densities).min() / found["cpu"]


def _cells(scores: Scores) -> list[str]:
    if scores is None:
        return [f"over {PATIENCE} s", "", ""]
    return [duration(scores[0]), f"{scores[1]:.2f}", f"{scores[2]:.1f}"]


def _compare(peer: list[str], y: np.ndarray, family: str) -> list[str]:
    """PyMC keeps its compiled code on disk, so it runs with none, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        ours = _scores([sys.executable, "-m", __name__], y, family, cache)
        first = _scores(peer, y, family, cache)
        again = first and _scores(peer, y, family, cache)
    ratios = [times(ours[2] / theirs[2]) if ours and theirs else "" for theirs in (first, again)]
    return [*_cells(ours), *_cells(first), *ratios]


def against_pymc() -> None:
    peer = [os.environ.get("PYMC_PYTHON", sys.executable), "benchmarks/pymc_mixture.py"]
    if subprocess.call([peer[0], "-c", "import nutpie"], stderr=subprocess.DEVNULL):
        print("\nSkipped: set PYMC_PYTHON to an interpreter that has pymc and nutpie.")
        return
    measures = ["R-hat", "effective draws a CPU second"]
    columns = ["`infer`", *measures, "PyMC", *measures, "ratio", "to PyMC's second run"]
    header("Four chains of a mixture, with compiling", ["points", "components", *columns])
    for n, family, seeds in CASES:
        for seed in seeds:
            row(f"{n:,}", family, *_compare(peer, three_groups(n, family, seed), family))


def growth() -> None:
    header("One draw of `SlotGibbs` at level 20", ["points", "time", "working memory"])
    for n in (1000, 10_000, 100_000):
        kernel, args = SlotGibbs(NUTS(model)), (three_groups(n), 20)
        state = kernel.init(KEY, 40, None, args, {})
        step = functools.partial(kernel.sample, model_args=args, model_kwargs={})
        program = compiled_loop(lambda state, step=step: step(state)).lower(state).compile()
        for _ in range(40):
            state = program(state)
        (seconds,) = race(functools.partial(program, state), rounds=9)
        memory = program.memory_analysis().temp_size_in_bytes
        row(f"{n:,}", duration(seconds), f"{memory / 1e6:.2g} MB")


if __name__ == "__main__":
    _fit(*sys.argv[1:])
