"""Parallel beam with a tilted rotation axis."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from torchspdhg.base.checks import finite
from torchspdhg.base.floats import Floats, Position
from torchspdhg.errors import InputError
from torchspdhg.geometry._base import Frames
from torchspdhg.geometry.rotating import RotatingPanel, rotation_axes


@dataclass(frozen=True, eq=False, repr=False)
class Laminography(RotatingPanel):
    """Parallel rays that climb by `tilt` radians out of the plane of rotation; 0 is plain CT.

    The middle of the volume lands on `(center_row, center)` of a panel of `(rows, bins)`.

    Args:
        angles: One for each view, in radians.
        detector_shape: `(rows, bins)`.
        tilt: The rays' climb, in radians, between −π/2 and π/2.
        center: The 0-based bin on which the rotation axis lands; by default the middle, `(bins − 1) /
            2`.
        center_row: The 0-based row of the central ray; by default the middle.
        pixel_size: The pitch of the detector, in any unit of length. Images are in its inverse.
    """

    orbit = "circle"
    angles: Floats
    detector_shape: tuple[int, ...]
    _: KW_ONLY
    tilt: float
    center: Position = None
    center_row: Position = None
    pixel_size: float = 1.0

    def __post_init__(self) -> None:
        self._set(tilt=finite("tilt", self.tilt))
        if abs(self.tilt) >= math.pi / 2:
            raise InputError(f"tilt={self.tilt:g} must be in radians, between −π/2 and π/2")
        self._check_panel()

    def obliquity(self) -> np.ndarray:
        return np.cos(self.fan_angles() + self.tilt)

    def frames(self) -> Frames:
        across, onward, up = rotation_axes(self.angles)
        cos, sin = math.cos(self.tilt), math.sin(self.tilt)
        v = self.pixel_size * (cos * up - sin * onward)
        return Frames(cos * onward + sin * up, -self.center_row * v, across, v, self.bin_offsets())
