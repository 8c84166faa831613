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
EARLIER = "6dc71e2"  # version 0.1
ROUNDS = 2  # the versions take turns, and the best time of each counts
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
NEW = ("`posterior`", "`mixtures.fit`")
FIRST_CALL = """
import pathlib, time, jax, jaxcrm as crm
from jaxcrm.demo import galaxies
def maps():
    listing = pathlib.Path("/proc/self/maps")
    return listing.read_text().count("\\n") if listing.exists() else 0
key, process = jax.random.key(0), crm.GammaProcess(1, 2, 0.25)
before, start = maps(), time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start, maps() - before)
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


def _plan_times(earlier: str, first: str, second: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [
            run_in(folder, "-m", "jaxcrm", "plan", *plan.split(), XDG_CACHE_HOME=cache)[0]
            for folder, plan in ((earlier, first), (ROOT, first), (ROOT, second))
        ]


def plans() -> None:
    columns = ["version 0.1", "nothing cached", "share", "then other numbers", "share"]
    header("`jaxcrm plan`, from the shell", ["plan", *columns])
    with checked_out(EARLIER) as earlier:
        for name, pair in PLANS.items():
            before, cold, warm = np.min([_plan_times(earlier, *pair) for _ in range(ROUNDS)], 0)
            shares = times(cold / before), times(warm / before)
            row(name, duration(before), duration(cold), shares[0], duration(warm), shares[1])


def _first_calls(call: str, *folders: str | Path) -> np.ndarray:
    """The seconds and the new memory maps, for each folder."""
    script = ("-c", FIRST_CALL.format(call))
    rounds = [[run_in(folder, *script)[1].split() for folder in folders] for _ in range(ROUNDS)]
    return np.array(rounds).astype(float).min(axis=0)


def first_answers() -> None:
    columns = ["version 0.1", "now", "share", "memory maps: version 0.1", "now"]
    header("First calls in float32, imports apart", ["call", *columns])
    with checked_out(EARLIER) as earlier:
        for name, call in CALLS.items():
            if name in NEW:
                seconds, maps = _first_calls(call, ROOT)[0]
                row(name, "", duration(seconds), "", "", f"{maps:,.0f}")
                continue
            (seconds, maps), (before, old_maps) = _first_calls(call, ROOT, earlier)
            counts = f"{old_maps:,.0f}", f"{maps:,.0f}"
            row(name, duration(before), duration(seconds), times(seconds / before), *counts)
