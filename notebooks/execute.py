"""Run the notebooks at a reduced size, or with --save in full, storing the outputs."""

import argparse
import importlib.util
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--save", action="store_true")
parser.add_argument(
    "paths", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb"))
)
options = parser.parse_args()
os.environ["JAXCRM_QUICK"] = "" if options.save else "1"


def run(path):
    if "topics" in path.name and not importlib.util.find_spec("lda"):
        print(f"Skipped {path.name}, which needs the topics extra", flush=True)
        return
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=1800, record_timing=False).execute(cwd=path.parent)
    print(f"Ran {path.name} in {time.perf_counter() - start:.0f} s", flush=True)
    if options.save:
        for cell in notebook.cells:  # warnings carry local paths
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


with ThreadPoolExecutor(2) as pool:
    list(pool.map(run, options.paths))
