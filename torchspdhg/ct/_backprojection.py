"""FBP's second half: spreading filtered views over the grid."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.geometry.rotating import Rotating, rotation_axes
from torchspdhg.kernels import ProjectionMatrices, choose_backend


def add_interpolated(filtered: Tensor, matrices: ProjectionMatrices, image: Tensor) -> None:
    """Add the voxel-driven back-projection of a batch of views to a batch of slices or volumes."""
    backend = "torch" if filtered.requires_grad else choose_backend("auto", filtered.device)
    if image.ndim == 3:
        filtered, image = filtered.unsqueeze(2), image.unsqueeze(1)
    matrices.add_backprojection(filtered, image, backend)


def projection_matrices(geometry: Rotating, margin: int, voxel_size: float) -> ProjectionMatrices:
    """Where voxels project on a detector with `margin` more bins on each side."""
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
        return ProjectionMatrices(
            np.stack([column + center * one, row + middle_row * one, one, one], 1)
        )
    normal, scale = np.cross(v, u), geometry.detector_distance / geometry.pixel_size
    column, row, depth, distance = (
        along(axis) / geometry.source_radius for axis in (u, v, normal, onward)
    )
    if geometry.detector_radius < math.inf:
        return ProjectionMatrices(np.stack([column, row, depth, distance], 1), (center, scale))
    # A turned panel meets the central ray at a slant, so measure from that ray's pixel.
    column, row = (
        (middle - scale * dot(onward, axis)) * depth + scale * dot(onward, normal) * offset
        for middle, axis, offset in ((center, u, column), (middle_row, v, row))
    )
    return ProjectionMatrices(np.stack([column, row, depth, distance], 1))


def for_transpose(
    filtered: Tensor, geometry: Rotating, margin: int, shape: tuple[int, ...], voxel_size: float
) -> tuple[Rotating, Tensor]:
    """A wider geometry, and the values on it whose `Aᵀ` is about their interpolation.

    Every device and a volume in slabs have a fast `Aᵀ`, and its faint moiré does a start no harm. Its
    weight falls with the distance as FDK's does, but in a fan by one power less.
    """
    if geometry.ndim == 3:
        reach = max(shape[1:]) * voxel_size / geometry.source_radius
        # Repeating the outer rows carries a long object on through the voxels that few rays see.
        rows, row = geometry.shape[1], geometry.central_row(0.0)
        overhang = max(shape[0] * voxel_size / geometry.voxel_size - rows, 0) / 2
        extra = math.ceil(overhang + (max(row, rows - 1 - row) + overhang) * reach)
        filtered = torch.nn.functional.pad(filtered, (0, 0, extra, extra), "replicate")
        sizes = {"detector_shape": filtered.shape[-2:], "center_row": row + extra}
    else:
        if geometry.detector_radius < math.inf:  # a wider arc might reach behind the source
            filtered, margin = filtered[..., margin:-margin], 0
        sizes = {"detector_size": filtered.shape[-1]}
    wide = geometry.replace(center=geometry.center + margin, **sizes)
    scale = (geometry.voxel_size / voxel_size) ** (geometry.ndim - 1) / voxel_size
    slant = wide.obliquity() if geometry.divergent else np.ones(1)
    return wide, filtered * upload(slant * scale, filtered.device, filtered.dtype)
