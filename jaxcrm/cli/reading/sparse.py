"""Matrices of single cells: an .h5ad file, a Matrix Market file, or a folder of 10x Genomics."""

import csv
import io
import math
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from ...arguments.checks import show
from ...reporting.text import counted
from . import files
from .grids import Origin
from .samples import Samples

# Stored entries, names, and bytes of unpacked text: a few gigabytes of memory at the most.
MOST_STORED, MOST_NAMES, MOST_TEXT = 10**8, 5 * 10**6, 2000 * 2**20
GENES = "Gene Expression"


def is_sparse(path: str) -> bool:
    return path.lower().endswith((".h5ad", ".mtx", ".mtx.gz")) or Path(path).is_dir()


def _check_size(shape: Any, stored: int) -> None:
    if stored > MOST_STORED:
        raise ValueError(f"it stores over {MOST_STORED:,} numbers, {files.TOO_LARGE}")
    if max(shape) > MOST_NAMES:
        raise ValueError(f"it has over {MOST_NAMES:,} rows or columns, {files.TOO_LARGE}")


def _samples(path: str, cells: Any, rows: Any, names: Any, how: str) -> Samples:
    if cells.dtype.kind not in "biuf" or not min(cells.shape):
        raise ValueError("it has no real numbers. Check that it was saved.")
    if rows is not None and cells.shape != (len(rows), len(names)):
        raise ValueError(
            f"its matrix has the shape {cells.shape}, but it names {len(rows):,} cells and "
            f"{len(names):,} genes. Check that they belong together."
        )
    sizes = map(counted, cells.shape, ("row", "column"))
    report = f"Read {' and '.join(sizes)} from {path}: {how}"
    return Samples(cells, rows, names, "row" if rows is None else "cell", Origin(how), report)


def _layers(file: Any) -> dict[str, Any]:
    """Each matrix, with the table of its genes."""
    layers = {"X": (file.get("X"), "var"), "raw": (file.get("raw/X"), "raw/var")}
    layers |= {name: (layer, "var") for name, layer in file.get("layers", {}).items()}
    return {name: pair for name, pair in layers.items() if pair[0] is not None}


def _size(h5py: Any, element: Any) -> int:
    """The items of its longest array. One of over 64 bytes counts as several."""
    arrays = [element] if isinstance(element, h5py.Dataset) else element.values()
    return max(max(array.size, array.nbytes // 64) for array in arrays)


def _h5ad(path: str, layer: str | None) -> Samples:
    """Read one matrix of an .h5ad file and its names, whatever else the file holds."""
    anndata, h5py = (files.library(name, "anndata") for name in ("anndata.io", "h5py"))
    with files.unless_damaged("an .h5ad file"):
        file = h5py.File(path, "r")
    with file:
        layers, chosen = _layers(file), layer or "X"
        if chosen not in layers:
            raise ValueError(f"it has no matrix {chosen!r}. Give --layer one of {show([*layers])}.")
        with files.unless_damaged("an .h5ad file of anndata 0.8 or later"):
            matrix, genes = layers[chosen]
            indexes = [file[table][file[table].attrs["_index"]] for table in ("obs", genes)]
            stored = _size(h5py, matrix)
            shape = [*matrix.attrs.get("shape", ()), *(_size(h5py, index) for index in indexes)]
        _check_size(shape, stored)
        with files.unless_damaged("an .h5ad file"):
            cells = anndata.read_elem(matrix)
            if scipy.sparse.issparse(cells):
                cells.check_format()
            cells = scipy.sparse.csr_array(cells)
            rows, names = ([str(x) for x in anndata.read_elem(index)] for index in indexes)
    if layer is None and len(layers) > 1 and np.any(cells.data % 1 > 0):
        raise ValueError(
            "its X is not counts, and another of its matrices may be. Give --layer one of "
            f"{show([*layers])}."
        )
    return _samples(path, cells, rows, names, f"the matrix {chosen!r}")


def _matrix_market(path: Path) -> Any:
    with files.unless_damaged("a Matrix Market file"):
        *shape, stored, form, _, symmetry = scipy.io.mminfo(io.BytesIO(files.read_start(path)))
    stored = math.prod(shape) if form == "array" else stored * (1 + (symmetry != "general"))
    _check_size(shape, stored)
    data = files.read_bytes(str(path), min(MOST_TEXT, 2**20 + 100 * stored))
    with files.unless_damaged("a Matrix Market file"):
        return scipy.sparse.csr_array(scipy.io.mmread(io.BytesIO(data)))


def _beside(matrix: Path, *stems: str) -> list[list[str]] | None:
    """The rows of the file that has one of these words where the matrix's name has "matrix"."""
    prefix = matrix.name.partition("matrix.mtx")[0]
    paths = (matrix.with_name(f"{prefix}{x}.tsv{end}") for x in stems for end in ("", ".gz"))
    if (path := next(filter(Path.is_file, paths), None)) is None:
        return None
    with files.about(path.name):
        lines = files.read_bytes(str(path)).decode("utf-8-sig").splitlines()
    return list(filter(None, csv.reader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)))


def _gene_names(features: list[list[str]]) -> list[str]:
    """The genes' symbols. One that is repeated is joined to the gene's identifier."""
    pairs = [(row[:2][-1], row[0]) for row in features]
    times = Counter(symbol for symbol, _ in pairs)
    return [symbol if times[symbol] == 1 else f"{symbol}:{gene}" for symbol, gene in pairs]


def _ten_x(path: Path) -> Samples:
    matrices = [*path.glob("*.mtx"), *path.glob("*.mtx.gz")] if path.is_dir() else [path]
    if len(matrices) != 1:
        found = show(sorted(matrix.name for matrix in matrices))
        raise ValueError(f"the folder must have one .mtx file, and has {found}. Give one's path.")
    (matrix,) = matrices
    barcodes = _beside(matrix, "barcodes")
    features = _beside(matrix, "features", "genes")
    if not (barcodes or features or path.is_dir()):
        return _samples(str(path), _matrix_market(matrix), None, None, "no names")
    if not (barcodes and features):
        raise ValueError("it needs barcodes.tsv, and features.tsv or genes.tsv. Put them with it.")
    names = [row[0] for row in barcodes], _gene_names(features)
    samples = _samples(str(path), _matrix_market(matrix).T, *names, "a row for each barcode")
    genes = np.flatnonzero([row[2:3] == [GENES] for row in features])
    if len(genes) in (0, len(features)):
        return samples
    left = f"\n  Left out {counted(len(features) - len(genes), 'feature')} besides {GENES}"
    kept = [names[1][j] for j in genes]
    return samples._replace(cells=samples.cells[:, genes], names=kept, report=samples.report + left)


def samples_of_sparse(path: str, options: Namespace) -> Samples:
    with files.about(path):
        for flag in ("columns", "drop", "keep", "names", "gap"):
            if getattr(options, flag):
                raise ValueError(f"--{flag} is for tables. Leave it out.")
        if not Path(path).exists():
            raise ValueError("there is no such file. Check the path.")
        return _h5ad(path, options.layer) if path.lower().endswith(".h5ad") else _ten_x(Path(path))
