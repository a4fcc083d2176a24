"""Parallel beam."""

from dataclasses import dataclass

import numpy as np

from torchspdhg.base.floats import Floats, Position
from torchspdhg.geometry._base import Frames
from torchspdhg.geometry.rotating import RotatingLine, rotation_axes


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(RotatingLine):
    """Parallel rays: `(x, y)` lands on bin `center + (x cos θ + y sin θ) / pixel_size`.

    `angles` are in radians. `center` is the 0-based bin of the rotation axis, by default the
    middle of the detector.
    """

    orbit = "circle"
    angles: Floats
    detector_size: int
    center: Position = None
    pixel_size: float = 1.0

    def frames(self) -> Frames:
        across, onward, _ = rotation_axes(self.angles)
        origin = np.zeros_like(across)
        return Frames(onward, origin, across, origin, self.bin_offsets())
