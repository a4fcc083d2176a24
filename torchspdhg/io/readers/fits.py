"""FITS: one sinogram, or a stack. Rows stay in the stored order."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.errors import InputError
from torchspdhg.io._source import Source

SUFFIXES = (".fits", ".fit", ".fts")


def recognizes(path: Path, head: bytes) -> bool:
    """By the first card."""
    return head.startswith(b"SIMPLE  =")


@contextmanager
def _image(path: Path) -> Iterator[Any]:
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of cards that break the standard, as cameras' do
        with fits.open(path, memmap=False) as units:
            images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2]
            if len(images) != 1 or len(images[0].shape) > 3:
                shapes = ", ".join(str(unit.shape) for unit in images) or "none"
                raise InputError(f"{path} must hold one image of 2 or 3 axes, but has {shapes}")
            packed, where = isinstance(images[0], fits.CompImageHDU), images[0].fileinfo()
            if not packed and where["datLoc"] + images[0].size > path.stat().st_size:
                raise InputError(
                    f"{path} is cut short: its header declares more than the file holds"
                )
            yield images[0]


class Pages:
    """The images of some files as one 3D array, of which only the rows asked for are read."""

    by_frame = True

    def __init__(self, paths: Sequence[Path]) -> None:
        self._pages: list[tuple[Path, tuple[int, ...]]] = []
        sizes = {}
        for path in paths:
            with _image(path) as image:
                sizes[image.shape[-2:]] = path
                self._pages += [(path, page) for page in np.ndindex(image.shape[:-2])]
        if len(sizes) > 1:
            raise InputError(
                " but ".join(f"{path} has shape {shape}" for shape, path in sizes.items())
            )
        self.shape, self.dtype = (len(self._pages), *next(iter(sizes))), np.dtype(np.float32)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        by_file: dict[Path, list[tuple[int, ...]]] = {}
        for path, page in self._pages[key[0]]:
            by_file.setdefault(path, []).append(page)
        parts, (rows, *bins) = [], key[1:]
        for path, pages in by_file.items():
            with _image(path) as image:
                span = range(self.shape[1])[rows]
                whole = slice(span.start, span.stop)
                parts += [
                    image.section[(*page, whole)][(slice(None, None, span.step), *bins)]
                    for page in pages
                ]
        return np.stack(parts)


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """A FITS file says nothing of the geometry."""
    pages = Pages([path])
    return Source("FITS", pages[slice(1), slice(None)][0] if pages.shape[0] == 1 else pages)
