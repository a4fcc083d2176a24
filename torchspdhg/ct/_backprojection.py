"""FBP's second half: spreading filtered views over the grid."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.geometry.rotating import Rotating, rotation_axes
from torchspdhg.kernels import Landing, Rays, choose_backend, interpolating_projector
from torchspdhg.operators import LinearOperator


class Interpolation(LinearOperator):
    """Reads views that have a `margin` on each side at the place where each voxel lands."""

    def __init__(
        self, geometry: Rotating, margin: int, shape: tuple[int, ...], voxel_size: float
    ) -> None:
        super().__init__((*geometry.shape[:-1], geometry.shape[-1] + 2 * margin), shape)
        self._geometry, self._margin, self._voxel_size = geometry, margin, voxel_size

    def forward(self, x: Tensor) -> Tensor:
        if (geometry := self._geometry).is_parallel_slice:
            wide = geometry.replace(
                detector_size=x.shape[-1], center=geometry.center + self._margin
            )
            if reader := interpolating_projector(Rays(wide, self.range_shape, self._voxel_size), x):
                reader.backproject(x.contiguous(), out := x.new_empty(len(x), *self.range_shape))
                return out
        return self._spread(x, choose_backend("auto", x.device))

    def _spread(self, x: Tensor, backend: str) -> Tensor:
        landing = landing_of(self._geometry, self._margin, self._voxel_size)
        planes = x.reshape(*x.shape[:2], -1, x.shape[-1])
        image = landing.backprojected(planes, (1, *self.range_shape)[-3:], backend)
        return image.reshape(len(x), *self.range_shape)

    def transpose(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            x = y.new_zeros(len(y), *self.domain_shape, requires_grad=True)
            return torch.autograd.grad(self._spread(x, "torch"), x, y)[0]


def landing_of(geometry: Rotating, margin: int, voxel_size: float) -> Landing:
    """Where voxels land on a detector with `margin` more bins on each side."""
    frames, (_, onward, up) = geometry.frames(), rotation_axes(geometry.angles)
    u, v = frames.u, frames.v / geometry.pixel_size if geometry.ndim == 3 else up
    origin, center = frames.beam * geometry.divergent, geometry.center + margin

    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left * right).sum(1, keepdims=True)

    def along(direction: np.ndarray) -> np.ndarray:
        return np.hstack([voxel_size * direction, -dot(direction, origin)])

    middle_row = geometry.central_row(0.0)
    if not geometry.divergent:
        one = np.broadcast_to([0.0, 0.0, 0.0, 1.0], (len(geometry), 4))
        column, row = (along(axis) / geometry.pixel_size for axis in (u, v))
        return Landing(np.stack([column + center * one, row + middle_row * one, one, one], 1))
    normal, scale = np.cross(v, u), geometry.detector_distance / geometry.pixel_size
    column, row, depth, distance = (
        along(axis) / geometry.source_radius for axis in (u, v, normal, onward)
    )
    if geometry.detector_radius < math.inf:
        return Landing(np.stack([column, row, depth, distance], 1), (center, scale))
    # A turned panel meets the central ray at a slant, so measure from that ray's pixel.
    column, row = (
        (middle - scale * dot(onward, axis)) * depth + scale * dot(onward, normal) * offset
        for middle, axis, offset in ((center, u, column), (middle_row, v, row))
    )
    return Landing(np.stack([column, row, depth, distance], 1))


def for_transpose(
    filtered: Tensor, geometry: Rotating, margin: int, shape: tuple[int, ...], voxel_size: float
) -> tuple[Rotating, Tensor]:
    """A wider geometry, and the values on it whose `Aᵀ` is about their interpolation.

    That is far faster, and good enough for a start. It leaves a faint moiré. Its weight falls with the
    distance as FDK's does, but in a fan by one power less.
    """
    if geometry.ndim == 3:
        reach = max(shape[1:]) * voxel_size / geometry.source_radius
        extra = math.ceil(geometry.shape[1] * reach / 2)
        filtered = torch.nn.functional.pad(filtered, (0, 0, extra, extra), "replicate")
        row = geometry.central_row(0.0) + extra
        sizes = {"detector_shape": filtered.shape[-2:], "center_row": row}
    else:
        if geometry.detector_radius < math.inf:  # a wider arc might reach behind the source
            filtered, margin = filtered[..., margin:-margin], 0
        sizes = {"detector_size": filtered.shape[-1]}
    wide = geometry.replace(center=geometry.center + margin, **sizes)
    scale = (geometry.voxel_size / voxel_size) ** (geometry.ndim - 1) / voxel_size
    slant = wide.obliquity() if geometry.divergent else np.ones(1)
    return wide, filtered * upload(slant * scale, filtered.device, filtered.dtype)
