"""Circular and helical cone beam."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from torchspdhg.base.checks import finite
from torchspdhg.base.floats import Floats, Position
from torchspdhg.geometry._base import Frames
from torchspdhg.geometry._fan import FanBeam
from torchspdhg.geometry.rotating import RotatingPanel, checked_distances, rotation_axes


@dataclass(frozen=True, eq=False, repr=False)
class ConeBeam(RotatingPanel):
    """A point source and a flat panel, on a circle or a helix. Rows and slices both rise with z.

    The ray that meets the axis at a right angle lands on `(center_row, center)`, about which the panel turns.

    Args:
        angles: One for each view, in radians.
        detector_shape: `(rows, bins)`.
        source_to_axis: In the unit of `pixel_size`.
        source_to_detector: Measured from the source, in the same unit.
        center: The 0-based bin on which the rotation axis lands; by default the middle, `(bins − 1) /
            2`.
        center_row: The 0-based row of the central ray; by default the middle.
        pixel_size: The pitch of the detector, in any unit of length. Images are in its inverse.
        pitch: How far the source rises in a turn, in the unit of `pixel_size`.
        source_height: The source's height above the middle of the volume at the angle 0.
        tilt: The panel's turn in its own plane, bins towards +z, in radians.
        slant: Its turn about the vertical, high bins away from the source, in radians.
        lean: Its turn about the horizontal, high rows away from the source, in radians.

    Example:
        >>> angles = np.deg2rad(np.arange(360))
        >>> cone = tsp.ConeBeam(angles, (400, 500), source_to_axis=50, source_to_detector=200, pixel_size=0.1)
        >>> cone.image_shape, cone.voxel_size
        ((400, 500, 500), 0.025)
    """

    angles: Floats
    detector_shape: tuple[int, ...]
    _: KW_ONLY
    source_to_axis: float
    source_to_detector: float
    center: Position = None
    center_row: Position = None
    pixel_size: float = 1.0
    pitch: float = 0.0
    source_height: float = 0.0
    tilt: float = 0.0
    slant: float = 0.0
    lean: float = 0.0

    def __post_init__(self) -> None:
        names = ("pitch", "source_height", "tilt", "slant", "lean")
        self._set(**{name: finite(name, getattr(self, name)) for name in names})
        self._set(**checked_distances(self.source_to_axis, self.source_to_detector))
        self._check_panel(any_span=self.pitch != 0)

    @property
    def orbit(self) -> str:  # type: ignore[override]
        """ "helix" if there is a pitch, and otherwise "circle"."""
        return "helix" if self.pitch else "circle"

    @property
    def divergent(self) -> bool:
        return True

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_axis

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The default grid: every height that the panel sees on the axis."""
        rows, *plane = super().image_shape
        edges = np.array([-0.5, rows - 0.5]) - self.center_row
        reach = np.abs(self._heights()[:, None] / self.voxel_size + edges).max()
        return (round(2 * reach), *plane)

    @property
    def is_cone(self) -> bool:
        return True

    @property
    def source_radius(self) -> float:
        return self.source_to_axis

    @property
    def detector_distance(self) -> float:
        return self.source_to_detector

    def axis_bin_in(self, row: float) -> float:
        return self.center + math.tan(self.tilt) * (row - self.center_row)

    def fan_angles(self) -> np.ndarray:
        return self.central_fan().fan_angles()

    def obliquity(self) -> np.ndarray:
        heights = (np.arange(self.shape[1]) - self.center_row)[:, None] * self.pixel_size
        climb = heights / self.source_to_detector
        return 1 / np.sqrt(1 + np.tan(self.fan_angles()) ** 2 + climb**2)

    def centered_on_rows(self) -> Self:
        shift = ((self.shape[1] - 1) / 2 - self.center_row) * self.voxel_size
        return self.replace(source_height=-shift)

    def central_slice(self) -> FanBeam:
        return self.central_fan()

    def central_fan(self) -> FanBeam:
        """The fan beam that the row `center_row` measures."""
        return FanBeam(
            np.mod(self.angles, 2 * math.pi),
            self.shape[-1],
            source_to_axis=self.source_to_axis,
            source_to_detector=self.source_to_detector,
            center=self.center,
            pixel_size=self.pixel_size,
        )

    def _heights(self) -> np.ndarray:
        return self.source_height + self.pitch * self.angles / (2 * math.pi)

    def frames(self) -> Frames:
        u, onward, v = rotation_axes(self.angles)
        source = -self.source_to_axis * onward + self._heights()[:, None] * v
        u, normal = _turn(u, onward, self.slant)
        v, normal = _turn(v, normal, self.lean)
        u, v = _turn(u, v, self.tilt)
        v = self.pixel_size * v
        first_row = source + self.source_to_detector * onward - self.center_row * v
        return Frames(source, first_row, u, v, self.bin_offsets())


def _turn(first: np.ndarray, second: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Rotate two perpendicular vectors in their plane, the first towards the second."""
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * first + sin * second, cos * second - sin * first
