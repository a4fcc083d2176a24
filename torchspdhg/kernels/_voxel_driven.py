"""Voxel-driven back-projection, as in FBP: each voxel interpolates the detector where it projects."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.errors import InputError
from torchspdhg.kernels._layout import require_layout

_SAMPLES_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class ProjectionMatrices:
    """Where a point `(x, y, z, 1)`, in voxels from the grid's middle, meets each view's detector.

    `table` is `(views, 4, 4)`. Its rows, times the point, give `column`, `row`, `depth` and `distance`:
    the point projects on `(row / depth, column / depth)` with the weight `1 / distance²`. On an `arc` of
    `(center, bins per radian)` its angle is `atan(column / depth)`, and its weight `1 / (column² + depth²)`.
    These are the weights of Feldkamp, Davis and Kress (1984). The detector is read bilinearly, and its
    edge values go on beyond it.
    """

    table: np.ndarray
    arc: tuple[float, float] | None = None

    def __getitem__(self, views: slice) -> "ProjectionMatrices":
        return ProjectionMatrices(self.table[views], self.arc)

    def sampled(self, filtered: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """The sum over the views of `(items, views, rows, bins)` at points whose coordinates broadcast."""
        shape, (rows, bins) = np.broadcast_shapes(x.shape, y.shape, z.shape), filtered.shape[-2:]
        table = upload(self.table, filtered.device, filtered.dtype)
        table = table.reshape(*table.shape, *[1] * len(shape))
        step = max(1, _SAMPLES_AT_ONCE // (len(filtered) * int(np.prod(shape))))
        total = filtered.new_zeros(len(filtered), *shape)
        for own, planes in zip(table.split(step), filtered.split(step, 1), strict=True):
            column, row, depth, distance = (
                (by_x * x + by_y * y + rest) + by_z * z
                for by_x, by_y, by_z, rest in (part.unbind(1) for part in own.unbind(1))
            )
            if self.arc is None:
                column, weight = column / depth, distance.square().reciprocal()
            else:
                weight = (column.square() + depth.square()).reciprocal()
                column = self.arc[0] + self.arc[1] * torch.atan2(column, depth)
            grid = torch.stack([(2 * column + 1) / bins - 1, (2 * row / depth + 1) / rows - 1], -1)
            values = torch.nn.functional.grid_sample(
                planes.transpose(0, 1),
                grid.reshape(len(own), 1, -1, 2),
                padding_mode="border",
                align_corners=False,
            )
            total = total + (values.reshape(len(own), -1, *shape) * weight.unsqueeze(1)).sum(0)
        return total

    def on_grid(self, filtered: Tensor, sides: tuple[int, ...]) -> Tensor:
        """The same at every voxel of a grid with three `sides`. It is the kernels' reference."""
        z, down, x = (
            torch.arange(side, device=filtered.device, dtype=filtered.dtype) - (side - 1) / 2
            for side in sides
        )
        return self.sampled(filtered, x, -down[:, None], z[:, None, None])

    def add_backprojection(self, filtered: Tensor, image: Tensor, backend: str) -> None:
        """Add `on_grid` to a contiguous `(items, Z, H, W)`. Only "torch" lets autograd follow."""
        if filtered.shape[:2] != (len(image), len(self.table)):  # the kernels check no index
            raise InputError(
                f"{len(image)} images and {len(self.table)} matrices do not fit views of "
                f"shape {tuple(filtered.shape)}"
            )
        require_layout("the image", image, (len(image), *image.shape[-3:]), filtered)
        if backend == "numba":
            from torchspdhg.kernels.cpu.voxel_driven import add_backprojection

            add_backprojection(self.table, self.arc, filtered, image)
        elif backend == "triton":
            from torchspdhg.kernels.gpu.voxel_driven import backprojected

            image += backprojected(self.table, self.arc, filtered, image.shape[1:])
        else:
            image += self.on_grid(filtered, image.shape[1:])
