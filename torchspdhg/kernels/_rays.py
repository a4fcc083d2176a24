"""A geometry in the index coordinates of a grid: the one description that every kernel reads."""

import copy
import math
from functools import cached_property

import numpy as np

from torchspdhg.errors import InputError
from torchspdhg.geometry import Frames, Geometry

# Rays at exactly 45° step along the earlier of (row, column, slice) in every back end, however
# it rounds.
TIE = 1 + 1e-5


class Rays:
    """The rays of `geometry` through a grid of `shape`, whose axes are (slice, row, column).

    Which kernel suits them is read from the rays themselves, whatever class made them.
    """

    def __init__(self, geometry: Geometry, shape: tuple[int, ...], voxel_size: float) -> None:
        self.shape, self.voxel_size, self.volume = shape, voxel_size, (1, *shape)[-3:]
        self.frames, self.divergent = _checked_frames(geometry), geometry.divergent
        self.data_shape, self.chosen = geometry.shape, np.arange(len(geometry))
        self.bins, self.rows = geometry.shape[-1], geometry.shape[1] if geometry.ndim == 3 else 1
        self._whole: Rays | None = None

    @property
    def whole(self) -> "Rays":
        """The rays of all the views, of which these are the `chosen` ones."""
        return self._whole or self

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.chosen)

    @property
    def samples(self) -> int:
        """About how many interpolations a projection takes."""
        return math.prod(self.data_shape) * max(self.shape)

    def selected(self, views: np.ndarray) -> "Rays":
        """Some of the views."""
        table, coordinates = self.lines
        part = copy.copy(self)
        for derived in ("hats", "runs"):
            vars(part).pop(derived, None)
        vars(part).update(
            _whole=self,
            chosen=views,
            data_shape=(len(views), *self.data_shape[1:]),
            lines=(table[views], coordinates),
        )
        return part

    @cached_property
    def flat(self) -> bool:
        """Whether the bins are evenly spaced on a straight line."""
        along, depth = self.lines[1]
        return not depth.any() and bool((np.abs(np.diff(along, 2)) < 1e-12).all())

    @property
    def parallel(self) -> bool:
        """Whether this is a slice in parallel beam, which `hats` describes."""
        in_plane = len(self.shape) == 2 and not self.lines[0][..., 0].any()
        return in_plane and not self.divergent and self.flat and self.bins > 1

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """`(views, 2, 4, 3)` coefficients and `(2, bins)` detector coordinates `(along, depth)`.

        A ray's point (index 0) and direction (index 1) are each the sum of four vectors, weighted
        by `(1, along, depth, row)`.
        """
        frames, scale = self.frames, self.voxel_size
        zero = np.zeros_like(frames.u)
        normal = zero if frames.normal is None else frames.normal
        depth = 0 * frames.along if frames.depth is None else frames.depth
        # Detector coordinates of order 1 keep float32 back ends clear of the unit of length.
        reach = float(np.abs(frames.along).max()) or 1.0
        pixel = np.stack([frames.detector, frames.u * reach, normal * reach, frames.v], 1) / scale
        fixed = np.stack([frames.beam, zero, zero, zero], 1)
        if self.divergent:
            point, direction = fixed / scale, pixel - fixed / scale
        else:
            point, direction = pixel, fixed
        table = np.stack([point, direction], 1)[..., ::-1] * np.array([1.0, -1.0, 1.0])
        table[:, 0, 0] += (np.array(self.volume) - 1) / 2
        return np.ascontiguousarray(table), np.stack([frames.along, depth]) / reach

    @cached_property
    def runs(self) -> np.ndarray:
        """Neighbouring bins whose rays step along one axis of the slice, those by columns first.

        Each row has a view, its first and last bin, and whether rays step from row to row.
        """
        table, coordinates = self.lines
        down, right = (
            np.abs(table[:, 1, :1, axis] + table[:, 1, 1:3, axis] @ coordinates) for axis in (1, 2)
        )
        by_rows = down * TIE >= right
        view, first = np.nonzero(np.diff(by_rows.astype(np.int8), axis=1, prepend=-1))
        last = np.append(first[1:], 0)
        runs = np.stack([view, first, np.where(last, last, self.bins), by_rows[view, first]], 1)
        return runs[np.argsort(runs[:, 3], kind="stable")]

    @cached_property
    def hats(self) -> np.ndarray:
        """Parallel beam seen from the pixels: `(views, 6)`.

        Pixel `(row, column)` lands on bin `origin + row·down + column·right` and touches the bins
        around it under a hat. Columns: origin, down, right, half-width, peak, and whether rays
        step from row to row.
        """
        table, (along, _) = self.lines
        first = table[:, 0, 0, 1:] + along[0] * table[:, 0, 1, 1:]
        step, ray = (along[1] - along[0]) * table[:, 0, 1, 1:], table[:, 1, 0, 1:]
        ray = ray / np.hypot(*ray.T)[:, None]
        normal = ray[:, ::-1] * [1, -1]
        spacing = (normal * step).sum(1)
        down, right = normal.T / spacing
        by_rows = np.abs(ray[:, 0]) * TIE >= np.abs(ray[:, 1])
        major = np.abs(np.where(by_rows, *ray.T))
        origin = -down * first[:, 0] - right * first[:, 1]
        columns = [origin, down, right, major / np.abs(spacing), self.voxel_size / major, by_rows]
        return np.stack(columns, 1)


def _checked_frames(geometry: Geometry) -> Frames:
    """The kernels index by these arrays, and a user's geometry may give anything."""
    frames, (views, *_, bins) = geometry.frames(), geometry.shape
    for name, array in zip(frames._fields, frames, strict=True):
        wanted = (bins,) if name in ("along", "depth") else (views, 3)
        if array is not None and (np.shape(array) != wanted or not np.isfinite(array).all()):
            raise InputError(
                f"{type(geometry).__name__}.frames() must give {name} as finite numbers of shape "
                f"{wanted}, but its shape is {np.shape(array)}"
            )
    return frames


def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The cross product of vectors within a slice, which `numpy.cross` does not take."""
    return left[..., 0] * right[..., 1] - left[..., 1] * right[..., 0]
