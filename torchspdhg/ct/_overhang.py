"""Margins for an object that is larger than the image which was asked for.

Its mass outside the grid would have to be explained by the voxels inside, which spoils them all. So the
grid grows to the default one, and the result is cropped.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchspdhg.ct._defaults import grid_for, padding
from torchspdhg.ct._resampling import select_views
from torchspdhg.ct._rows import Rows
from torchspdhg.ct._scan import Scan
from torchspdhg.operators import Radon

_VIEWS = 32
# The mean of the rays that miss the grid, over that of the rays that cross it. Air that was set to zero stays
# below this, and so little mass outside does not show in the image.
_OVERHANG = 0.02


def margins_for_overhang(
    rows: Rows,
    sample: Callable[[], Scan],
    lines: Callable[[Scan], Scan],
    shape: tuple[int, ...],
    voxel_size: float,
) -> tuple[int, ...]:
    """The voxels to add on each side of each axis of `shape`. `lines` makes line integrals of a scan."""
    geometry, margins = rows.geometry, [0] * len(shape)
    full = (*shape[: len(shape) - geometry.ndim], *grid_for(geometry, voxel_size))
    if not geometry.rows_are_sinograms or all(a >= b for a, b in zip(shape, full, strict=True)):
        return tuple(margins)
    outline = rows.outline(sample(), lines)
    padded = [
        side + 2 * more for side, more in zip(full, padding(outline, full, voxel_size), strict=True)
    ]
    wanted = [
        max(math.ceil((large - small) / 2), 0) for large, small in zip(padded, shape, strict=True)
    ]

    planes = select_views(outline.sample, slice(None, None, math.ceil(len(geometry) / _VIEWS)))
    values = (
        planes.by_rows(planes.filled()).flatten(0, -3)
        if planes.sinogram.ndim > 2
        else planes.filled()[None]
    )
    flat = planes.geometry.central_slice()
    assert flat is not None
    crossing = Radon(flat, shape[-2:], voxel_size)(values.new_ones(shape[-2:])) > 0
    if _overhangs(values.mean(0), crossing):
        margins[-2:] = wanted[-2:]
    if geometry.ndim == 3:
        heights = (
            torch.arange(geometry.shape[1]) - geometry.central_row(0.0)
        ).abs() * geometry.voxel_size
        by_row = outline.row_means
        if _overhangs(by_row, (heights <= (shape[0] + 1) * voxel_size / 2).to(by_row.device)):
            margins[0] = wanted[0]
    return tuple(margins)


def _overhangs(values: Tensor, crossing: Tensor) -> bool:
    missing = values[~crossing]
    return bool(len(missing)) and bool(missing.mean() > _OVERHANG * values[crossing].mean().abs())
