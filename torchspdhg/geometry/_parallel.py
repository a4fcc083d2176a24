"""Parallel beam."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchspdhg.geometry._base import Frames
from torchspdhg.geometry.rotating import RotatingLine


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(RotatingLine):
    """Parallel rays: `(x, y)` lands on bin `center + (x cos θ + y sin θ) / pixel_size`.

    `angles` are in radians. `center` is the 0-based bin of the rotation axis, by default the
    middle of the detector.
    """

    angles: Any
    detector_size: int
    center: Any = None
    pixel_size: float = 1.0

    def frames(self) -> Frames:
        across, onward, _ = self._axes()
        origin = np.zeros_like(across)
        return Frames(onward, origin, across, origin, self.bin_offsets())
