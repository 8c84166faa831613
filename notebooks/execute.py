"""Run the notebooks at a reduced size, or with --save in full, storing the outputs."""

import argparse
import os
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

for path in options.paths:
    print(f"Running {path.name}", flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False).execute()
    if options.save:
        for cell in notebook.cells:  # warnings carry local paths
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
