"""The flat and dark fields of a scan."""

import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.files import as_path
from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._guess import air_level, guess_values
from torchspdhg.io._source import STANDARD_AXES, Source, Stack
from torchspdhg.io.readers import open_source, tiff


class Fields:
    """Whether the data are counts, and if so the levels between which they lie."""

    def __init__(self, source: Source, data: Stack, options: Mapping[str, Any]) -> None:
        self._source, self._data, self._robust = source, data, bool(options.get("outliers"))
        self.flats = self._find("flats", options["flats"]) if "flats" in options else source.flats
        self.darks = self._find("darks", options["darks"]) if "darks" in options else source.darks
        for name, field in (("flats", self.flats), ("darks", self.darks)):
            if field is not None and field.shape[1:] != data.shape[1:]:
                raise InputError(
                    f"the {name} have frames of {field.shape[1:]}, but the projections {data.shape[1:]}"
                )
        self.values: str = options.get("values") or ("counts" if self.flats else self._guess())
        if self.values != "counts" and options.get("weighted"):
            raise InputError("--weighted needs counts, but the values are line integrals")
        if self.values == "counts" and self.flats is None and source.white_level is None:
            source.notes.append(
                Note(
                    "guessed the open beam from the brighter edge, since there are no flats (--flats)",
                    "guess",
                )
            )

    def _guess(self) -> str:
        row = self._data.shape[1] // 2
        return guess_values(self._data.read(range(row, row + 1))[:, 0], self._source.notes)

    def _find(self, option: str, where: str) -> Stack:
        """Frames from a dataset of the input, a file, a folder or a pattern."""
        source, data = self._source, self._data
        if where in source.arrays:
            array = source.arrays[where]
        elif (path := as_path(where)).is_file():
            array = open_source(path, {}).data
            array = array.array if isinstance(array, Stack) else array
            source.files.append(path)
        else:
            found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
            paths = [
                file for group in tiff.numbered_groups(list(found)).values() for _, file in group
            ]
            if not paths:
                raise InputError(f"{option} {where!r} is no dataset, file, or set of TIFF files")
            array = tiff.Pages(paths)
            source.files += paths
        plane = ("rows", "bins") if "rows" in data.axes else ("views", "bins")
        orders = [data.axes, {1: ("bins",), 2: plane}.get(len(array.shape), STANDARD_AXES)]
        stacks = [Stack(array, axes) for axes in orders if len(axes) == len(array.shape)] or [
            Stack(array)
        ]
        return max(stacks, key=lambda stack: stack.shape[1:] == data.shape[1:])

    def levels(
        self, frames: np.ndarray, rows: range, view_step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The flat and the dark for some frames, with as many axes."""
        ones = np.ones((1, *frames.shape[1:]), np.float32)
        dark = 0 * ones if self.darks is None else self._level(self.darks, rows, view_step)
        if self.flats is not None:
            return self._level(self.flats, rows, view_step), dark
        air = [self._source.white_level or air_level(plane) for plane in frames.transpose(1, 0, 2)]
        return ones * np.array(air, np.float32)[:, None], dark

    def _level(self, field: Stack, rows: range, view_step: int) -> np.ndarray:
        if field.shape == self._data.shape and "rows" not in self._data.axes:
            return field.read(rows, view_step)  # a blank scan, with one value per ray
        frames = field.read(rows)
        return (
            np.median(frames, 0, keepdims=True) if self._robust else frames.mean(0, keepdims=True)
        )
