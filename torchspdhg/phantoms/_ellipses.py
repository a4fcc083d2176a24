"""Sums of ellipses or ellipsoids, drawn on a grid or projected exactly."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import positive, shape_of, whole
from torchspdhg.base.floats import frozen_floats
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry

# Shepp and Logan's head (1974) with Toft's contrasts; the third axis follows Kak and Slaney.
# value, half-axes (a, b, c), centre (x, y, z), turn in degrees
_HEAD = np.array(
    [
        [1.0, 0.69, 0.92, 0.81, 0, 0, 0, 0],
        [-0.8, 0.6624, 0.874, 0.78, 0, -0.0184, 0, 0],
        [-0.2, 0.11, 0.31, 0.22, 0.22, 0, 0, -18],
        [-0.2, 0.16, 0.41, 0.28, -0.22, 0, 0, 18],
        [0.1, 0.21, 0.25, 0.41, 0, 0.35, -0.15, 0],
        [0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.25, 0],
        [0.1, 0.046, 0.046, 0.05, 0, -0.1, 0.25, 0],
        [0.1, 0.046, 0.023, 0.05, -0.08, -0.605, 0, 0],
        [0.1, 0.023, 0.023, 0.02, 0, -0.606, 0, 0],
        [0.1, 0.023, 0.046, 0.02, 0.06, -0.605, 0, 0],
    ]
)
_IN_PLANE = [0, 1, 2, 4, 5, 7]


class Ellipses:
    """A phantom of ellipses or ellipsoids, with exact projections.

    Args:
        rows: `(value, a, b, x, y, turn)` for each in 2D, and `(value, a, b, c, x, y, z, turn)` in 3D:
            half-axes and centre in units of half the grid's shortest side, and a turn about z in
            radians.
        image_shape: The grid that it fills.
    """

    def __init__(self, rows: ArrayLike, image_shape: tuple[int, ...]) -> None:
        self.image_shape = shape_of("image_shape", image_shape, (2, 3))
        self._rows, self._ndim = frozen_floats("rows", rows), len(self.image_shape)
        width = 2 * self._ndim + 2
        if self._rows.shape[1:] != (width,) or (self._rows[:, 1 : 1 + self._ndim] <= 0).any():
            raise InputError(f"each row needs {width} numbers, with positive half-axes")

    def _shapes(self, voxel_size: float) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Each ellipse's value, centre, and the matrix that maps it onto the unit ball."""
        ndim, unit = self._ndim, min(self.image_shape) * voxel_size / 2
        for value, *sizes, turn in self._rows:
            cos, sin = math.cos(turn), math.sin(turn)
            rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])[:ndim, :ndim]
            yield (
                value,
                unit * np.array(sizes[ndim:]),
                rotation / (unit * np.array(sizes[:ndim]))[:, None],
            )

    def image(self, supersample: int = 2) -> Tensor:
        """The phantom on its grid, averaging `supersample` points along each side of a voxel."""
        offsets = (np.arange(whole("supersample", supersample)) + 0.5) / supersample - 0.5
        *up, down, right = np.ix_(*(np.arange(size) - (size - 1) / 2 for size in self.image_shape))
        total = np.zeros(self.image_shape)
        for value, centre, to_ball in self._shapes(1.0):
            for shift in itertools.product(offsets, repeat=self._ndim):
                x, y, *z = (
                    axis + d - c
                    for axis, d, c in zip([right, -down, *up], shift, centre, strict=True)
                )
                radius = sum((row[0] * x + row[1] * y) ** 2 for row in to_ball[:2])
                total += value * (radius + sum((to_ball[-1, -1] * h) ** 2 for h in z) <= 1)
        return torch.from_numpy(np.round(total / supersample**self._ndim, 12) + 0.0).float()

    def project(self, geometry: Geometry, voxel_size: float | None = None) -> Tensor:
        """Exact line integrals along the rays of `geometry`."""
        if geometry.ndim != self._ndim:
            raise InputError(f"a {self._ndim}D phantom needs a {self._ndim}D geometry")
        size = positive("voxel_size", geometry.voxel_size if voxel_size is None else voxel_size)
        frames, out, shapes = geometry.frames(), np.zeros(geometry.shape), list(self._shapes(size))
        rows = np.arange(geometry.shape[1])[:, None, None] if self._ndim == 3 else 0
        for view, beam in enumerate(frames.beam[:, : self._ndim]):
            pixel = (
                frames.detector[view]
                + frames.along[:, None] * frames.u[view]
                + rows * frames.v[view]
            )
            if frames.normal is not None and frames.depth is not None:
                pixel = pixel + frames.depth[:, None] * frames.normal[view]
            pixel = pixel[..., : self._ndim]
            ray = pixel - beam if geometry.divergent else beam
            ray = ray / np.linalg.norm(ray, axis=-1, keepdims=True)
            for value, centre, to_ball in shapes:
                start, step = (pixel - centre) @ to_ball.T, ray @ to_ball.T
                speed = (step**2).sum(-1)
                miss = (start**2).sum(-1) - (start * step).sum(-1) ** 2 / speed
                out[view] += 2 * value * np.sqrt(np.maximum(1 - miss, 0) / speed)
        return torch.from_numpy(out).float()


def _grid(size: int | tuple[int, ...]) -> tuple[int, ...]:
    return shape_of("size", size if hasattr(size, "__len__") else (size, size), (2, 3))


def shepp_logan(size: int | tuple[int, ...]) -> Ellipses:
    """The Shepp–Logan head, with values from 0 to 1, for a square side or a 2D or 3D shape.

    Args:
        size: A square's side, or a 2D or 3D shape.
    """
    shape, rows = _grid(size), _HEAD * [*[1] * 7, math.pi / 180]
    return Ellipses(rows if len(shape) == 3 else rows[:, _IN_PLANE], shape)


def random_ellipses(size: int | tuple[int, ...], count: int = 12, seed: int = 0) -> Ellipses:
    """A body that holds `count` brighter ellipses, with no symmetry.

    Args:
        size: A square's side, or a 2D or 3D shape.
        count: The number of inner ellipses.
        seed: Seeds the random numbers, which never come from a global generator.
    """
    shape, generator = _grid(size), np.random.default_rng(whole("seed", seed, 0))
    low, high = [0.05, *[0.03] * 3, *[-0.4] * 3, 0], [0.4, *[0.22] * 3, *[0.4] * 3, math.pi]
    inner = generator.uniform(low, high, (whole("count", count, 0), 8))
    rows = np.vstack([[0.3, 0.85, 0.72, 0.8, 0.03, -0.04, 0.02, 0.4], inner])
    return Ellipses(rows if len(shape) == 3 else rows[:, _IN_PLANE], shape)
