"""The interface that every geometry gives to the projectors."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from torchspdhg.base.claims import Claimant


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


def binned_index(index: float, kept: range) -> float:
    """Where a detector position lies after cropping to `kept` and binning by its step."""
    return (index - kept.start - (kept.step - 1) / 2) / kept.step


def binned_count(kept: range) -> int:
    """The number of whole groups in `kept`."""
    return (kept.stop - kept.start) // kept.step
