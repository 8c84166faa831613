"""The table in a Parquet file."""

from typing import Any

import numpy as np

from . import files
from .grids import CellGrid, Origin, Sheet
from .sheets import SAMPLE, SUMMARY, names_for

# A small file can unpack to any size. These keep it to about the memory of the largest text.
MOST_CELLS, MOST_UNPACKED = 2 * 10**7, 500 * 2**20
KIND = "a Parquet file"


def _check_size(cells: int, size: int) -> None:
    if cells > MOST_CELLS:
        raise ValueError(f"it has over {MOST_CELLS:,} cells, {files.TOO_LARGE}")
    if size > MOST_UNPACKED:
        raise ValueError(f"it unpacks to over {MOST_UNPACKED >> 20} MB, {files.TOO_LARGE}")


def _coded(pyarrow: Any, name: str, column: Any) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among the column's distinct texts, of which the last is a gap."""
    try:
        coded = column.dictionary_encode().combine_chunks()
        texts = [*coded.dictionary.cast(pyarrow.string()).fill_null("").to_pylist(), ""]
    except pyarrow.ArrowException:
        raise ValueError(
            f"the column {name!r} holds {column.type}, which is not text or numbers. Save the "
            "table without it."
        ) from None
    return coded.indices.cast(pyarrow.int32()).fill_null(len(texts) - 1).to_numpy()[None], texts


def parquet_sheet(data: bytes) -> Sheet:
    """Read a Parquet file. An index that pandas stored comes first, as in the CSV that it would
    write."""
    pyarrow, parquet = (files.library(x, "parquet") for x in ("pyarrow", "pyarrow.parquet"))
    with files.unless_damaged(KIND):
        metadata = parquet.read_metadata(pyarrow.BufferReader(data))
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    _check_size(sum(x.num_values for x in chunks), sum(x.total_uncompressed_size for x in chunks))
    with files.unless_damaged(KIND):
        # A text that many cells repeat is held only once, wherever pyarrow can do that.
        paths = {x.path_in_schema for x in chunks}
        paths -= {x.path_in_schema for x in chunks if "DELTA" in "".join(x.encodings)}
        table = parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=paths).read()
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    if not table.num_rows or not table.num_columns:
        raise ValueError("it has no rows. Check that it was saved.")
    table = table.select(
        np.argsort([x not in index for x in table.column_names], kind="stable").tolist()
    )

    columns = zip(table.column_names, table.columns, strict=True)
    grid = CellGrid.of((_coded(pyarrow, *pair) for pair in columns), axis=0)
    lengths = np.diff(grid.breaks)
    _check_size(grid.codes.size, sum(lengths[codes].sum() for codes in grid.codes))
    header = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    *labels, last = grid.text(grid.codes[0, -SAMPLE:])
    notes = []
    if labels and SUMMARY.fullmatch(last) and last not in labels:
        notes.append(f"Left out the last row, below the table: {last!r}")
        grid = grid._replace(codes=grid.codes[:, :-1])
    lines = np.arange(grid.codes.shape[1]) + 1
    return Sheet(header, names_for(header), grid, lines, Origin("Parquet"), notes)
