"""Joseph's method in Triton. Parallel beams and upright panels gather both ways; other transposes use atomics.

A program serves `SLICES` batch items, which share its indices and weights. Offsets are 64-bit.
"""

import math

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import TIE, Rays
from torchspdhg.kernels._upright import upright_table
from torchspdhg.kernels.gpu import _launch
from torchspdhg.kernels.gpu.upright import gather_upright

_BLOCK = 128
_TIE = tl.constexpr(TIE)


@triton.jit
def _component(
    table: tl.tensor, at: tl.tensor, along: tl.tensor, depth: tl.tensor, row: tl.tensor
) -> tl.tensor:
    return (
        tl.load(table + at)
        + along * tl.load(table + at + 3)
        + depth * tl.load(table + at + 6)
        + row * tl.load(table + at + 9)
    )


@triton.jit
def _of_axis(axis: tl.tensor, up: tl.tensor, down: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.where(axis == 0, up, tl.where(axis == 1, down, right))


@triton.jit(
    do_not_specialize=["items", "total", "rows", "bins", "slices", "height", "width", "planes"]
)
def trace(
    image: tl.tensor,
    turned: tl.tensor,
    data: tl.tensor,
    table: tl.tensor,
    coordinates: tl.tensor,
    voxel_size: tl.tensor,
    items: tl.tensor,
    total: tl.tensor,
    rows: tl.tensor,
    bins: tl.tensor,
    slices: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    planes: tl.tensor,
    SOLID: tl.constexpr,
    TRANSPOSE: tl.constexpr,
    SLICES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each lane follows one ray through the planes of its major axis.

    Rays that step along the rows use `turned`, the image with its last two axes swapped, so that
    neighbouring lanes always touch neighbouring addresses.
    """
    program, blocks = tl.program_id(0).to(tl.int64), (total.to(tl.int64) + BLOCK - 1) // BLOCK
    item = (program // blocks * SLICES + tl.arange(0, SLICES))[:, None]
    ray = program % blocks * BLOCK + tl.arange(0, BLOCK)
    live = (ray < total)[None, :] & (item < items)
    ray = tl.minimum(ray, total - 1)
    along, depth = tl.load(coordinates + ray % bins), tl.load(coordinates + bins + ray % bins)
    row, at = (ray // bins % rows).to(tl.float64), ray // bins // rows * 24
    point_0, way_0 = (
        _component(table, at, along, depth, row),
        _component(table, at + 12, along, depth, row),
    )
    point_1, way_1 = (
        _component(table, at + 1, along, depth, row),
        _component(table, at + 13, along, depth, row),
    )
    point_2, way_2 = (
        _component(table, at + 2, along, depth, row),
        _component(table, at + 14, along, depth, row),
    )
    major = tl.where(tl.abs(way_1) * _TIE >= tl.abs(way_2), 1, 2)
    major = tl.where(tl.maximum(tl.abs(way_1), tl.abs(way_2)) * _TIE >= tl.abs(way_0), major, 0)
    inner, outer = tl.where(major == 2, 1, 2), tl.where(major == 0, 1, 0)
    pace, first = (
        1 / _of_axis(major, way_0, way_1, way_2),
        _of_axis(major, point_0, point_1, point_2),
    )
    inner_slope, outer_slope = (
        _of_axis(inner, way_0, way_1, way_2) * pace,
        _of_axis(outer, way_0, way_1, way_2) * pace,
    )
    real = image.dtype.element_ty
    inner_start = (_of_axis(inner, point_0, point_1, point_2) - first * inner_slope).to(real)
    outer_start = (_of_axis(outer, point_0, point_1, point_2) - first * outer_slope).to(real)
    length = (
        tl.load(voxel_size) * tl.sqrt(1 + inner_slope * inner_slope + outer_slope * outer_slope)
    ).to(real)
    inner_slope, outer_slope = inner_slope.to(real), outer_slope.to(real)
    area = height.to(tl.int64) * width
    major_size, major_stride = (
        _of_axis(major, slices, height, width),
        _of_axis(major, area, width, height),
    )
    inner_size = _of_axis(inner, slices, height, width)
    outer_size, outer_stride = (
        _of_axis(outer, slices, height, width),
        _of_axis(outer, area, width, 1),
    )
    grid = tl.where(major == 2, turned, image)[None, :] + item * slices * area
    integral = data + item * total + ray[None, :]
    summed = (
        tl.load(integral, live, 0) * length[None, :]
        if TRANSPOSE
        else tl.zeros((SLICES, BLOCK), real)
    )
    plane = 0
    while plane < planes:
        # Clamping keeps far positions within an integer's range, and still outside the grid.
        across = tl.minimum(tl.maximum(inner_start + plane * inner_slope, -2.0), 131072.0)
        beyond = tl.minimum(tl.maximum(outer_start + plane * outer_slope, -2.0), 131072.0)
        for corner in tl.static_range(4 if SOLID else 2):
            near = tl.floor(across) + corner % 2
            weight, inside = (
                1 - tl.abs(across - near),
                (plane < major_size) & (near >= 0) & (near < inner_size),
            )
            offset = plane * major_stride + near.to(tl.int32)
            if SOLID:
                far = tl.floor(beyond) + corner // 2
                weight, inside = (
                    weight * (1 - tl.abs(beyond - far)),
                    inside & (far >= 0) & (far < outer_size),
                )
                offset += far.to(tl.int32) * outer_stride
            if TRANSPOSE:
                tl.atomic_add(
                    grid + offset[None, :],
                    summed * weight[None, :],
                    live & inside[None, :],
                    "relaxed",
                )
            else:
                summed += (
                    tl.load(grid + offset[None, :], live & inside[None, :], 0) * weight[None, :]
                )
        plane += 1
    if not TRANSPOSE:
        tl.store(integral, summed * length[None, :], live)


@triton.jit(do_not_specialize=["items", "views", "bins", "height", "width", "taps"])
def gather(
    image: tl.tensor,
    data: tl.tensor,
    hats: tl.tensor,
    items: tl.tensor,
    views: tl.tensor,
    bins: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    taps: tl.tensor,
    SLICES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each lane sums, over the views, the bins under one pixel's hat."""
    area = height.to(tl.int64) * width
    real = image.dtype.element_ty
    program, blocks = tl.program_id(0).to(tl.int64), (area + BLOCK - 1) // BLOCK
    item = (program // blocks * SLICES + tl.arange(0, SLICES))[:, None]
    pixel = program % blocks * BLOCK + tl.arange(0, BLOCK)
    live = (pixel < area)[None, :] & (item < items)
    row, column = (pixel // width).to(real), (pixel % width).to(real)
    summed, line = tl.zeros((SLICES, BLOCK), real), data + item * views * bins
    view = 0
    while view < views:
        hat = hats + 6 * view
        position = tl.load(hat) + row * tl.load(hat + 1) + column * tl.load(hat + 2)
        half_width, peak = tl.load(hat + 3), tl.load(hat + 4)
        lowest, steepness = (
            tl.minimum(tl.maximum(tl.floor(position - half_width) + 1, 0.0), 131072.0),
            peak / half_width,
        )
        tap = 0
        while tap < taps:
            near = lowest + tap
            values = tl.load(line + near.to(tl.int32)[None, :], live & (near < bins)[None, :], 0)
            summed += values * tl.maximum(peak - tl.abs(position - near) * steepness, 0.0)[None, :]
            tap += 1
        line += bins
        view += 1
    tl.store(image + item * area + pixel[None, :], summed, live)


class TritonProjector(Projector):
    """The projector pair of any geometry."""

    def __init__(self, rays: Rays, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(rays)
        self._lines = [
            upload(part, device, torch.float64)
            for part in (*rays.lines, np.array([rays.voxel_size]))
        ]
        if rays.parallel:
            self._hats, self._taps = (
                upload(rays.hats, device, dtype),
                math.ceil(2 * rays.hats[:, 3].max()),
            )

        self._upright = None
        if (table := upright_table(rays)) is not None:
            self._upright = upload(np.append(table, rays.voxel_size), device, dtype)

    def _project(self, image: Tensor, out: Tensor) -> None:
        self._trace(image, image.mT.clone(memory_format=torch.contiguous_format), out, False)

    def _backproject(self, data: Tensor, out: Tensor) -> None:
        rays, items, area = self.rays, len(out), math.prod(self.rays.volume[1:])
        if rays.parallel:
            programs, slices = _programs(items, area)
            sizes = items, rays.views, rays.bins, *rays.shape, self._taps
            _launch.launch(
                gather, programs, out, data, self._hats, *sizes, SLICES=slices, BLOCK=_BLOCK
            )
        elif self._upright is not None:
            programs, slices = _programs(items * rays.volume[0], area)
            sizes = items, rays.views, rays.rows, rays.bins, *rays.volume
            constants = {"SOLID": len(rays.shape) == 3, "SLICES": slices, "BLOCK": _BLOCK}
            _launch.launch(gather_upright, programs, out, data, self._upright, *sizes, **constants)
        else:
            self._trace(out.zero_(), turned := out.new_zeros(out.mT.shape), data, True)
            out += turned.mT

    def _trace(self, image: Tensor, turned: Tensor, data: Tensor, transpose: bool) -> None:
        rays = self.rays
        total = rays.views * rays.rows * rays.bins
        programs, slices = _programs(len(image), total)
        sizes = len(image), total, rays.rows, rays.bins, *rays.volume, max(rays.shape)
        constants = {"SOLID": len(rays.shape) == 3, "TRANSPOSE": transpose, "SLICES": slices}
        _launch.launch(
            trace, programs, image, turned, data, *self._lines, *sizes, **constants, BLOCK=_BLOCK
        )


def _programs(items: int, lanes: int) -> tuple[int, int]:
    slices = 4 if items >= 4 else 1
    return triton.cdiv(items, slices) * triton.cdiv(lanes, _BLOCK), slices
