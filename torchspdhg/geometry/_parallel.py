"""Parallel beam."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torchspdhg.base.floats import Floats, Position
from torchspdhg.geometry._base import Frames
from torchspdhg.geometry.rotating import RotatingLine, rotation_axes


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(RotatingLine):
    """Parallel rays: `(x, y)` lands on bin `center + (x cos θ + y sin θ) / pixel_size`.

    Args:
        angles: One for each view, in radians.
        detector_size: The number of bins.
        center: The 0-based bin on which the rotation axis lands; by default the middle, `(bins − 1) /
            2`.
        pixel_size: The pitch of the detector, in any unit of length. Images are in its inverse.

    Example:
        >>> tsp.ParallelBeam(np.deg2rad(np.arange(180)), detector_size=640, center=296.0).shape
        (180, 640)
    """

    orbit = "circle"
    angles: Floats
    detector_size: int
    center: Position = None
    pixel_size: float = 1.0

    def central_slice(self) -> Self:
        return self

    def frames(self) -> Frames:
        across, onward, _ = rotation_axes(self.angles)
        origin = np.zeros_like(across)
        return Frames(onward, origin, across, origin, self.bin_offsets())
