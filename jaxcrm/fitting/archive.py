"""One file of arrays and plain metadata: a ZIP archive, uncompressed, that NumPy can open too."""

import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

METADATA = "metadata.json"


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a file to write that appears whole or not at all.

    An older one stays until then, and lends it its mode. A link is followed, and a device or a pipe
    is written as it is.
    """
    if path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path must be in a folder that exists, got {str(path)!r}.")
    try:
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write(file: IO[bytes], metadata: Any, arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(METADATA, json.dumps(metadata))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, array, version=(1, 0), allow_pickle=False)


def _array(archive: zipfile.ZipFile, name: str, most_bytes: int) -> np.ndarray:
    with archive.open(name) as entry:
        npy.read_magic(entry)
        shape, _, dtype = npy.read_array_header_1_0(entry)
        claimed = math.prod(max(abs(size), 1) for size in shape) * dtype.itemsize
        if dtype.kind not in "biuf" or claimed > most_bytes:
            raise ValueError(f"{name} claims an array of shape {shape} and type {dtype}")
        entry.seek(0)
        array = npy.read_array(entry, allow_pickle=False)
        entry.read()  # its checksum is compared at its end
        return array


class Archive:
    """A saved file, open to read. It allocates nothing larger than the file."""

    def __init__(self, file: IO[bytes]) -> None:
        size = file.seek(0, os.SEEK_END)
        archive = zipfile.ZipFile(file)
        entries = archive.infolist()
        if sum(entry.file_size for entry in entries) > size or any(
            e.compress_type for e in entries
        ):
            raise ValueError("its entries claim more bytes than it has")
        self.metadata = json.loads(archive.read(METADATA))
        self._archive = archive
        self._size, self._arrays = size, dict[int, np.ndarray]()

    def array(self, index: int) -> np.ndarray:
        if index not in self._arrays:
            self._arrays[index] = _array(self._archive, f"{index}.npy", self._size)
        return self._arrays[index]
