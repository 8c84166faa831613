"""The time and memory that `jaxcrm factors` takes to read a file of 98 MB, beside pandas."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .timing import duration, header, row
from .waits import ROOT, run_in

SIZE = 98 * 10**6
SCRIPT = """
import resource, time
from jaxcrm.cli import commands, factors
commands._as_a_process_of_its_own()
path, start = {path!r}, time.process_time()
{call}
print(time.process_time() - start, resource.getrusage(0).ru_maxrss)
"""
CALLS = (
    "factors.read_inputs(commands._parser().parse_args(['factors', path]))",
    "import pandas; pandas.read_csv(path)",
)


def write(path: Path, columns: int, draw: Any) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        size = file.write(",".join(["name", *(f"x{j}" for j in range(columns))]) + "\n")
        for i in itertools.count():
            size += file.write(",".join([f"row{i}", *map(str, draw(rng, columns).tolist())]) + "\n")
            if size > SIZE:
                return


def large_files() -> None:
    header(
        "Reading 98 MB", ["cells", "columns", "CPU time", "memory", "pandas's time", "its memory"]
    )
    for name, columns, draw in (
        ("small counts", 20_000, lambda rng, n: rng.poisson(0.2, n)),
        ("counts", 100, lambda rng, n: rng.geometric(0.01, n)),
        ("real numbers", 10, lambda rng, n: rng.normal(size=n).round(6)),
    ):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "table.csv"), columns, draw)
            results = []
            for call in CALLS:
                printed = run_in(ROOT, "-c", SCRIPT.format(path=str(path), call=call))[1]
                seconds, memory = map(float, printed.split()[-2:])
                results += [duration(seconds), f"{memory / 1e6:.2f} GB"]
        row(name, f"{columns:,}", *results)
