"""What a reader finds in a file, before any projection is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np

from torchspdhg.arrays.devices import require_memory
from torchspdhg.base.checks import MAX_SIDE, MAX_VIEWS
from torchspdhg.base.floats import Floats
from torchspdhg.errors import InputError

STANDARD_AXES = ("views", "rows", "bins")

Sliceable: TypeAlias = Annotated[Any, "has shape and dtype, and takes a tuple of slices"]


class Stack:
    """Frames in any array that can be sliced, read as `(views, rows, bins)`.

    Args:
        array: Anything with a shape and a dtype that can be sliced.
        axes: The order of its axes.
        frames: Picks some of its views, such as the flats of an NXtomo file.
        flipped: Those of "rows" and "bins" that are stored backwards.
    """

    def __init__(
        self,
        array: Sliceable,
        axes: tuple[str, ...] = STANDARD_AXES,
        frames: np.ndarray | None = None,
        flipped: tuple[str, ...] = (),
    ) -> None:
        if np.dtype(array.dtype).kind not in "iuf":
            raise InputError(f"the array holds {array.dtype}, not real numbers")
        if len(axes) != len(array.shape):
            raise InputError(
                f"an array of shape {tuple(array.shape)} does not have the axes {','.join(axes)} (--axes)"
            )
        sizes = dict(zip(axes, array.shape, strict=True))
        views, rows, bins = (sizes.get(axis, 1) for axis in STANDARD_AXES)
        if not (0 < views <= MAX_VIEWS and 0 < rows <= MAX_SIDE and 0 < bins <= MAX_SIDE):
            raise InputError(
                f"an array of shape {tuple(array.shape)} is empty, or exceeds the limits of "
                f"{MAX_VIEWS} views and {MAX_SIDE} rows and bins"
            )
        self.array, self.axes, self.flipped = array, axes, flipped
        self.frames = np.arange(views) if frames is None else frames
        self.shape = len(self.frames), rows, bins

    def turned(self) -> "Stack":
        """The same frames with rows and bins exchanged."""
        other = {"rows": "bins", "bins": "rows", "views": "views"}
        return Stack(
            self.array,
            tuple(other[axis] for axis in self.axes),
            self.frames,
            tuple(other[axis] for axis in self.flipped),
        )

    def without(self, frames: Sequence[int]) -> "Stack":
        """The others of its frames."""
        return Stack(
            self.array, self.axes, np.delete(self.frames, np.array(frames, int)), self.flipped
        )

    def read(self, rows: range, view_step: int = 1) -> np.ndarray:
        """Some rows of every `view_step`-th frame, as float32."""
        frames = self.frames[::view_step]
        shape = len(frames), len(rows), self.shape[2]
        require_memory(
            16 * int(np.prod(shape, dtype=object)),
            f"reading {shape[1]} rows",
            "read fewer with --rows, or use the batch command",
        )
        out = np.empty(shape, np.float32)
        order = [self.axes.index(axis) for axis in STANDARD_AXES if axis in self.axes]
        if "rows" in self.flipped:
            rows = range(self.shape[1] - rows.stop, self.shape[1] - rows.start)
        runs = np.split(np.arange(len(frames)), np.flatnonzero(np.diff(frames) != view_step) + 1)
        for run in runs:
            views = slice(int(frames[run[0]]), int(frames[run[-1]]) + 1, view_step)
            chosen = {"views": views, "rows": slice(rows.start, rows.stop), "bins": slice(None)}
            part = np.asarray(self.array[tuple(chosen[axis] for axis in self.axes)])
            with np.errstate(over="ignore", invalid="ignore"):
                out[run[0] : run[-1] + 1] = part.transpose(order).reshape(-1, *shape[1:])
        return np.flip(out, tuple(map(STANDARD_AXES.index, self.flipped)))


@dataclass
class Source:
    """A reader's findings.

    Args:
        format: The format's name, for people.
        data: A `Stack`, or a bare array whose axes are still to be told; `None` if there is an
            `obstacle`.
        flats: The flat fields, likewise.
        darks: The dark fields, likewise.
        angles: The views' angles, if the file has them.
        positions: The views' numbers, if some are missing.
        defaults: Loading options that the file itself supplies.
        notes: What was guessed or done, each a text or a `Note`.
        files: Every file that was read.
        arrays: What `--flats` and `--darks` may name inside the file.
        white_level: The counts with no object, in images that are already corrected.
        usual_angles: The range to guess if the file has no angles and the data cannot tell.
        placement: Further arguments of a `ConeBeam`.
        shifts: Each view's recorded place across and along the axis.
        aspect: A pixel's height over its width.
        obstacle: Why the scan cannot be read, such as missing images.
        shape: `(views, rows, bins)` as far as known, if there are no data.
    """

    format: str
    data: Sliceable
    flats: Stack | None = None
    darks: Stack | None = None
    angles: Floats = None
    positions: np.ndarray | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    arrays: Mapping[str, Sliceable] = field(default_factory=dict)
    white_level: float | None = None
    usual_angles: str | None = None
    placement: dict[str, float] = field(default_factory=dict)
    shifts: np.ndarray | None = None
    aspect: float = 1.0
    obstacle: str | None = None
    shape: tuple[int | None, ...] = (None, None, None)
