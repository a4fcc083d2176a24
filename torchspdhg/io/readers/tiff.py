"""TIFF: one sinogram, or a stack of pages."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchspdhg.arrays.devices import require_memory
from torchspdhg.errors import InputError
from torchspdhg.io._source import Source


def recognizes(path: Path, head: bytes) -> bool:
    """By TIFF's or BigTIFF's magic bytes."""
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _page_count(path: Path) -> tuple[int, tuple[int, ...], np.dtype]:
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise InputError(f"{path} is cut short: it holds no page")
        page = file.pages.first
        if (
            len(page.shape) != 2
            or page.photometric == tifffile.PHOTOMETRIC.PALETTE
            or page.dtype is None
        ):
            raise InputError(f"{path} is a colour picture, not grey values")
        count = max(
            file.series[0].size // page.size,
            len(file.pages)
            if len(file.series) > 1 and all(s.shape[-2:] == page.shape for s in file.series)
            else 1,
        )
        declared = (file.imagej_metadata or {}).get("images", 0)
        declared = max(
            declared, int(np.prod((file.shaped_metadata or [{}])[0].get("shape", [0]))) // page.size
        )
        if declared > count or (
            page.compression == 1 and count * page.nbytes > file.filehandle.size
        ):
            raise InputError(f"{path} is cut short: it declares more than it holds")
        return count, page.shape, page.dtype


class Pages:
    """The pages of some files as one 3D array, of which only the rows asked for are kept."""

    by_frame = True  # a few rows cost about as much as all of them

    def __init__(self, paths: Sequence[Path]) -> None:
        found = [_page_count(path) for path in paths]
        for path, (_, shape, _) in zip(paths, found, strict=True):
            if shape != found[0][1]:
                raise InputError(f"{path} has shape {shape}, but {paths[0].name} has {found[0][1]}")
        self._pages = [
            (path, page)
            for path, (count, _, _) in zip(paths, found, strict=True)
            for page in range(count)
        ]
        self.shape = (len(self._pages), *found[0][1])
        self.dtype = np.result_type(*{dtype for _, _, dtype in found})
        require_memory(
            8 * self.shape[1] * self.shape[2], f"one page of {paths[0]}", "is its header right?"
        )

    def keep(self, pages: slice) -> None:
        """Leave out all other pages."""
        self._pages = self._pages[pages]
        self.shape = (len(self._pages), *self.shape[1:])

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        by_file: dict[Path, list[int]] = defaultdict(list)
        for path, page in self._pages[key[0]]:
            by_file[path].append(page)
        parts = []
        for path, pages in by_file.items():
            with tifffile.TiffFile(path) as file:
                parts += [np.array(self._page(file, path, page)[key[1:]]) for page in pages]
        return np.stack(parts)

    def _page(self, file: tifffile.TiffFile, path: Path, number: int) -> np.ndarray:
        series, first = file.series[0], file.pages.first
        if series.dataoffset is not None and number < series.size // first.size:
            dtype = np.dtype(file.byteorder + np.dtype(first.dtype).char)
            return np.memmap(
                path, dtype, "r", series.dataoffset + number * first.nbytes, first.shape
            )
        return file.pages[number].asarray()


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """In a hyperstack, `dataset` is the number of the scan, from 0."""
    pages = Pages([path])
    with tifffile.TiffFile(path) as file:
        sizes = [size for size in file.series[0].shape[:-2] if size > 1]
    if len(sizes) < 2:
        return Source("TIFF", pages[slice(1), slice(None)][0] if pages.shape[0] == 1 else pages)
    wanted, shape = options.get("dataset", ""), " × ".join(map(str, sizes))
    if len(sizes) > 2 or not wanted.isdecimal() or int(wanted) >= sizes[0]:
        advice = f"choose one of its {sizes[0]} scans with --dataset 0 to {sizes[0] - 1}"
        raise InputError(
            f"{path} is a hyperstack of {shape} pages; {advice if len(sizes) == 2 else 'save one scan of it'}"
        )
    pages.keep(slice(int(wanted) * sizes[1], (int(wanted) + 1) * sizes[1]))
    return Source("TIFF", pages)
