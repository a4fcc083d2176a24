"""A plain copy of frames that can be decoded only whole, for readers that come back for a few rows."""

import hashlib
import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchspdhg.base.files import atomic
from torchspdhg.io._source import Stack

_BYTES_AT_ONCE = 2**24
_THIN = 8  # rows: a chunk no higher wastes little
_MARGIN = 64  # rows beside those asked for, which mends and filters may read


class Decoded:
    """Stands in for a stack's array. Its `rows` are copied to `path` on first use, and no others."""

    def __init__(self, stack: Stack, rows: range, path: Path) -> None:
        self._array = stack.array
        self._axis = stack.axes.index("rows")
        self._rows = rows
        self._path = path
        self.shape, self.dtype = tuple(stack.array.shape), np.dtype(stack.array.dtype)
        self._kept = tuple(
            len(rows) if axis == self._axis else size for axis, size in enumerate(self.shape)
        )
        self.nbytes = math.prod(self._kept) * self.dtype.itemsize

    def _with_rows(self, key: Sequence[slice], first: int, last: int) -> tuple[slice, ...]:
        return tuple(
            slice(first, last) if axis == self._axis else part for axis, part in enumerate(key)
        )

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        wanted, rows = range(self.shape[self._axis])[key[self._axis]], self._rows
        few_frames = (
            len(range(self.shape[0])[key[0]]) < self.shape[0] / 8 and not self._path.exists()
        )
        if few_frames or wanted.start < rows.start or wanted.stop > rows.stop:
            return np.asarray(self._array[key])
        if not self._path.exists():
            self._copy()
        copy = np.memmap(self._path, self.dtype, "r", shape=self._kept)
        return np.array(
            copy[self._with_rows(key, wanted.start - rows.start, wanted.stop - rows.start)]
        )

    def _copy(self) -> None:
        together = (getattr(self._array, "chunks", None) or (1,))[0]
        step = together * max(1, _BYTES_AT_ONCE * self.shape[0] // (self.nbytes * together))
        with atomic(self._path) as draft, draft.open("wb") as file:
            for first in range(0, self.shape[0], step):
                frames = slice(first, first + step), slice(None), slice(None)
                part = self._array[self._with_rows(frames, self._rows.start, self._rows.stop)]
                file.write(np.ascontiguousarray(part, self.dtype).data)


def _decodes_whole_frames(array: Any, axis: int) -> bool:
    if isinstance(array, h5py.Dataset):
        return array.is_virtual or (array.chunks is not None and array.chunks[axis] > _THIN)
    return getattr(array, "by_frame", False)


def decode_once(stack: Stack | None, rows: slice, files: Sequence[Path], stem: Path) -> None:
    """Give the stack a copy whose name begins as `stem`, if it would gain by one and the disk has room."""
    if stack is None or "rows" not in stack.axes[1:] or len(stack.axes) != 3:
        return
    height, asked = stack.shape[1], range(stack.shape[1])[rows]
    if len(asked) <= _THIN or not _decodes_whole_frames(stack.array, stack.axes.index("rows")):
        return
    first, last = max(asked.start - _MARGIN, 0), min(asked.stop + _MARGIN, height)
    kept = range(height - last, height - first) if "rows" in stack.flipped else range(first, last)
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    known = stamps, getattr(stack.array, "name", None), stack.array.shape, stack.axes, kept
    path = stem.with_name(f"{stem.name}-{hashlib.sha256(ascii(known).encode()).hexdigest()[:16]}")
    path.parent.mkdir(parents=True, exist_ok=True)
    copy = Decoded(stack, kept, path)
    if path.exists() or 2 * copy.nbytes < shutil.disk_usage(path.parent).free:
        stack.array = copy
