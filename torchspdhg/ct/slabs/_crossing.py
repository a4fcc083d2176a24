"""The rays that cross a slab."""

import itertools

import numpy as np
from torch import Tensor

from torchspdhg.geometry import Geometry, VectorGeometry
from torchspdhg.operators import Radon
from torchspdhg.storage import Slab


class Crossing:
    """The part of a geometry's projection that one slab gives. A slice geometry's rows are slices."""

    def __init__(self, geometry: Geometry, slab: Slab, voxel_size: float, backend: str) -> None:
        shape = (len(slab.slices), *slab.grid[1:])
        self._views, self._rows = slice(None), slice(slab.slices.start, slab.slices.stop)
        self._A: Radon | None = None
        if geometry.ndim == 3:
            height = ((slab.slices.start + slab.slices.stop) - slab.grid[0]) / 2 * voxel_size
            vectors = _vectors(geometry, height)
            low, high = _shadow(vectors, geometry, (np.array(shape[::-1]) + 1) * voxel_size / 2)
            if not len(seen := np.flatnonzero(low < high)):
                return
            self._views = slice(int(seen[0]), int(seen[-1]) + 1)
            self._rows = slice(int(low[seen].min()), int(high[seen].max()))
            beam = "divergent" if geometry.divergent else "parallel"
            geometry = VectorGeometry(vectors[self._views], geometry.shape[1:], beam).resampled(
                range(geometry.shape[-1]), range(self._rows.start, self._rows.stop)
            )
        self._A = Radon(geometry, shape, voxel_size, backend=backend)

    def add_projection(self, slices: Tensor, total: Tensor) -> None:
        """Add to the `(views, rows, bins)` of the whole geometry."""
        if self._A is not None:
            total[self._views, self._rows] += self._A.forward(slices[None])[0]

    def backproject(self, values: Tensor, out: Tensor) -> Tensor:
        """The transpose, into the slab's contiguous slices."""
        if self._A is None:
            return out.zero_()
        self._A.transpose_into(values[None, self._views, self._rows].contiguous(), out[None])
        return out


def _vectors(geometry: Geometry, height: float) -> np.ndarray:
    """A flat panel's vectors, as seen from a grid centred at this height."""
    frames, rise = geometry.frames(), np.array([0.0, 0.0, height])
    middle = (
        frames.detector + frames.along.mean() * frames.u + (geometry.shape[1] - 1) / 2 * frames.v
    )
    pitch = np.ptp(frames.along) / (len(frames.along) - 1) if len(frames.along) > 1 else 1.0
    return np.hstack(
        [frames.beam - rise * geometry.divergent, middle - rise, pitch * frames.u, frames.v]
    )


def _shadow(
    vectors: np.ndarray, geometry: Geometry, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each view, the first row that a box about the origin can touch, and the one beyond the last."""
    beam, middle, u, v = np.split(vectors, 4, axis=1)
    corners, rows = np.array(list(itertools.product((-1, 1), repeat=3))) * reach, geometry.shape[1]
    origin, ray = (beam, middle - beam) if geometry.divergent else (middle, beam)
    offsets = corners.T - origin[:, :, None]
    _, row, depth = np.linalg.solve(np.stack([u, v, ray], 2), offsets).transpose(1, 0, 2)
    behind = geometry.divergent & (depth <= 0).any(1)
    row = (row / depth.clip(1e-9) if geometry.divergent else row) + (rows - 1) / 2
    low, high = np.floor(row.min(1)).clip(0, rows), (np.ceil(row.max(1)) + 1).clip(0, rows)
    return np.where(behind, 0, low), np.where(behind, rows, high)
