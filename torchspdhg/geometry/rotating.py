"""The detectors and distances of geometries that turn about the z axis."""

from typing import Any, Self

import numpy as np

from torchspdhg.base.checks import MAX_SIDE, finite, positive, shape_of, whole
from torchspdhg.base.floats import Position
from torchspdhg.errors import InputError
from torchspdhg.geometry._base import Rotating as Rotating
from torchspdhg.geometry._base import binned_count, binned_index


class RotatingLine(Rotating):
    """A rotating geometry with one row of bins."""

    detector_size: int

    def __post_init__(self) -> None:
        self._set(detector_size=whole("detector_size", self.detector_size, most=MAX_SIDE))
        self._check_rotation(self.detector_size)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.angles), self.detector_size

    def resampled(self, bins: range, rows: range | None = None) -> Self:
        return self.replace(
            detector_size=binned_count(bins),
            center=binned_index(self.center, bins),
            pixel_size=self.pixel_size * bins.step,
        )


class RotatingPanel(Rotating):
    """A rotating geometry with an area detector of square pixels."""

    detector_shape: tuple[int, ...]
    center_row: Position

    def _check_panel(self, any_span: bool = False) -> None:
        rows, bins = shape_of("detector_shape", self.detector_shape, (2,))
        row = (rows - 1) / 2 if self.center_row is None else finite("center_row", self.center_row)
        self._set(detector_shape=(rows, bins), center_row=row)
        self._check_rotation(bins, any_span)

    def central_row(self, default: float) -> float:
        return self.center_row

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.angles), *self.detector_shape

    def resampled(self, bins: range, rows: range | None = None) -> Self:
        rows = range(0, self.shape[1], bins.step) if rows is None else rows
        if rows.step != bins.step:
            raise InputError("rows and bins must be binned alike, since pixels are square")
        return self.replace(
            detector_shape=(binned_count(rows), binned_count(bins)),
            center=binned_index(self.center, bins),
            center_row=binned_index(self.center_row, rows),
            pixel_size=self.pixel_size * bins.step,
        )


def checked_distances(source_to_axis: Any, source_to_detector: Any) -> dict[str, float]:
    """The two distances of a divergent beam."""
    axis = positive("source_to_axis", source_to_axis)
    detector = positive("source_to_detector", source_to_detector)
    if detector < axis:
        raise InputError(
            f"source_to_detector={detector:g} is less than source_to_axis={axis:g}; "
            "measure both from the source"
        )
    return {"source_to_axis": axis, "source_to_detector": detector}


def rotation_axes(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors per view: along the bins, from source to detector, and along the axis."""
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros(len(angles))
    across, onward = np.stack([cos, sin, zero], 1), np.stack([-sin, cos, zero], 1)
    return across, onward, np.stack([zero, zero, zero + 1], 1)


def harmonic_waves(angles: np.ndarray, highest: int = 1) -> np.ndarray:
    """A column of ones, and then the sine and the cosine of each multiple of the angles."""
    orders = np.arange(1, 2 * highest + 2)
    return np.cos(np.outer(angles, orders // 2) - np.pi / 2 * (1 - orders % 2))
