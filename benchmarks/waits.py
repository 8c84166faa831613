"""The time to a first answer, in new processes, beside an earlier commit."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .timing import duration, header, row, times

ROOT = Path(__file__).parent.parent
EARLIER = "c901a3a"  # version 0.4
ROUNDS = 2  # the versions take turns, and the best time of each counts
PAIRS = 5  # or the median of so many ratios
PLANS = {
    "plain": (
        "gamma --mass 1 --rate 2 --discount 0.1 --likelihood poisson -n 1000",
        "gamma --mass 3 --rate 1 --discount 0.2 --likelihood poisson -n 500",
    ),
    "normalized": (
        "gamma --mass 5 --likelihood categorical -n 1e4",
        "gamma --mass 2 --likelihood categorical -n 300",
    ),
}
CALLS = {
    "`sample`, one draw": "crm.sample(key, process, 100)",
    "`sample`, 10,000 draws": "crm.sample(key, process, 100, 10_000)",
    "`bound`": "crm.bound(process, crm.Poisson(), 1000, 100)",
    "`choose_level`, plain": "crm.choose_level(process, crm.Poisson(), 1000, 0.01)",
    "`choose_level`, normalized": "crm.choose_level(process, crm.Categorical(), 82, 0.01)",
    "`posterior`": "crm.posterior(process, crm.Poisson(), [5, 2, 1], 10).expected_new(10)",
    "`mixtures.fit`": "crm.mixtures.fit(key, galaxies(), crm.PitmanYor(1), progress=False).level",
}
# Prints the seconds of a first estimate: in all, then lowering, compiling, and running it again.
FIRST_ESTIMATE = """
import collections, time, jax, jaxcrm as crm
key, own = jax.random.key(0), crm.{}(crm.GammaProcess(1, 2, 0.25))
spent = collections.Counter()
def note(event, seconds, **_):
    spent[event.rpartition("/")[2]] += seconds
jax.monitoring.register_event_duration_secs_listener(note)
def timed():
    start = time.perf_counter()
    jax.block_until_ready(crm.estimate_bound(key, own, crm.Categorical(), 5, 20, draws=100_000))
    return time.perf_counter() - start
first = timed()
print(first, spent["jaxpr_to_mlir_module_duration"], spent["backend_compile_duration"], timed())
"""
JOBS = {
    "`fit` and `partition` of the iris": 'fit(table("iris")).partition()',
    "five fits of 300 to 340 penguins, each scored": """[
        (own.log_density(y[n:]), own.predict(y[n:]))
        for y in [table("penguins")] for n in range(300, 341, 10) for own in [fit(y[:n])]
    ]""",
    "`jaxcrm demo`": 'importlib.import_module("jaxcrm.cli").main(["demo", "--no-cache"])',
}
FIRST_CALL = f"""
import importlib, time, jax, numpy as np, jaxcrm as crm
from jaxcrm.demo import galaxies
def table(name):
    path = {str(ROOT)!r} + "/benchmarks/tables/" + name + ".csv"
    y = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=range(4))
    return y[~np.isnan(y).any(1)]
def fit(y):
    return crm.mixtures.fit(key, y, progress=False)
key, process = jax.random.key(0), crm.GammaProcess(1, 2, 0.25)
start = time.perf_counter()
jax.block_until_ready({{}})
print(time.perf_counter() - start)
"""


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxcrm"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", folder, "jaxcrm"], cwd=ROOT, check=True
        )
        yield folder


def run_in(folder: str | Path, *arguments: str, **variables: str) -> tuple[float, bytes]:
    """Python imports the package that is in `folder`."""
    start, command = time.perf_counter(), [sys.executable, *arguments]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | variables)
    return time.perf_counter() - start, output


def _plan_times(folder: str | Path, first: str, second: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [
            run_in(folder, "-m", "jaxcrm", "plan", *plan.split(), XDG_CACHE_HOME=cache)[0]
            for plan in (first, second)
        ]


def plans() -> None:
    columns = ["plan", "nothing cached", "share", "then other numbers", "share"]
    header(f"`jaxcrm plan` from the shell, as shares of {EARLIER}", columns)
    with checked_out(EARLIER) as earlier:
        for name, pair in PLANS.items():
            runs = [[_plan_times(own, *pair) for own in (ROOT, earlier)] for _ in range(PAIRS)]
            now, before = np.swapaxes(runs, 0, 1)
            (cold, warm), shares = np.median(now, axis=0), np.median(now / before, axis=0)
            row(name, duration(cold), times(shares[0]), duration(warm), times(shares[1]))
    imports = [run_in(ROOT, "-m", "jaxcrm", "--version")[0] for _ in range(PAIRS)]
    row("the imports alone", duration(np.median(imports)), "", "", "")


def _first_calls(call: str, rounds: int = ROUNDS) -> np.ndarray:
    """The seconds, now and at the earlier commit."""
    with checked_out(EARLIER) as earlier:
        script, folders = ("-W", "ignore", "-c", FIRST_CALL.format(call)), (ROOT, earlier)
        found = [[run_in(own, *script)[1].split()[-1] for own in folders] for _ in range(rounds)]
    return np.array(found).astype(float).min(axis=0)


def _compare(calls: dict[str, str], rounds: int) -> None:
    header("First calls in float32, imports apart", ["call", "time", EARLIER, "share"])
    for name, call in calls.items():
        now, before = _first_calls(call, rounds)
        row(name, duration(now), duration(before), times(now / before))


def first_answers() -> None:
    _compare(CALLS, ROUNDS)


def first_estimates() -> None:
    stages = ["tracing", "lowering", "compiling", "running"]
    header("A first normalized `estimate_bound`", ["of", "time", f"share of {EARLIER}", *stages])
    with checked_out(EARLIER) as earlier:
        for kind in ("Compensated", "Rejection"):
            script = FIRST_ESTIMATE.format(kind)
            runs = [
                [run_in(own, "-c", script)[1].split() for own in (ROOT, earlier)]
                for _ in range(PAIRS)
            ]
            now, before = np.array(runs).astype(float).transpose(1, 2, 0)
            total, *later = np.median(now, axis=1)
            parts = map(duration, [total - sum(later), *later])
            row(kind, duration(total), times(np.median(now[0] / before[0])), *parts)


def jobs() -> None:
    _compare(JOBS, 1)
