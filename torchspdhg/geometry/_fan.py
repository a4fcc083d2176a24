"""Fan beam, on a flat or a curved detector."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from torchspdhg.base.floats import Floats, Position
from torchspdhg.errors import InputError
from torchspdhg.geometry._base import Frames
from torchspdhg.geometry.rotating import RotatingLine, checked_distances, rotation_axes


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(RotatingLine):
    """A point source at `source_to_axis·(sin θ, −cos θ)` facing one row of bins.

    Args:
        angles: One for each view, in radians.
        detector_size: The number of bins.
        source_to_axis: In the unit of `pixel_size`.
        source_to_detector: Measured from the source, in the same unit.
        center: The 0-based bin on which the rotation axis lands; by default the middle, `(bins − 1) /
            2`.
        pixel_size: The pitch of the detector, in any unit of length. Images are in its inverse.
        curved: Whether the detector is an arc about the source, along which `pixel_size` is then
            measured.
    """

    orbit = "circle"
    angles: Floats
    detector_size: int
    _: KW_ONLY
    source_to_axis: float
    source_to_detector: float
    center: Position = None
    pixel_size: float = 1.0
    curved: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**checked_distances(self.source_to_axis, self.source_to_detector))
        if np.abs(self.fan_angles()).max() >= math.pi / 2:
            raise InputError("the curved detector reaches behind the source; check pixel_size")

    @property
    def divergent(self) -> bool:
        return True

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_axis

    @property
    def source_radius(self) -> float:
        return self.source_to_axis

    @property
    def detector_distance(self) -> float:
        return self.source_to_detector

    @property
    def detector_radius(self) -> float:
        return self.source_to_detector if self.curved else math.inf

    def central_slice(self) -> Self:
        return self

    def fan_angles(self) -> np.ndarray:
        ratio = self.bin_offsets() / self.source_to_detector
        return ratio if self.curved else np.arctan(ratio)

    def frames(self) -> Frames:
        across, onward, _ = rotation_axes(self.angles)
        source, radius = -self.source_to_axis * onward, self.source_to_detector
        flat = Frames(source, source + radius * onward, across, 0 * across, self.bin_offsets())
        if not self.curved:
            return flat
        fan = self.fan_angles()
        depth = radius * (np.cos(fan) - 1)
        return flat._replace(along=radius * np.sin(fan), normal=onward, depth=depth)
