"""Zeiss Xradia: a `.txrm` series, or a folder of `.xrm` files with one image each."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from torchspdhg.errors import InputError
from torchspdhg.io._source import STANDARD_AXES, Source, Stack
from torchspdhg.io.readers._named import FLAT_WORDS, mentions

_TYPES = {5: "<u2", 10: "<f4"}
_CONE = 1


def recognizes(path: Path, head: bytes) -> bool:
    """By the suffix, since other programs use the same container; or a folder of such files."""
    if path.is_dir():
        return bool(_files_in(path, ".txrm") or _files_in(path, ".xrm"))
    return path.suffix.lower() in (".txrm", ".xrm", ".txm")


def _files_in(folder: Path, suffix: str) -> list[Path]:
    return sorted(
        file for file in folder.iterdir() if file.suffix.lower() == suffix and file.name[0] != "."
    )


class _Container:
    """What one file says of itself."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with olefile.OleFileIO(path) as self._file:
            self.size = tuple(
                int(self._values(f"ImageInfo/Image{side}", "<i4")[0])
                for side in ("Height", "Width")
            )
            count = int(
                min(
                    self._values(f"ImageInfo/{name}", "<i4", np.inf)[0]
                    for name in ("NoOfImages", "ImagesTaken")
                )
            )
            self.angles = self._values("ImageInfo/Angles", "<f4")[:count].astype(float)
            dtype = self._type("ImageInfo/DataType")
            self.images = [
                (path, f"ImageData{n // 100 + 1}/Image{n + 1}", dtype)
                for n in range(len(self.angles))
            ]
            self.flats = []
            if self._file.exists("ReferenceData/Image"):
                self.flats = [(path, "ReferenceData/Image", self._type("ReferenceData/DataType"))]
            for _, stream, kind in self.images + self.flats:
                if (
                    not self._file.exists(stream)
                    or self._file.get_size(stream) != np.prod(self.size) * kind.itemsize
                ):
                    raise InputError(
                        f"{path} is cut short, or {stream} is not of the size {self.size}"
                    )
            self.pixel = float(self._values("ImageInfo/PixelSize", "<f4")[0])
            self.distances = None
            if self._values("ImageInfo/XrayGeometry", "<i4", 0)[0] == _CONE:
                self.distances = [
                    abs(float(self._values(f"ImageInfo/{end}toRADistance", "<f4")[0]))
                    for end in "SD"
                ]
            moves = [
                np.resize(self._values(f"Alignment/{axis}-Shifts", "<f4", 0), len(self.angles))
                for axis in "XY"
            ]
            # The file gives the cure, not the fault.
            self.shifts = -np.stack(moves, 1).astype(float)

    def _values(self, stream: str, dtype: str, default: float | None = None) -> np.ndarray:
        if self._file.exists(stream) and self._file.get_size(stream):
            return np.frombuffer(self._file.openstream(stream).read(), dtype)
        if default is None:
            raise InputError(f"{self.path} has no {stream}")
        return np.array([default])

    def _type(self, stream: str) -> np.dtype:
        if (code := int(self._values(stream, "<i4")[0])) not in _TYPES:
            raise InputError(
                f"{self.path} has data type {code}; only 5 (uint16) and 10 (float32) are known"
            )
        return np.dtype(_TYPES[code])


class _Images:
    """Streams as one 3D array, of which only the rows asked for are kept."""

    by_frame = True

    def __init__(
        self, streams: Sequence[tuple[Path, str, np.dtype]], size: tuple[int, ...]
    ) -> None:
        self._streams, self.shape, self.dtype = streams, (len(streams), *size), streams[0][2]

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        by_file: dict[Path, list[tuple[str, np.dtype]]] = {}
        for path, stream, dtype in self._streams[key[0]]:
            by_file.setdefault(path, []).append((stream, dtype))
        parts = []
        for path, streams in by_file.items():
            with olefile.OleFileIO(path) as file:
                for stream, dtype in streams:
                    image = np.frombuffer(file.openstream(stream).read(), dtype)
                    parts.append(image.reshape(self.shape[1:])[key[1:]].copy())
        return np.stack(parts)


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """In a folder, `.xrm` files named like flats or "ref" are the flats."""
    if path.suffix.lower() == ".txm" and path.is_file():
        raise InputError(f"{path} is a reconstructed volume; the scan is the .txrm file")
    paths = [path] if path.is_file() else _files_in(path, ".txrm")
    if len(paths) > 1:
        raise InputError(
            f"{path} holds several scans: {', '.join(file.name for file in paths)}; name one"
        )
    found = [_Container(file) for file in paths or _files_in(path, ".xrm")]
    fields = [
        one for one in found if not paths and mentions(f"{FLAT_WORDS}|ref|reference", one.path.stem)
    ]
    scans = [one for one in found if one not in fields] or found
    first, axes = scans[0], options.get("axes", STANDARD_AXES)
    if odd := [one for one in found if one.size != first.size]:
        raise InputError(
            f"{odd[0].path} has shape {odd[0].size}, but {first.path.name} has {first.size}"
        )
    source = Source(
        "Zeiss",
        Stack(_Images([image for one in scans for image in one.images], first.size), axes),
        angles=np.concatenate([one.angles for one in scans]),
        defaults={
            "angle_unit": "degrees",
            "values": "counts",
            "pixel_size": first.pixel,
            "unit": "um",
        },
        files=[one.path for one in found],
    )
    source.shifts = np.concatenate([one.shifts for one in scans])[
        :, :: 1 if axes[2] == "bins" else -1
    ]
    if flats := [image for one in fields for image in one.images] or first.flats:
        source.flats = Stack(_Images(flats, first.size))
    if first.distances:
        near, whole = first.distances[0], sum(first.distances)
        source.defaults |= {"source_to_axis": near, "source_to_detector": whole, "unit": "mm"}
        source.defaults["pixel_size"] = first.pixel / 1000 * whole / near
    return source
