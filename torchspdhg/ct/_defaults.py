"""The settings that `reconstruct` chooses from the data."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchspdhg.arrays.noise import noise_level, roughness, sample_lines
from torchspdhg.base.checks import shape_of
from torchspdhg.ct._scan import Scan
from torchspdhg.geometry import ConeBeam, Geometry
from torchspdhg.geometry.rotating import Rotating

# The weight's constants are fitted to the best PSNR on phantoms from 64² to 256².
_TV_SCALE, _GRID_SCALE = 1.1, 1.45
_EDGE_ERROR = 0.43  # of the roughness that is not noise: what a grid cannot fit at sharp edges
_MOST_ERROR = 0.6  # of the step between neighbouring bins; outliers would give more
_SIDES, _USUAL_SIDE = (64, 256), 128
_TRUNCATED = 0.2  # an edge this high, relative to the middle, is inside the object
_PADDINGS, _SPARE = (1.5, 3.0), 1.15


def default_subsets(geometry: Geometry) -> int:
    """About 30: fewer leave TV too few updates, and more only add passes over the image.

    For a volume such a pass costs as much as several views, so a subset has at least 12.
    """
    views = len(geometry)
    if geometry.ndim == 3 and views < 360:
        return min(views, max(10, views // 12))
    return views if views <= 48 else min(max(30, views // 24), 100)


class Automatic(NamedTuple):
    """A weight, the least one that the grid's error calls for, and the errors of two rays."""

    weight: Tensor
    for_grid: Tensor
    error: Tensor  # at weight 1
    deviation: Tensor  # of a typical ray


def automatic_tv(
    scan: Scan, shape: tuple[int, ...], voxel_size: float, batch_ndim: int
) -> Automatic:
    """For each item, in proportion to the noise that back-projection brings to a voxel."""
    lines = sample_lines(scan.sinogram, batch_ndim)
    weights = None if scan.weights is None else sample_lines(scan.weights, batch_ndim)
    typical: Any = 1.0
    if weights is not None:  # the mean over the object, so that the air around it does not matter
        mass = lines.abs() * (weights > 0)
        typical = ((weights * mass).sum((1, 2)) / mass.sum((1, 2))).nan_to_num(0)
    noise = noise_level(lines, weights)
    edges = (roughness(lines, weights).square() - noise.square()).clamp(min=0).sqrt()
    misfit = torch.minimum(_EDGE_ERROR * edges, _MOST_ERROR * _slope(lines, weights) * typical**0.5)
    # Finer grids have wider flat regions, which bear more smoothing.
    side = min(max(*shape[-2:], _SIDES[0]), _SIDES[1])
    error = torch.hypot(noise * (side / _USUAL_SIDE) ** (2 / 3), misfit)
    rays = len(scan.geometry) * (voxel_size / scan.geometry.voxel_size) ** (scan.geometry.ndim - 1)
    gain, ray = (2 / len(shape)) * (typical * rays) ** 0.5 * voxel_size, torch.hypot(noise, misfit)
    # The grid's error is alike in neighbouring views, so it adds up faster than noise.
    for_grid = _GRID_SCALE * misfit * gain * (len(scan.geometry) / max(shape[-2:])) ** 0.25
    found = _TV_SCALE * error * gain, for_grid, ray, (ray / typical**0.5).nan_to_num(0, 0)
    return Automatic(*(values.reshape(scan.sinogram.shape[:batch_ndim]) for values in found))


def _slope(lines: Tensor, weights: Tensor | None) -> Tensor:
    """The root mean square of the step between neighbouring bins, with lone outliers taken out."""
    if lines.shape[-1] < 4:
        return lines.new_zeros(len(lines))
    steps = lines.unfold(-1, 3, 1).median(-1).values.diff()
    if weights is not None:
        steps = steps * (weights > 0).unfold(-1, 4, 1).all(-1)
    return steps.square().mean((1, 2)).sqrt()


def padding(scan: Scan, shape: tuple[int, ...], voxel_size: float) -> tuple[int, ...]:
    """The voxels to add on each side of each axis, if the object reaches beyond the detector."""
    geometry, margins = scan.geometry, [0] * len(shape)
    if not isinstance(geometry, Rotating):
        return tuple(margins)
    axes = tuple(range(scan.sinogram.ndim - 1))
    profile = scan.filled().mean(axes)
    width = max(1, len(profile) // 100)
    edges = [float(profile[:width].mean()), float(profile[-width:].mean())]
    if geometry.image_shape[-1] > len(profile):  # an offset axis: one edge is meant to be inside
        edges = [edges[geometry.center < len(profile) / 2]]
    if max(edges) > _TRUNCATED * float(profile.max()) > 0:
        # A cylinder whose shadow is this high at the edge is so many times as wide as the detector.
        wider = _SPARE / math.sqrt(max(1 - (max(edges) / float(profile.max())) ** 2, 1e-6))
        room = 1.3 * getattr(geometry, "source_to_axis", math.inf) / (max(shape[-2:]) * voxel_size)
        most = min(_PADDINGS[1] if geometry.ndim == 2 else 2.0, room)
        factor = max(_PADDINGS[0], min(wider, most))
        margins[-2:] = [math.ceil(side * (factor - 1) / 2) for side in shape[-2:]]
    if isinstance(geometry, ConeBeam):
        heights = scan.sinogram.transpose(-2, -1).mean(axes)
        if float(heights[[0, -1]].max()) > _TRUNCATED * float(heights.max()) > 0:
            # The outer rays climb on beyond the axis, through slices that the grid must hold.
            reach = (shape[-1] / 2 + margins[-1]) * voxel_size / geometry.source_to_axis
            farthest = max(geometry.center_row, geometry.shape[1] - 1 - geometry.center_row)
            margins[0] = math.ceil(farthest * geometry.voxel_size / voxel_size * reach) + 1
    return tuple(margins)


def memory_needed(
    geometry: Geometry, shape: tuple[int, ...], items: int, weighted: bool, itemsize: int = 4
) -> int:
    """The peak bytes of a reconstruction above its input."""
    slices = shape[0] if len(shape) > geometry.ndim else 1
    images, sinograms = 13 + 2 * (len(shape) == 3), 5 + 4 * weighted
    return (
        itemsize
        * items
        * (images * math.prod(shape) + sinograms * slices * math.prod(geometry.shape))
    )


def grid_for(geometry: Geometry, voxel_size: float, image_shape: Any = None) -> tuple[int, ...]:
    """The geometry's default field of view in voxels of this size, but for any sides given."""
    shape = tuple(
        max(1, round(side * geometry.voxel_size / voxel_size)) for side in geometry.image_shape
    )
    given = () if image_shape is None else shape_of("image_shape", image_shape, (2, 3))
    return (*shape[: max(len(shape) - len(given), 0)], *given)
