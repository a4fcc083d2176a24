"""SerialEM's `.mdoc`, which describes each section of a tilt series and the direction of its axis."""

import itertools
import logging
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from torchspdhg.base.files import read_text
from torchspdhg.errors import InputError

_PAIRS, _APART = 6, 20.0  # pairs of views that are compared, and the degrees within each
_MOST_CROP, _MOST_SIDE = 1024, 256  # pixels that are read of a side, and left of it after binning


class Mdoc(NamedTuple):
    """Degrees by section, Å per pixel, `(rows, bins)`, and the tilt axis's degrees from the vertical."""

    angles: list[float]
    pixel_size: float | None
    size: tuple[int | None, int | None]
    axis: float


def read_mdoc(path: Path) -> Mdoc:
    """Sections come in the order of their `ZValue`, which is that of the image file."""
    from mdocfile.data_models import Mdoc as Parsed

    logging.getLogger("mdocfile").setLevel(logging.ERROR)
    content = re.sub(
        r"(?m)^(\s*(?:TiltAngle|PixelSpacing)\s*=\s*[-+]?[0-9]*),", r"\1.", read_text(path)
    )
    lines = [
        line
        for line in content.replace("\u2212", "-").replace("\xa0", " ").split("\n")
        if "=" in line
    ]
    try:
        parsed = Parsed.from_lines(
            [re.sub(r"^\s*\[\s*zvalue\s*=\s*", "[ZValue = ", line, flags=re.I) for line in lines]
        )
    except Exception as error:
        raise InputError(
            f"{path} is not a readable mdoc file: {' '.join(str(error).split())[:200]}"
        ) from None
    angles = {section.ZValue: section.TiltAngle for section in parsed.section_data}
    # A heading that is damaged would hand its angle to the section before.
    stated = sum(bool(re.match(r"(?i)\s*TiltAngle\s*=", line)) for line in lines)
    if not angles or set(angles) != set(range(stated)) or None in angles.values():
        raise InputError(f"{path} must have one TiltAngle in each [ZValue = n], counted from 0")
    axis = re.search(r"(?i)tilt ?axis ?angle\s*=\s*([-+]?[0-9]+(?:\.[0-9]+)?)", content)
    bins, rows = parsed.global_data.ImageSize or (None, None)
    return Mdoc(
        [angles[z] for z in range(stated)],
        parsed.global_data.PixelSpacing,
        (rows, bins),
        float(axis[1]) if axis else 0.0,
    )


def axis_in_frames(axis: float, frames: np.ndarray, degrees: list[float]) -> float:
    """The stated tilt `axis`, or its negative if the `(views, y, x)` frames clearly have that one.

    Programs differ in whether they store the top row first, which negates the angle. Tilting moves
    nothing along the axis, so about the true one all views have the same sums across it.
    """
    if len(frames) != len(degrees) or len(frames) < 2 or min(frames.shape[1:]) < 16:
        return axis
    angles, order = np.array(degrees), np.argsort(degrees)
    firsts = order[np.linspace(0, 0.8 * (len(order) - 1), _PAIRS).astype(int)]
    seconds = np.abs(angles - angles[firsts, None] - _APART).argmin(1)
    pairs = [(_detail(frames[i]), _detail(frames[j])) for i, j in zip(firsts, seconds, strict=True)]
    stated, negated = (
        np.mean([_mismatch(*pair, angle) for pair in pairs]) for angle in (axis, -axis)
    )
    return -axis if negated < 0.7 * stated else axis


def _detail(frame: np.ndarray) -> np.ndarray:
    """The middle of a frame, binned, without its shading, and fading towards its edges."""
    factor = math.ceil(min(*frame.shape, _MOST_CROP) / _MOST_SIDE)
    height, width = (min(side, _MOST_CROP) // factor * factor for side in frame.shape)
    top, left = (frame.shape[0] - height) // 2, (frame.shape[1] - width) // 2
    middle = np.nan_to_num(
        frame[top : top + height, left : left + width].astype(float), posinf=0, neginf=0
    )
    small = middle.reshape(height // factor, factor, -1, factor).mean((1, 3))
    small = scipy.ndimage.gaussian_filter(small, 1.0) - scipy.ndimage.gaussian_filter(small, 3.0)
    rows, columns = (np.sin(np.linspace(0, np.pi, side)) for side in small.shape)
    return small * np.outer(rows, columns).clip(max=0.3)


def _mismatch(first: np.ndarray, second: np.ndarray, axis: float) -> float:
    """One less the correlation of two views' sums across an axis, at their best shift along it."""
    y, x = np.indices(first.shape)
    along = (y * math.cos(math.radians(axis)) - x * math.sin(math.radians(axis))).ravel()
    below, share = np.divmod(along - along.min(), 1)
    places = np.concatenate([below, below + 1]).astype(int)
    one, other = (
        np.bincount(places, np.concatenate([view.ravel() * (1 - share), view.ravel() * share]))
        for view in (first, second)
    )
    size = np.linalg.norm(one) * np.linalg.norm(other)
    return 1 - float(np.correlate(one, other, "full").max() / size) if size else 1.0


class UprightFrames:
    """Frames `(views, y, x)` that read as if turned about their middle, until the tilt axis is along y.

    `axis` is in degrees anticlockwise from y, with the first row at the bottom. If it is nearer to x,
    the sides are exchanged. The corners that come into view repeat the nearest edge.
    """

    dtype = np.dtype(np.float32)

    def __init__(self, frames: np.ndarray, axis: float) -> None:
        self._frames, self._turn = frames, math.radians(axis)
        views, *sides = frames.shape
        self.shape = views, *(sides[::-1] if abs(math.tan(self._turn)) > 1 else sides)

    def __getitem__(self, chosen: tuple[slice, slice, slice]) -> np.ndarray:
        frames, cos, sin = self._frames[chosen[0]], math.cos(self._turn), math.sin(self._turn)
        rows, bins = (
            np.arange(side)[part] - (side - 1) / 2
            for side, part in zip(self.shape[1:], chosen[1:], strict=True)
        )
        taps = (
            _cubic_taps(cos * rows[:, None] + sin * bins, frames.shape[1]),
            _cubic_taps(cos * bins - sin * rows[:, None], frames.shape[2]),
        )
        out = np.zeros((len(frames), len(rows), len(bins)), np.float32)
        for frame, target in zip(frames, out, strict=True):
            for (y, y_weight), (x, x_weight) in itertools.product(*taps):
                target += y_weight * x_weight * frame[y, x]
        return out


def _cubic_taps(offsets: np.ndarray, side: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The four indices and weights of Catmull-Rom interpolation, at offsets from a side's middle."""
    below, share = np.divmod((offsets + (side - 1) / 2).clip(0, side - 1), 1)
    t = share.astype(np.float32)
    weights = (
        -t * (1 - t) ** 2 / 2,
        1 - t**2 * (5 - 3 * t) / 2,
        t * (1 + t * (4 - 3 * t)) / 2,
        -(t**2) * (1 - t) / 2,
    )
    return [
        ((below + step).clip(0, side - 1).astype(np.int32), weight)
        for step, weight in enumerate(weights, -1)
    ]
