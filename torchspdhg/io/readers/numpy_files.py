"""NumPy's `.npy` and `.npz`. Pickled objects are never loaded."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchspdhg.arrays.devices import require_memory
from torchspdhg.errors import InputError
from torchspdhg.io._source import Source
from torchspdhg.io.readers._named import from_named


def recognizes(path: Path, head: bytes) -> bool:
    """By the magic bytes of NumPy or of a zip archive."""
    return head.startswith((b"\x93NUMPY", b"PK\x03\x04"))


def _checked_header(file: IO[bytes], size: int, name: str) -> int:
    """The bytes that the header declares."""
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled objects, which are not safe to load; save plain arrays"
        )
    declared = math.prod(shape) * dtype.itemsize
    if declared > size - file.tell():
        raise InputError(
            f"{name} is cut short: its header declares shape {shape}, more than the file holds"
        )
    return declared


class MappedArray:
    """Maps the file anew for each read, so that what was read does not stay in memory."""

    def __init__(self, path: Path) -> None:
        self._path, mapped = path, np.load(path, mmap_mode="r")
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        outer = range(self.shape[0])[key[0]]
        group = max(1, 2**22 // (math.prod(self.shape[1:]) * self.dtype.itemsize))
        parts = (outer[first : first + group] for first in range(0, len(outer), group))
        return np.concatenate(
            [
                np.load(self._path, mmap_mode="r")[
                    (slice(p.start, p.stop, p.step), *key[1:])
                ].copy()
                for p in parts
            ]
        )


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """A `.npy` file is read by parts; an archive is read whole."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            _checked_header(file, path.stat().st_size, str(path))
            return Source("NumPy array", MappedArray(path))
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for entry in (entry for entry in archive.infolist() if entry.filename.endswith(".npy")):
            with archive.open(entry) as member:
                declared = _checked_header(member, entry.file_size, f"{entry.filename} in {path}")
                require_memory(
                    declared,
                    f"{entry.filename} in {path}",
                    "save it as .npy or HDF5, which can be read by rows",
                )
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member)
    return from_named("NumPy archive", arrays, options.get("dataset"))
