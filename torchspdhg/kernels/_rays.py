"""A geometry in the index coordinates of a grid: the one description that every kernel reads."""

import math
from functools import cached_property

import numpy as np

from torchspdhg.geometry import Geometry, ParallelBeam

# Rays at exactly 45° step along the earlier of (row, column, slice) in every back end, however
# it rounds.
TIE = 1 + 1e-5


class Rays:
    """The rays of `geometry` through a grid of `shape`, whose axes are (slice, row, column)."""

    def __init__(self, geometry: Geometry, shape: tuple[int, ...], voxel_size: float) -> None:
        self.geometry, self.shape, self.voxel_size = geometry, shape, voxel_size
        self.volume = (1, *shape)[-3:]
        self.views, self.bins = geometry.shape[0], geometry.shape[-1]
        self.rows = geometry.shape[1] if geometry.ndim == 3 else 1
        self.parallel = type(geometry) is ParallelBeam  # a subclass may move its rays
        self.samples = math.prod(geometry.shape) * max(shape)

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """`(views, 2, 4, 3)` coefficients and `(2, bins)` detector coordinates `(along, depth)`.

        A ray's point (index 0) and direction (index 1) are each the sum of four vectors, weighted
        by `(1, along, depth, row)`.
        """
        frames, scale = self.geometry.frames(), self.voxel_size
        zero = np.zeros_like(frames.u)
        normal = zero if frames.normal is None else frames.normal
        depth = 0 * frames.along if frames.depth is None else frames.depth
        # Detector coordinates of order 1 keep float32 back ends clear of the unit of length.
        reach = float(np.abs(frames.along).max()) or 1.0
        pixel = np.stack([frames.detector, frames.u * reach, normal * reach, frames.v], 1) / scale
        fixed = np.stack([frames.beam, zero, zero, zero], 1)
        if self.geometry.divergent:
            point, direction = fixed / scale, pixel - fixed / scale
        else:
            point, direction = pixel, fixed
        table = np.stack([point, direction], 1)[..., ::-1] * np.array([1.0, -1.0, 1.0])
        table[:, 0, 0] += (np.array(self.volume) - 1) / 2
        return np.ascontiguousarray(table), np.stack([frames.along, depth]) / reach

    @cached_property
    def hats(self) -> np.ndarray:
        """Parallel beam seen from the pixels: `(views, 6)`.

        Pixel `(row, column)` lands on bin `origin + row·down + column·right` and touches the bins
        around it under a hat. Columns: origin, down, right, half-width, peak, and whether rays
        step from row to row.
        """
        geometry = self.geometry
        assert isinstance(geometry, ParallelBeam)
        cos, sin = np.cos(geometry.angles), np.sin(geometry.angles)
        ratio = self.voxel_size / geometry.pixel_size
        down, right = -sin * ratio, cos * ratio
        height, width = self.shape
        origin = geometry.center - down * (height - 1) / 2 - right * (width - 1) / 2
        by_rows = np.abs(cos) * TIE >= np.abs(sin)
        major = np.abs(np.where(by_rows, cos, sin))
        return np.stack([origin, down, right, major * ratio, self.voxel_size / major, by_rows], 1)
