"""Any flat-detector geometry, view by view."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torchspdhg.base.checks import MAX_VIEWS, named, shape_of
from torchspdhg.base.floats import Floats, frozen_floats
from torchspdhg.errors import InputError
from torchspdhg.geometry._base import Frames, Geometry, binned_count


@dataclass(frozen=True, eq=False, repr=False)
class VectorGeometry(Geometry):
    """One row of vectors for each view: ray direction or source, detector middle, u and, in 3D, v.

    Args:
        vectors: `(views, 6)` or `(views, 12)`, in any unit of length. `u` and `v` step one bin and one
            row.
        detector_shape: `(bins,)` or `(rows, bins)`.
        beam: "parallel" or "divergent".
    """

    _per_view = "vectors"
    vectors: Floats
    detector_shape: tuple[int, ...]
    beam: str

    def __post_init__(self) -> None:
        named("beam", self.beam, {"parallel": None, "divergent": None})
        detector_shape = shape_of("detector_shape", self.detector_shape, (1, 2))
        vectors = frozen_floats("vectors", self.vectors)
        width = 6 * len(detector_shape)
        if vectors.ndim != 2 or vectors.shape[1] != width or not 1 <= len(vectors) <= MAX_VIEWS:
            raise InputError(f"vectors must have shape (views, {width}), not {vectors.shape}")
        self._set(vectors=vectors, detector_shape=detector_shape)
        beam, middle, u, *v = self._parts()
        ray = middle - beam if self.divergent else beam
        volume = np.linalg.det(np.stack([ray, u, *v], 1))
        if not volume.all():
            view = int(np.argmin(np.abs(volume)))
            raise InputError(f"vectors of view {view}: the rays do not cross the detector")

    def _parts(self) -> list[np.ndarray]:
        return np.split(self.vectors, self.ndim + 1, axis=1)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.vectors), *self.detector_shape

    @property
    def divergent(self) -> bool:
        return self.beam == "divergent"

    @property
    def voxel_size(self) -> float:
        beam, middle, u, *_ = self._parts()
        size = np.linalg.norm(u, axis=1)
        if self.divergent:
            size = size * np.linalg.norm(beam, axis=1) / np.linalg.norm(middle - beam, axis=1)
        return float(np.median(size))

    def frames(self) -> Frames:
        beam, middle, u, *rest = (np.pad(p, ((0, 0), (0, 3 - self.ndim))) for p in self._parts())
        v, bins = rest[0] if rest else 0 * u, self.shape[-1]
        first_row = middle - (self.shape[1] - 1) / 2 * v
        return Frames(beam, first_row, u, v, np.arange(bins) - (bins - 1) / 2)

    def resampled(self, bins: range, rows: range | None = None) -> Self:
        beam, middle, *steps = self._parts()
        ranges = [bins, range(self.shape[1]) if rows is None else rows][: len(steps)]
        for step, kept, size in zip(steps, ranges, self.detector_shape[::-1], strict=True):
            middle = middle + (kept.start + (binned_count(kept) * kept.step - size) / 2) * step
        steps = [step * kept.step for step, kept in zip(steps, ranges, strict=True)]
        detector_shape = tuple(binned_count(kept) for kept in ranges[::-1])
        return self.replace(
            vectors=np.hstack([beam, middle, *steps]), detector_shape=detector_shape
        )
