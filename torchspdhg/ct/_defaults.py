"""The subsets and the grid that `reconstruct` chooses from the data."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.arrays.tensors import as_array
from torchspdhg.base.checks import shape_of
from torchspdhg.ct._rows import Outline
from torchspdhg.ct.checks import levels
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating

_TRUNCATED = 0.2  # an edge this high, relative to the middle, is inside the object
_LONGEST_PLATE = 12  # a larger ratio of masses comes from an unknown level, not from a plate
_MORE_FOR_EQUAL = 1.6  # the most subsets, over the usual number, that are taken for an equal size
_PADDINGS, _SPARE = (1.5, 3.0), 1.15


def default_subsets(geometry: Geometry, padded: bool = False) -> int:
    """About 30: fewer leave TV too few updates, and more only add passes over the image.

    For a volume such a pass costs as much as several views, so a subset has about 12. But if its grid is
    `padded`, some voxels move only through TV. Subsets of equal size are preferred, since they share one norm.
    """
    views = len(geometry)
    if geometry.ndim == 3 and views < 360 and not padded:
        wanted = min(views, max(10, views // 12))
    else:
        wanted = views if views <= 48 else min(max(30, views // 24), 100)
    counts = range(wanted, int(_MORE_FOR_EQUAL * wanted) + 1)
    return next((count for count in counts if views % count == 0), wanted)


def padding(outline: Outline, shape: tuple[int, ...], voxel_size: float) -> tuple[int, ...]:
    """The voxels to add on each side of each axis, if the object reaches beyond the detector."""
    scan, geometry, margins = outline.sample, outline.geometry.rotating(), [0] * len(shape)
    if geometry is None:
        return tuple(margins)
    axes = tuple(range(scan.sinogram.ndim - 1))
    filled = scan.filled()
    profile = filled.mean(axes)
    width = max(1, len(profile) // 100)
    edges = [float(profile[:width].mean()), float(profile[-width:].mean())]
    if geometry.image_shape[-1] > len(profile):  # an offset axis: one edge is meant to be inside
        edges = [edges[geometry.center < len(profile) / 2]]
    wider = _reach_of_visitors(scan.by_rows(filled), geometry)
    if max(edges) > _TRUNCATED * float(profile.max()) > 0:
        # A cylinder whose shadow is this high at the edge is so many times as wide as the detector.
        cylinder = 1 / math.sqrt(max(1 - (max(edges) / float(profile.max())) ** 2, 1e-6))
        # That is only a guess, which a volume follows less far because it costs more.
        guess = _SPARE * cylinder if geometry.ndim == 2 else min(_SPARE * cylinder, 2.0)
        wider = max(wider, guess, _reach_of_plate(scan.by_rows(filled)))
    if wider > 1:
        room = 1.3 * geometry.source_radius / (max(shape[-2:]) * voxel_size)
        factor = max(_PADDINGS[0], min(wider, _PADDINGS[1], room))
        margins[-2:] = [math.ceil(side * (factor - 1) / 2) for side in shape[-2:]]
    if geometry.is_cone:
        heights = outline.row_means
        if float(heights[[0, -1]].max()) > _TRUNCATED * float(heights.max()) > 0:
            # The outer rays climb on beyond the axis, through slices that the grid must hold.
            reach = (shape[-1] / 2 + margins[-1]) * voxel_size / geometry.source_radius
            row = geometry.central_row(0.0)
            farthest = max(row, geometry.shape[1] - 1 - row)
            margins[0] = math.ceil(farthest * geometry.voxel_size / voxel_size * reach) + 1
    return tuple(margins)


def _reach_of_plate(lines: Tensor) -> float:
    """How many times as wide as the view a plate is, if the lines `(…, views, bins)` show one.

    Edge on, a view holds all of its mass; face on, only the part within the view.
    """
    mass = as_array(lines.detach().mean(-1).reshape(-1, lines.shape[-2]).mean(0))
    face_on, edge_on = np.quantile(mass, [0.1, 0.98])
    return float(edge_on / face_on) if 0 < edge_on < _LONGEST_PLATE * face_on else 1.0


def _reach_of_visitors(lines: Tensor, geometry: Rotating) -> float:
    """How many times as wide as the view a grid must be to hold what crosses the edges in a few views.

    That is a rig's post if it adds to a view's mass, and otherwise a part of the sample that leaves.
    `lines` is `(…, views, bins)`.
    """
    if not levels.large_enough(geometry.shape):
        return 1.0
    mean = lines.mean(tuple(range(lines.ndim - 2))) if lines.ndim > 2 else lines
    plane = as_array(mean.detach()).astype(float)
    sides = np.stack([plane[:, :3].min(1), plane[:, -3:].min(1)])
    if geometry.image_shape[-1] > plane.shape[1]:  # an offset axis: one edge is meant to be inside
        sides = sides[[int(geometry.center < plane.shape[1] / 2)]]
    edge, floor, mass = sides.max(0), np.quantile(plane, 0.05, 1), plane.mean(1)
    usual = float(np.quantile(np.ptp(plane, axis=1), 0.25))
    least = max(_TRUNCATED * usual, 8 * float(levels.noise_of(plane)))
    crossed, clear = edge - floor > least, np.abs(edge) < least / 4
    if crossed.mean() < 0.03 or clear.mean() < 0.25 or levels.find_air(plane) is None:
        return 1.0
    adds = np.median(mass[crossed]) > 1.1 * np.quantile(mass[clear], 0.1)
    return _PADDINGS[1] if adds else _PADDINGS[0]


def grid_for(geometry: Geometry, voxel_size: float, image_shape: Any = None) -> tuple[int, ...]:
    """The geometry's default field of view in voxels of this size, but for any sides given."""
    shape = tuple(
        max(1, round(side * geometry.voxel_size / voxel_size)) for side in geometry.image_shape
    )
    given = () if image_shape is None else shape_of("image_shape", image_shape, (2, 3))
    return (*shape[: max(len(shape) - len(given), 0)], *given)
