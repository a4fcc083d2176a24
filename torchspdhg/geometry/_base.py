"""The interface of every geometry, and that of those which are given by angles."""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from torchspdhg.base.checks import MAX_SIDE, MAX_VIEWS, finite, positive
from torchspdhg.base.claims import Claimant
from torchspdhg.base.floats import Floats, Position, frozen_floats
from torchspdhg.errors import InputError

_LONGEST_SPAN = 8 * math.pi  # a scan of more than four turns is far rarer than angles in degrees


class Frames(NamedTuple):
    """Source and detector of each view, as `(views, 3)` arrays of `(x, y, z)`.

    The pixel in column `b` and row `r` lies at `detector + along[b]·u + depth[b]·normal + r·v`.
    """

    beam: np.ndarray  # the source's position if divergent, else the rays' direction
    detector: np.ndarray
    u: np.ndarray
    v: np.ndarray
    along: np.ndarray
    normal: np.ndarray | None = None  # only a curved detector has these two
    depth: np.ndarray | None = None


class Geometry(Claimant, ABC, claims=("orbit",), harmless=("resampled", "image_shape")):
    """Base of the geometries. They are immutable, and indexing one selects views.

    `orbit` is "circle" or "helix" if the attributes alone tell where the rays run, as FBP needs. A
    subclass that overrides a method loses that claim.

    Code that treats geometries differently asks them (`axis_bin`, `central_slice`, `is_cone` and so
    on) and does not test their class. This base gives the cautious answer to each question.
    """

    orbit: ClassVar[str | None] = None
    _per_view: ClassVar[str]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the data: `(views, bins)` or `(views, rows, bins)`."""

    @property
    @abstractmethod
    def divergent(self) -> bool:
        """Whether the rays of a view leave one point."""

    @property
    @abstractmethod
    def voxel_size(self) -> float:
        """The size of a detector pixel at the rotation axis, and the default voxel size."""

    @abstractmethod
    def frames(self) -> Frames:
        """Source and detector of each view."""

    @abstractmethod
    def resampled(self, bins: range, rows: range | None = None) -> Self:
        """The geometry after cropping to each range's start and stop and binning by its step."""

    @property
    def ndim(self) -> int:
        """2 for a slice geometry, 3 for a volume geometry."""
        return len(self.shape)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The default grid: as wide and as high as the detector."""
        return (*self.shape[1:], self.shape[-1])

    def rotating(self) -> "Rotating | None":
        """The geometry itself if it is given by `angles` about the z axis, and otherwise `None`."""
        return None

    @property
    def axis_bin(self) -> float | None:
        """The 0-based bin on which the rotation axis lands, or `None` if no such bin is known."""
        return None

    def central_row(self, default: float) -> float:
        """The 0-based detector row of the central ray, or `default` if the geometry names none."""
        return default

    def central_slice(self) -> "Rotating | None":
        """The 2D geometry that the central row measures, or `None` if no row is a sinogram.

        A parallel or a fan beam gives itself, and a cone beam the fan of its central row.
        """
        return None

    @property
    def rows_are_sinograms(self) -> bool:
        """Whether each detector row is, at least nearly, the sinogram of one slice on a circle."""
        return self.orbit == "circle" and self.central_slice() is not None

    @property
    def is_parallel_slice(self) -> bool:
        """Whether this is a 2D parallel beam on a circle, in which all views have the same sum."""
        return self.ndim == 2 and self.rows_are_sinograms and not self.divergent

    @property
    def is_cone(self) -> bool:
        """Whether a point source and a panel turn about the z axis, on a circle or a helix."""
        return False

    @property
    def built_in(self) -> bool:
        """Whether the class is this package's own, so that its name and `arguments` rebuild it."""
        return type(self).__module__.startswith(f"{__package__}.")

    def replace(self, **changes: object) -> Self:
        """A copy with some constructor arguments changed."""
        return type(self)(**(self.arguments() | changes))

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, views: Any) -> Self:
        per_view = getattr(self, self._per_view)
        return self.replace(
            **{self._per_view: per_view[np.atleast_1d(np.arange(len(self))[views])]}
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Geometry) or type(other) is not type(self):
            return NotImplemented
        theirs = other.arguments()
        return all(np.array_equal(value, theirs[name]) for name, value in self.arguments().items())

    def __hash__(self) -> int:
        return hash((type(self), self.shape))

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.arguments().items()
            if name != self._per_view
        )
        return f"{type(self).__name__}({len(self)} views, {', '.join(shown)})"

    def _set(self, **checked: Any) -> None:
        """Store checked arguments on the frozen instance."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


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

    def rotating(self) -> Self:
        return self

    @property
    def axis_bin(self) -> float:
        return self.center

    @property
    def source_radius(self) -> float:
        """The source's distance from the axis; infinite for parallel rays."""
        return math.inf

    @property
    def detector_distance(self) -> float:
        """The detector's distance from the source; infinite for parallel rays."""
        return math.inf

    @property
    def detector_radius(self) -> float:
        """The radius of a detector that is an arc about the source; infinite for a flat one."""
        return math.inf

    def axis_bin_in(self, row: float) -> float:
        """The bin on which the axis crosses a detector row. Only a rolled panel makes it vary."""
        return self.center

    def fan_angles(self) -> np.ndarray:
        """Each bin's angle to the ray through the axis, in radians; zero for parallel rays."""
        return np.zeros(self.shape[-1])

    def obliquity(self) -> np.ndarray:
        """The cosine of each ray's angle to the central ray, or to the plane of rotation.

        The array broadcasts against one view.
        """
        return np.cos(self.fan_angles())

    def centered_on_rows(self) -> Self:
        """The same rays, with the middle of the volume at the height that the rows see."""
        return self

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


def binned_index(index: float, kept: range) -> float:
    """Where a detector position lies after cropping to `kept` and binning by its step."""
    return (index - kept.start - (kept.step - 1) / 2) / kept.step


def binned_count(kept: range) -> int:
    """The number of whole groups in `kept`."""
    return (kept.stop - kept.start) // kept.step
