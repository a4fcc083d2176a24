"""How much an object varies where it has no edge, from two FBPs of alternate views at scattered points."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.ct._backprojection import projection_matrices
from torchspdhg.ct._filter import Filter
from torchspdhg.geometry.rotating import Rotating

_POINTS, _VIEWS_AT_ONCE = 1500, 64
_INSIDE = 0.15  # of the image's highest values
_QUANTILE, _LEAST = 0.6, 0.1  # of the steps; and of their noise, below which none can be told


def texture(planes: Tensor, geometry: Rotating, voxel_size: float) -> tuple[Tensor, Tensor]:
    """The object's typical step between voxels, and the root mean square of its steps, less their noise.

    `planes` is `(items, slices, views, bins)`, and each item's slices are taken together.
    """
    found = _image_and_noise(planes.flatten(0, 1), geometry, voxel_size)
    image, noise = (
        v.unflatten(0, (len(planes), -1)).transpose(1, 2).flatten(2).double() for v in found
    )
    outside = image[:, 0] <= _INSIDE * image[:, 0].quantile(0.98, 1, keepdim=True)
    squares = torch.stack([(v[:, 1:] - v[:, :1]).square().sum(1) for v in (image, noise)])
    squares = squares.masked_fill(outside, math.nan)
    typical, mean = (
        torch.maximum(both - alone, _LEAST**2 * alone).sqrt()
        for both, alone in (squares.nanquantile(_QUANTILE, -1), squares.nanmean(-1))
    )
    return typical, mean


def _image_and_noise(
    planes: Tensor, geometry: Rotating, voxel_size: float
) -> tuple[Tensor, Tensor]:
    """Each is `(planes, 3, points)`: at a point, and one voxel along each axis from it."""
    side = geometry.image_shape[-1] * geometry.voxel_size / voxel_size
    ramp = Filter(geometry, (math.ceil(side / 2**0.5),) * 2, voxel_size, "hann", planes)
    # A sunflower's seeds cover a disc evenly.
    turns = torch.arange(_POINTS, dtype=planes.dtype) + 0.5
    spots = torch.polar(0.49 * side * (turns / _POINTS).sqrt(), turns * math.pi * (3 - 5**0.5))
    points = spots + torch.tensor([[0], [1], [1j]])
    order, halves = np.argsort(np.mod(geometry.angles, 2 * math.pi)), []
    for half in (order[::2], order[1::2]):
        total = planes.new_zeros(())
        for views in np.array_split(half, math.ceil(len(half) / _VIEWS_AT_ONCE)):
            matrices = projection_matrices(geometry[views], ramp.margin, voxel_size)
            filtered = ramp(planes[:, views], views).unsqueeze(2)
            total = total + matrices.sampled(
                filtered, points.real, points.imag, planes.new_zeros(())
            )
        halves.append(total * len(order) / (2 * len(half)))
    return halves[0] + halves[1], halves[0] - halves[1]
