"""The flat and dark fields of a scan."""

import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.files import as_path
from torchspdhg.base.notes import Note
from torchspdhg.ct import listed
from torchspdhg.ct.corrections import Request
from torchspdhg.errors import InputError
from torchspdhg.io._guess import air_level, guess_values
from torchspdhg.io._source import STANDARD_AXES, Source, Stack
from torchspdhg.io._strays import stray_darks, stray_flats
from torchspdhg.io.readers import folders, open_source

_FEWEST_COUNTS = 30  # far above any line integral that a detector can measure


class Fields:
    """Whether the data are counts, and if so the levels between which they lie."""

    def __init__(
        self, source: Source, data: Stack, options: Mapping[str, Any], request: Request
    ) -> None:
        self._source, self._data, self._robust = source, data, request.outliers
        self.flats = self._find("flats", options["flats"]) if "flats" in options else source.flats
        self.darks = self._find("darks", options["darks"]) if "darks" in options else source.darks
        if data.axes[-2:] == ("bins", "rows"):
            # Fields are stored as the projections are, whatever their reader took them for.
            self.flats, self.darks = (
                f.turned() if f and f.axes[-2:] == ("rows", "bins") else f
                for f in (self.flats, self.darks)
            )
        self.flats, self.darks = (
            f and Stack(f.array, f.axes, f.frames, data.flipped) for f in (self.flats, self.darks)
        )
        for name, field in (("flats", self.flats), ("darks", self.darks)):
            if field is not None and field.shape[1:] != data.shape[1:]:
                raise InputError(
                    f"the {name} have frames of {field.shape[1:]}, but the projections {data.shape[1:]}"
                )
        self.values: str = options.get("values") or ("counts" if self.flats else self._guess())
        if self.values != "counts" and options.get("weighted"):
            raise InputError("--weighted needs counts, but the values are line integrals")
        if self.values != "counts" and source.flats is not None and "flats" not in options:
            self._doubt_line_integrals(source.flats)
        self.guesses_beam = (
            self.values == "counts" and self.flats is None and source.white_level is None
        )
        self._leave_out_strays(options.get("rows", slice(None)), request)
        if self.guesses_beam:
            source.notes.append(
                Note(
                    "guessed the open beam from the brighter edge, since there are no flats (--flats)",
                    "guess",
                )
            )

    def _doubt_line_integrals(self, flats: Stack) -> None:
        """Warn if values that are said to be line integrals are of the size of the file's flats."""
        row = range(self._data.shape[1] // 2, self._data.shape[1] // 2 + 1)
        beam = float(np.nanmedian(flats.read(row)))
        brightest = float(np.nanmax(self._data.read(row, max(1, self._data.shape[0] // 8))))
        if beam > _FEWEST_COUNTS and brightest > max(_FEWEST_COUNTS, 0.01 * beam):
            text = (
                f"the values reach {brightest:.3g} beside flats of {beam:.3g}, so they are counts"
            )
            self._source.notes.append(Note(f"{text} (--values counts)", "values"))

    def _leave_out_strays(self, wanted: slice, request: Request) -> None:
        if self.values != "counts":
            return
        rows = range(self._data.shape[1])[wanted]
        rows = rows[max(len(rows) // 2 - 2, 0) :][:4]
        if not rows:  # which is refused later, with the reason
            return
        fields = {"flats": self.flats, "darks": self.darks}
        # A blank scan has one frame for each view, and none to spare.
        frames = {
            name: field.read(rows).reshape(field.shape[0], -1).astype(float)
            for name, field in fields.items()
            if field is not None and (field.shape != self._data.shape or "rows" in field.axes)
        }
        chosen: dict[str, Any] = {"flats": request.drop_flats, "darks": request.drop_darks}
        for name, field in fields.items():
            stray = chosen[name]
            if stray is None and len(frames.get(name, ())) > 1:
                stray = self._strays(name, frames, rows, request.automatic)
            if stray is not None and len(stray):
                count = field.shape[0] if field else 0
                if field is None or max(stray) >= count or len(stray) == count:
                    raise InputError(
                        f"--drop-{name} must leave some of the {count} {name}, counted from 0"
                    )
                setattr(self, name, field.without(stray))

    def _strays(
        self, name: str, frames: dict[str, np.ndarray], rows: range, automatic: bool
    ) -> np.ndarray:
        """The frames to leave out, with a note of any that were found."""
        if name == "flats":
            dark = np.nanmedian(frames["darks"], 1).min() if "darks" in frames else 0.0
            stray, fault = stray_flats(frames[name], dark), "differ from the others"
        else:
            beam = frames["flats"] if "flats" in frames else self._data.read(rows, 8)
            stray, fault = stray_darks(frames[name], float(np.nanquantile(beam, 0.9))), "saw light"
        if len(stray):
            text = f"{len(stray)} of {len(frames[name])} {name} ({listed(stray)}) {fault}"
            if automatic:
                note = Note(f"{text}, and were left out (--drop-{name})", "mend")
            else:
                note = Note(f"{text} (--drop-{name} {listed(stray, None)})", "fields")
            self._source.notes.append(note)
        return stray if automatic else stray[:0]

    def _guess(self) -> str:
        row = self._data.shape[1] // 2
        return guess_values(self._data.read(range(row, row + 1))[:, 0], self._source.notes)

    def _find(self, option: str, where: str) -> Stack:
        """Frames from a dataset of the input, a file, a folder or a pattern."""
        source, data = self._source, self._data
        if where in source.arrays:
            array = source.arrays[where]
        elif (path := as_path(where)).is_file():
            other = open_source(path, {})
            source.files += other.files
            keyed = other.format in ("NXtomo", "NeXus") and getattr(other, option)
            if (array := keyed or other.data) is None:
                raise InputError(f"{path} holds no {option}: {other.obstacle}")
            if isinstance(array, Stack):
                if len(array.frames) < array.array.shape[0] and array.axes[0] == "views":
                    return array  # some of a NeXus file's frames
                array = array.array
        else:
            found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
            paths = [
                file for group in folders.numbered_groups(list(found)).values() for _, file in group
            ]
            if not paths:
                raise InputError(
                    f"{option} {where!r} is no dataset, file, or set of TIFF or FITS files"
                )
            array = folders.pages_of(paths)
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
