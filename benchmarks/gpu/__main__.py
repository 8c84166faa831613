"""Check and time the library on this machine's GPU, and write a report."""

import argparse
import faulthandler
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from pathlib import Path

import jax
import numpyro

import jaxcrm as crm
from jaxcrm.backend import platforms

from . import uses
from .checks import CHECKS

# On a GPU, whatever is still running after so many seconds is ended.
TIME_LIMIT = 470
# The checks mostly compile, which leaves Python free, so several run at once.
MOST_THREADS = 6


class Report:
    """Each line goes to the terminal and to the file at once, so a run that dies leaves both."""

    def __init__(self, path: Path) -> None:
        self.file, self.failures = path.open("w", encoding="utf-8"), 0

    def say(self, line: str = "") -> None:
        print(line, flush=True)
        print(line, file=self.file, flush=True)

    def row(self, *cells: str) -> None:
        self.say("| " + " | ".join(cells) + " |")

    def table(self, title: str, *columns: str) -> None:
        self.say(f"\n## {title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def outcome(self, name: str, cells: Callable[[], list[str]]) -> None:
        try:
            self.row(name, *cells())
        except Exception as error:  # the other checks must still run
            self.failures += 1
            traceback.print_exc()
            self.row(name, "FAILED", " ".join(f"{type(error).__name__}: {error}".split())[:300])


def _checked(check: Callable[[], str], on_gpu: bool) -> list[str]:
    start = time.monotonic()
    with nullcontext() if on_gpu else platforms.assumed(platforms.ACCELERATOR):
        found = check()
    return ["passed", found, f"{time.monotonic() - start:.0f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"), metavar="FILE")
    path = parser.parse_args().report
    start, report, on_gpu = time.monotonic(), Report(path), jax.default_backend() != "cpu"

    report.say(f"# jaxcrm {crm.__version__} on {jax.devices()[0].device_kind}\n")
    report.say(
        f"JAX {jax.__version__}, NumPyro {numpyro.__version__}, Python "
        f"{platform.python_version()}, {os.cpu_count()} host cores; {jax.numpy.zeros(()).dtype}."
    )
    if on_gpu:
        faulthandler.dump_traceback_later(TIME_LIMIT, exit=True)
    else:
        report.say(
            "\nJAX found no GPU. The checks run an accelerator's methods on the CPU, and the times "
            "are of a small size there. They say nothing of a GPU."
        )

    report.table("Checks", "check", "result", "found", "time, with compiling")
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
        jobs = {pool.submit(_checked, check, on_gpu): name for name, check in CHECKS.items()}
        for job in as_completed(jobs):
            report.outcome(jobs[job], job.result)

    report.table("Times", "work", "jaxcrm", "plain JAX", "speed-up", "over a copy", "first call")
    for name, use in uses.every_use(uses.FULL if on_gpu else uses.SMALL):
        report.outcome(name, use)

    report.say(f"\n{report.failures} failed, in {time.monotonic() - start:.0f} s.")
    print(f"The report is in {path}.")
    sys.exit(bool(report.failures))


main()
