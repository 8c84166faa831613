"""Workbooks, Parquet and the matrices of single cells, with their limits."""

import gzip
import io
import subprocess
import sys
import zipfile

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

from jaxcrm.cli import commands
from jaxcrm.cli.factors import read_inputs
from jaxcrm.cli.reading import parquet
from jaxcrm.tables.matrices import read_matrix, with_gaps_filled

COUNTS = np.random.default_rng(0).poisson(1, (6, 4))
TABLE = pd.DataFrame(COUNTS, [f"cell{i}" for i in range(6)], ["Actb", "Cd4", "Xist", "Il7"])


def read(path, *flags):
    return read_inputs(commands._parser().parse_args(["factors", str(path), *map(str, flags)]))[0]


def annotated(x=COUNTS, **parts):
    return anndata.AnnData(x, TABLE[[]], TABLE.T[[]], **parts)


def write_10x(folder, prefix="", end=".gz", kinds=("Gene Expression",) * 4):
    scipy.io.mmwrite(matrix := io.BytesIO(), scipy.sparse.coo_array(COUNTS.T))
    features = (f"ENS{j}\t{name}\t{kinds[j]}" for j, name in enumerate(TABLE))
    contents = {
        "matrix.mtx": matrix.getvalue(),
        "barcodes.tsv": "\n".join(TABLE.index).encode(),
        "features.tsv": "\n".join(features).encode(),
    }
    folder.mkdir()
    for name, data in contents.items():
        (folder / f"{prefix}{name}{end}").write_bytes(gzip.compress(data) if end else data)


WRITERS = {
    "a.csv": TABLE.to_csv,
    "a.xlsx": TABLE.to_excel,
    "a.parquet": TABLE.to_parquet,
    "totals.parquet": pd.concat([TABLE, TABLE.sum().to_frame("Total").T]).to_parquet,
    "delta.parquet": lambda path: TABLE.rename_axis("name").to_parquet(
        path, use_dictionary=False, column_encoding={"name": "DELTA_BYTE_ARRAY"}
    ),
    "dense.h5ad": annotated().write_h5ad,
    "sparse.h5ad": annotated(scipy.sparse.csc_matrix(COUNTS, dtype=np.float32)).write_h5ad,
    "10x": write_10x,
    "plain 10x": lambda path: write_10x(path, "GSM1_", ""),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_samples(name, tmp_path):
    WRITERS[name](tmp_path / name)
    samples = read(tmp_path / name)
    assert (samples.rows, samples.names) == (list(TABLE.index), list(TABLE))
    np.testing.assert_array_equal(samples.cells.toarray(), COUNTS)


def test_matrix_market_files(tmp_path):
    write_10x(folder := tmp_path / "10x", kinds=["Gene Expression"] * 3 + ["Antibody Capture"])
    samples = read(folder / "matrix.mtx.gz")
    assert samples.names == list(TABLE)[:3] and "Left out 1 feature" in samples.report
    (folder / "barcodes.tsv.gz").unlink()
    with pytest.raises(ValueError, match="needs barcodes.tsv"):
        read(folder)
    huge = scipy.sparse.coo_array(([3, 4], ([0, 10**6], [5, 10**6])))
    scipy.io.mmwrite(tmp_path / "lone.mtx", huge)
    assert (read(tmp_path / "lone.mtx").cells != huge).nnz == 0


def test_counts_may_be_in_a_layer(tmp_path):
    annotated(np.log1p(COUNTS), layers={"counts": COUNTS}).write_h5ad(path := tmp_path / "a.h5ad")
    with pytest.raises(ValueError, match=r"--layer one of \['X', 'counts'\]"):
        read(path)
    np.testing.assert_array_equal(read(path, "--layer", "counts").cells.toarray(), COUNTS)


def test_anndata_in_python(tmp_path):
    annotated(scipy.sparse.csr_matrix(COUNTS)).write_h5ad(path := tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(path, backed="r")
    for data in (annotated(), anndata.read_h5ad(path)[:, :], backed):
        matrix = read_matrix("y", data)
        assert (matrix.rows, matrix.names) == (tuple(TABLE.index), tuple(TABLE))
        np.testing.assert_array_equal(matrix.cells.toarray(), COUNTS)
    backed.file.close()
    gappy = annotated(np.where(np.eye(6, 4, 3), np.nan, COUNTS))
    filled = with_gaps_filled(gappy, np.array([0]), np.array([3]), np.array([0.5]))
    assert filled.X[0, 3] == 0.5 and np.isnan(gappy.X[0, 3])


def test_a_workbook_of_several_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="blank")
        TABLE[:3].to_excel(book, sheet_name="known")
        TABLE.to_excel(book, sheet_name="data")
    with pytest.raises(ValueError, match=r"\['known', 'data'\]. Name one with --sheet"):
        read(path)
    with pytest.raises(ValueError, match="Name one with --known-sheet"):
        read(path, "--sheet", "data", "--known", path)
    assert len(read(path, "--sheet", "data", "--known", path, "--known-sheet", "known").rows) == 6


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "openpyxl", "excel"),
        ("a.parquet", "pyarrow", "parquet"),
        ("dense.h5ad", "anndata.io", "anndata"),
    ],
)
def test_a_missing_library_gets_its_line(name, module, extra, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'pip install "jaxcrm\[{extra}\]"'):
        read(tmp_path / name)


def swollen_workbook(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(101 * 2**20))


def scattered_workbook(path):
    book = openpyxl.Workbook()
    for row in range(1, 1000):
        book.active.cell(row, 1, 1)
    book.active["XFD1"] = 1
    book.save(path)


def long_parquet(path):
    pq.write_table(pa.table({"a": pa.nulls(parquet.MOST_CELLS + 1, pa.int8())}), path)


def repetitive_parquet(path):
    column = pa.DictionaryArray.from_arrays(np.zeros(10**6, np.int32), ["x" * 10**6])
    pq.write_table(
        pa.table({"a": column}), path, store_schema=False, dictionary_pagesize_limit=10**7
    )


def hollow_h5ad(path):
    annotated().write_h5ad(path)
    with h5py.File(path, "r+") as file:
        del file["X"]
        file.create_dataset("X", (10**6, 10**6), "f4", chunks=True)


def boastful_mtx(path):
    path.write_text("%%MatrixMarket matrix coordinate integer general\n9999999999 5 1\n1 1 1\n")


TOO_LARGE = {
    "swollen.xlsx": swollen_workbook,
    "scattered.xlsx": scattered_workbook,
    "long.parquet": long_parquet,
    "repetitive.parquet": repetitive_parquet,
    "hollow.h5ad": hollow_h5ad,
    "boastful.mtx": boastful_mtx,
}


CAPPED = """
import contextlib, resource, sys
from jaxcrm.cli import main
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for path in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main(["factors", path, "--no-cache"])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it caps the memory as Linux does")
def test_small_files_that_unpack_past_the_limits_are_refused_in_little_memory(tmp_path):
    for name, write in TOO_LARGE.items():
        write(tmp_path / name)
    command = [sys.executable, "-c", CAPPED, *(tmp_path / name for name in TOO_LARGE)]
    errors = subprocess.run(command, capture_output=True, text=True, timeout=120).stderr
    assert errors.count("which is the limit") == len(errors.splitlines()) == len(TOO_LARGE)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "sparse.h5ad", "10x"])
def test_a_file_that_is_cut_off_is_refused(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    part = path / "matrix.mtx.gz" if path.is_dir() else path
    part.write_bytes(part.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        read(path)
