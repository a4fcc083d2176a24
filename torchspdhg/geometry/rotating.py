"""What geometries that turn about the z axis have in common."""

import math
from typing import Any, Self

import numpy as np

from torchspdhg.base.checks import MAX_SIDE, MAX_VIEWS, finite, positive, shape_of, whole
from torchspdhg.base.floats import Floats, Position, frozen_floats
from torchspdhg.errors import InputError
from torchspdhg.geometry._base import Geometry, binned_count, binned_index

_LONGEST_SPAN = 8 * math.pi  # a scan of more than four turns is far rarer than angles in degrees


class Rotating(Geometry):
    """A geometry given by angles, with the rotation axis on the bin `center`."""

    _per_view = "angles"
    angles: Floats
    center: Position
    pixel_size: float

    @property
    def magnification(self) -> float:
        """How much larger an object on the axis appears on the detector."""
        return 1.0

    @property
    def divergent(self) -> bool:
        return False

    @property
    def voxel_size(self) -> float:
        return self.pixel_size / self.magnification

    @property
    def arc(self) -> float:
        """The part of the circle that the views cover, in radians, counting one step per view."""
        turn = np.unique(np.round(np.mod(self.angles, 2 * math.pi), 9))
        if len(turn) < 2:
            return 0.0
        gaps = np.sort(np.diff(turn, append=turn[0] + 2 * math.pi))
        if len(gaps) > 2 and gaps[-1] <= 2.5 * gaps[-2]:
            return 2 * math.pi
        return float(2 * math.pi - gaps[-1] + np.median(gaps[:-1]))

    @property
    def full_turn(self) -> bool:
        """Whether the views go all the way round."""
        return self.arc > 1.97 * math.pi

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The default grid: the detector's width, or all that an offset axis sweeps in 360°."""
        bins = self.shape[-1]
        swept = 2 * math.ceil(min(max(self.center, bins - 1 - self.center), bins) + 0.5)
        side = swept if self.full_turn and swept > 1.2 * bins else bins
        return (*self.shape[1:-1], side, side)

    def bin_offsets(self) -> np.ndarray:
        """Each bin's distance from `center`, in the unit of `pixel_size`."""
        return (np.arange(self.shape[-1]) - self.center) * self.pixel_size

    def _check_rotation(self, bins: int, any_span: bool = False) -> None:
        angles = frozen_floats("angles", self.angles)
        if angles.ndim != 1 or not 1 <= len(angles) <= MAX_VIEWS:
            raise InputError(f"angles must list 1 to {MAX_VIEWS} views, not shape {angles.shape}")
        if not any_span and np.ptp(angles) > _LONGEST_SPAN:
            raise InputError(
                f"angles run from {angles.min():g} to {angles.max():g}, which looks like degrees; "
                "pass radians (numpy.deg2rad), modulo 2π if the scan really makes many turns"
            )
        center = (bins - 1) / 2 if self.center is None else finite("center", self.center)
        if abs(center) > 16 * MAX_SIDE:
            raise InputError(f"center={center:g} is far from a detector of {bins} bins")
        self._set(angles=angles, center=center, pixel_size=positive("pixel_size", self.pixel_size))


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
