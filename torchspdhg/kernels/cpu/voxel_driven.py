"""Voxel-driven back-projection on the CPU; `ProjectionMatrices` has the formula.

Neighbouring voxels project close together. So in float32, with AVX2 or AVX-512, two registers hold a
window of the detector, and a permute reads it for a whole tile of a slice, or for a run of voxels along
z. Voxels that spread wider than a window gather their values, as all do on the portable path.

Every kernel reads views whose edges are repeated, and adds to the image in place.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.kernels.cpu._compile import inline, kernel, permute_lanes, vector_lanes
from torchspdhg.kernels.cpu._gather import gather_pairs
from torchspdhg.kernels.cpu._memory import add_to_slices, load, pick, transpose_tile
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import (
    as_floats,
    counting,
    maximum,
    minimum,
    sqrt,
    truncate,
)

_EDGE = 32  # repeats of a line's end values: a window beyond the detector reads only these
_TILE_ROWS, _TILE_DEPTH = 4, 128  # of a block of voxels whose sums stay in the first cache
_BITS = 24  # of a lane's fixed-point place in its window
_WHOLE = 2.0**32  # the unit of a window's own fixed-point place


def add_backprojection(
    matrices: np.ndarray, arc: tuple[float, float] | None, filtered: Tensor, image: Tensor
) -> None:
    """Add the `(items, views, rows, bins)` of `filtered` to the `(items, Z, H, W)` of `image`."""
    (items, views, rows, bins), (depth, height, width) = filtered.shape, image.shape[1:]
    lanes = permute_lanes() if image.dtype == torch.float32 and arc is None else 0
    # From voxel indices, in which y runs downwards.
    matrices = np.ascontiguousarray(matrices * [1.0, -1.0, 1.0, 1.0])
    matrices[..., 3] -= matrices[..., :3] @ ((np.array([width, height, depth]) - 1) / 2)
    extra: tuple[float, ...] = ()
    if lanes and rows == depth == 1 and np.array_equal(matrices[:, 2], matrices[:, 3]):
        divergent = bool((matrices[:, 2] != [0, 0, 0, 1]).any())
        # A square tile does the least work for each pixel, but a magnified one outgrows its window.
        narrow = not divergent and np.abs(matrices[:, 0, :2]).sum(1).max() < 1.99
        tall = lanes if narrow else lanes // 2
        run, jobs = _slice_kernel(lanes, tall, divergent), math.ceil(height / tall)
        padding = _EDGE, _EDGE, 0, 0
    elif lanes and 4 * depth > lanes and not matrices[:, (0, 2, 3), 2].any():
        run, jobs = _upright_kernel(lanes), math.ceil(height / _TILE_ROWS)
        filtered, padding = filtered.transpose(2, 3), (_EDGE, _EDGE, 0, 1)
    else:
        run, jobs = _gather_kernel(vector_lanes(), rows > 1, arc is not None), depth * height
        padding, extra = (0, 1, 0, int(rows > 1)), (*map(float, arc or (0, 0)),)
    data = torch.nn.functional.pad(filtered, padding, "replicate").contiguous()
    arrays = data.numpy().reshape(-1), image.numpy().reshape(-1), matrices
    sizes = (rows, bins), (depth, height, width)
    share_out(run, items * jobs, views * image.numel(), *arrays, *sizes, *extra)


@inline
def _aligned(size: int) -> Any:
    """An empty float32 array that starts on a cache line."""
    room = np.empty(size + 15, np.float32)
    start = -np.int64(room.ctypes.data) % 64 // 4
    return room[start : start + size]


@inline
def _times(matrices: Any, view: int, row: int, x: float, y: float, z: float) -> float:
    """One row of a view's matrix times `(x, y, z, 1)`."""
    by_x, by_y = matrices[view, row, 0], matrices[view, row, 1]
    return by_x * x + by_y * y + matrices[view, row, 2] * z + matrices[view, row, 3]


@inline
def _split(like: Any, place: Any, size: int) -> Any:
    """The sample before each place on a line of `size`, and the way on from it. NaN counts as 0."""
    inside = minimum(maximum(0, place), size - 1)
    index = truncate(inside)
    return index, inside - as_floats(like, index)


@inline
def _gathered(data: Any, at: int, index: Any, fraction: Any, lanes: int) -> Any:
    left, right = gather_pairs(data, at, index, 0, lanes)
    return left + (right - left) * fraction


@inline
def _window_start(sample: int, size: int) -> int:
    """Where the window from `sample` on begins in a line of `size` with repeated ends."""
    return min(max(sample + _EDGE, 0), size + _EDGE - 1)


@functools.cache
def _slice_kernel(lanes: int, tall: int, divergent: bool) -> Any:
    window, wide = 2 * lanes, tall * lanes
    half_width, half_height = (lanes - 1) / 2, (tall - 1) / 2

    @kernel(lanes, tall, divergent)
    def backproject_slices(
        first: int, last: int, data: Any, image: Any, matrices: Any, detector: Any, shape: Any
    ) -> None:
        """Tiles of `tall` registers share one window, which is centred on the tile's middle."""
        views, bins, height, width = len(matrices), detector[1], shape[1], shape[2]
        pitch, sums = bins + 2 * _EDGE, _aligned(wide)
        across, samples = counting(data, lanes) - half_width, counting(data, window)
        for job in range(first, last):
            item, top = divmod(job, (height + tall - 1) // tall)
            top *= tall
            for left in range(0, width, lanes):
                x, y = left + half_width, top + half_height
                sums[:] = 0
                for view in range(views):
                    line, middle = (item * views + view) * pitch, _times(matrices, view, 0, x, y, 0)
                    by_x, by_y = matrices[view, 0, 0], matrices[view, 0, 1]
                    depth, depth_x, depth_y = 1.0, 0.0, 0.0
                    if divergent:
                        # A pixel projects (by_x·dx + by_y·dy) / its depth from where the middle does.
                        depth = _times(matrices, view, 2, x, y, 0)
                        depth_x, depth_y = matrices[view, 2, 0], matrices[view, 2, 1]
                        middle /= depth
                        by_x, by_y = by_x - middle * depth_x, by_y - middle * depth_y
                    nearest = depth - abs(depth_x) * half_width - abs(depth_y) * half_height
                    if abs(by_x) * half_width + abs(by_y) * half_height < (lanes - 1.01) * nearest:
                        start = math.floor(middle) - (lanes - 1)
                        at = line + _window_start(start, bins)
                        values = load(data, at, window, window)
                        slopes = load(data, at + 1, window, window) - values
                        intercepts = values - slopes * samples
                        offset = across * by_x - half_height * by_y
                        depths = across * depth_x + (depth - half_height * depth_y)
                        local = offset + (middle - start)
                        for to in range(0, wide, lanes):
                            if divergent:
                                inverse = 1 / depths
                                local = offset * inverse + (middle - start)
                            index = truncate(local)
                            found = pick(slopes, index) * local + pick(intercepts, index)
                            if divergent:
                                found *= inverse * inverse
                                offset, depths = offset + by_y, depths + depth_y
                            else:
                                local += by_y
                            add_to_slices(sums, to, 0, lanes, found, 1)
                        continue
                    for row in range(tall):
                        scale = 1 / (across * depth_x + (depth + (row - half_height) * depth_y))
                        place = (across * by_x + (row - half_height) * by_y) * scale + middle
                        before, fraction = _split(data, place, bins)
                        read = _gathered(data, line + _EDGE, before, fraction, lanes)
                        add_to_slices(sums, row * lanes, 0, lanes, read * scale * scale, 1)
                for row in range(min(tall, height - top)):
                    to = (item * height + top + row) * width + left
                    add_to_slices(
                        image, to, 0, width - left, load(sums, row * lanes, lanes, lanes), 1
                    )

    return backproject_slices


@functools.cache
def _upright_kernel(lanes: int) -> Any:
    window, steepest = 2 * lanes, (2 * lanes - 2.01) / (lanes - 1)

    @kernel(lanes)
    def backproject_upright(
        first: int, last: int, data: Any, image: Any, matrices: Any, detector: Any, shape: Any
    ) -> None:
        """A line of voxels along z has one weight, and falls evenly on a blend of two detector columns.

        `data` has its rows innermost.
        """
        views, (rows, bins), (depth, height, width) = len(matrices), detector, shape
        pitch, lane = rows + 2 * _EDGE, counting(data, lanes)
        sums = _aligned(_TILE_ROWS * lanes * _TILE_DEPTH)
        turned = _aligned(lanes * lanes)
        for bottom in range(0, depth, _TILE_DEPTH):
            slices = min(_TILE_DEPTH, depth - bottom)
            for left in range(0, width, lanes):
                for job in range(first, last):
                    item, top = divmod(job, (height + _TILE_ROWS - 1) // _TILE_ROWS)
                    top *= _TILE_ROWS
                    lines = min(_TILE_ROWS, height - top)
                    sums[:] = 0
                    for view in range(views):
                        for spot in range(lines * lanes):
                            x, y = left + spot % lanes, top + spot // lanes
                            if x >= width:
                                continue
                            inverse = 1 / _times(matrices, view, 2, x, y, 0)
                            weight = 1 / _times(matrices, view, 3, x, y, 0) ** 2
                            column = _times(matrices, view, 0, x, y, 0) * inverse
                            column = min(column, bins - 1.0) if column > 0 else 0.0
                            far = (column - int(column)) * weight
                            near, to = weight - far, spot * _TILE_DEPTH
                            line = ((item * views + view) * (bins + 1) + int(column)) * pitch
                            row = _times(matrices, view, 1, x, y, bottom) * inverse
                            rise = matrices[view, 1, 2] * inverse
                            if not (0 <= rise < steepest and abs(row) < 2.0**30):
                                for z in range(0, slices, lanes):
                                    index, fraction = _split(data, (lane + z) * rise + row, rows)
                                    at = line + _EDGE
                                    found = _gathered(data, at, index, fraction, lanes) * near
                                    found += (
                                        _gathered(data, at + pitch, index, fraction, lanes) * far
                                    )
                                    add_to_slices(sums, to + z, 0, lanes, found, 1)
                                continue
                            steps = truncate(lane * (rise * 2**_BITS))
                            position, advance = int(row * _WHOLE), int(rise * lanes * _WHOLE)
                            for z in range(to, to + slices, lanes):
                                at = line + _window_start(position >> 32, rows)
                                blend = load(data, at, window, window) * near
                                blend += load(data, at + pitch, window, window) * far
                                local = steps + ((position & 0xFFFFFFFF) >> (32 - _BITS))
                                index = local >> _BITS
                                fraction = as_floats(data, local & (2**_BITS - 1)) * 0.5**_BITS
                                below, above = pick(blend, index), pick(blend, index + 1)
                                found = below + (above - below) * fraction
                                add_to_slices(sums, z, 0, lanes, found, 1)
                                position += advance
                    for z in range(0, slices, lanes):
                        for y in range(lines):
                            at = y * lanes * _TILE_DEPTH + z
                            transpose_tile(sums, at, _TILE_DEPTH, turned, 0, lanes, lanes)
                            for k in range(min(lanes, slices - z)):
                                to = ((item * depth + bottom + z + k) * height + top + y) * width
                                found = load(turned, k * lanes, lanes, lanes)
                                add_to_slices(image, to + left, 0, width - left, found, 1)

    return backproject_upright


@inline
def _angle(column: Any, depth: Any, squared: Any) -> Any:
    """`atan2(column, depth)`, given `column² + depth²`: a series in the tangent of a 16th of it."""
    slope = column / (sqrt(squared) + depth)
    for _ in range(3):
        slope = slope / (sqrt(slope * slope + 1) + 1)
    square = slope * slope
    series = 1 / 5 - square * (1 / 7 - square * (1 / 9 - square * (1 / 11)))
    return 16 * slope * (1 - square * (1 / 3 - square * series))


@functools.cache
def _gather_kernel(lanes: int, solid: bool, curved: bool) -> Any:
    @kernel(lanes, solid, curved)
    def backproject_gathering(
        first: int,
        last: int,
        data: Any,
        image: Any,
        matrices: Any,
        detector: Any,
        shape: Any,
        center: float,
        bins_per_radian: float,
    ) -> None:
        """Any matrices and either precision, a register along x at a time."""
        views, (rows, bins), (slices, height, width) = len(matrices), detector, shape
        pitch, lane = bins + 1, counting(data, lanes)
        area = (rows + 1) * pitch if solid else pitch
        for job in range(first, last):
            item, z, y = job // (slices * height), job // height % slices, job % height
            for view in range(views):
                at = (item * views + view) * area
                column_0, row_0 = (
                    _times(matrices, view, 0, 0, y, z),
                    _times(matrices, view, 1, 0, y, z),
                )
                depth_0 = _times(matrices, view, 2, 0, y, z)
                distance_0 = _times(matrices, view, 3, 0, y, z)
                for left in range(0, width, lanes):
                    x = lane + left
                    column = x * matrices[view, 0, 0] + column_0
                    depth = x * matrices[view, 2, 0] + depth_0
                    if curved:
                        squared = column * column + depth * depth
                        column = _angle(column, depth, squared) * bins_per_radian + center
                    else:
                        distance = x * matrices[view, 3, 0] + distance_0
                        column, squared = column / depth, distance * distance
                    index, fraction = _split(data, column, bins)
                    if solid:
                        row, share = _split(data, (x * matrices[view, 1, 0] + row_0) / depth, rows)
                        index += row * pitch
                    found = _gathered(data, at, index, fraction, lanes)
                    if solid:
                        found += (
                            _gathered(data, at + pitch, index, fraction, lanes) - found
                        ) * share
                    add_to_slices(image, job * width + left, 0, width - left, found / squared, 1)

    return backproject_gathering
