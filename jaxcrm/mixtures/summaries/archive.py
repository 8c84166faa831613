"""One file of arrays and plain metadata: a ZIP archive, uncompressed, that NumPy can open too."""

import json
import math
import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

METADATA = "metadata.json"


def write(path: Path, metadata: Any, arrays: list[np.ndarray]) -> None:
    """The file appears whole or not at all, and an older one stays until then."""
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(METADATA, json.dumps(metadata))
                for index, array in enumerate(arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as entry:
                        npy.write_array(entry, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"path must be in a folder that exists, got {str(path)!r}."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as entry:
        npy.read_magic(entry)
        shape, _, dtype = npy.read_array_header_1_0(entry)
        claimed = math.prod(max(size, 1) for size in shape) * dtype.itemsize
        if dtype.kind not in "biuf" or claimed > archive.getinfo(name).file_size:
            raise ValueError(f"{name} claims an array of shape {shape} and type {dtype}")
        entry.seek(0)
        array = npy.read_array(entry, allow_pickle=False)
        entry.read()  # its checksum is compared at its end
        return array


class Archive:
    """Nothing that it reads is larger than the file."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        entries = archive.infolist()
        if sum(entry.file_size for entry in entries) > size or any(
            e.compress_type for e in entries
        ):
            raise ValueError("its entries claim more bytes than it has")
        self.metadata, self._archive = json.loads(archive.read(METADATA)), archive
        self._arrays: dict[int, np.ndarray] = {}

    def array(self, index: int) -> np.ndarray:
        if index not in self._arrays:
            self._arrays[index] = _array(self._archive, f"{index}.npy")
        return self._arrays[index]
