"""Joseph's method for any geometry, precision and processor, vectorised along each ray.

One register holds a ray's crossings of successive planes. They never share a voxel, so the
transpose scatters without conflicts, and its threads own disjoint planes.
"""

import functools
import math
from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import TIE, Rays
from torchspdhg.kernels.cpu._compile import inline, kernel
from torchspdhg.kernels.cpu._gather import add_to_pairs, gather_pairs
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import as_floats, counting, filled, total, truncate

_BORDER = 2  # zeros around the grid: one to interpolate with, one against rounding
# Per padded copy: its order of axes, and the axes that rays step along in it. The last axis of a
# copy is never stepped along, so two neighbours always load together.
_PASSES = {2: (((0, 1, 2), (1,)), ((0, 2, 1), (2,))), 3: (((1, 2, 0), (1, 2)), ((0, 1, 2), (0,)))}


class GeneralProjector(Projector):
    """The CPU path for divergent beams, float64, unequal voxels and processors without AVX2."""

    def __init__(self, rays: Rays, lanes: int) -> None:
        super().__init__(rays)
        self._lanes, self._solid = lanes, len(rays.shape) == 3
        self._used_axes = _used_axes(rays)

    def _project(self, image: Tensor, out: Tensor) -> None:
        trace = _trace_kernel(self._lanes, self._solid, False)
        for padded, inside, layouts in self._copies(image.numpy().dtype):
            for volume, data in zip(image.numpy(), out.numpy(), strict=True):
                inside[...] = volume
                for layout in layouts:
                    self._run(trace, self.rays.views * self.rays.bins, padded, data, layout)

    def _backproject(self, data: Tensor, out: Tensor) -> None:
        trace = _trace_kernel(self._lanes, self._solid, True)
        out.numpy()[...] = 0
        for padded, inside, layouts in self._copies(data.numpy().dtype):
            for volume, integrals in zip(out.numpy(), data.numpy(), strict=True):
                for layout in layouts:
                    groups = -(-layout[1, 0] // self._lanes)
                    self._run(trace, int(groups), padded, integrals, layout)
                volume += inside.reshape(volume.shape)
                padded[...] = 0

    def _run(self, trace: Any, jobs: int, padded: Any, data: Any, layout: np.ndarray) -> None:
        rays = self.rays
        arguments = padded.reshape(-1), data.reshape(-1), *rays.lines, rays.rows, rays.voxel_size
        share_out(trace, jobs, 3 * rays.samples, *arguments, layout)

    def _copies(self, dtype: Any) -> Any:
        """Yield a zeroed padded grid, its interior in image order, and a layout per major axis.

        A layout's rows are axes, sizes and strides; its columns are major, outer and inner axis.
        """
        sizes = np.array(self.rays.volume)
        borders = np.array([_BORDER * self._solid, _BORDER, _BORDER])
        for order, majors in _PASSES[len(self.rays.shape)]:
            if not self._used_axes.intersection(majors):
                continue
            padded = np.zeros((sizes + 2 * borders)[list(order)], dtype)
            upright = padded.transpose(np.argsort(order))
            inside = upright[tuple(slice(b, b + n) for b, n in zip(borders, sizes, strict=True))]
            strides = np.array(upright.strides) // padded.itemsize
            axes = ([a, 3 - a - order[2], order[2]] for a in majors if a in self._used_axes)
            yield padded, inside, [np.array([a, sizes[a], strides[a]], np.int64) for a in axes]


@inline
def _major_axis(up: float, down: float, right: float) -> int:
    if max(abs(down), abs(right)) * TIE < abs(up):
        return 0
    return 1 if abs(down) * TIE >= abs(right) else 2


@inline
def _component(line: Any, axis: int, along: float, depth: float, row: int) -> float:
    return line[0, axis] + along * line[1, axis] + depth * line[2, axis] + row * line[3, axis]


def _used_axes(rays: Rays) -> set[int]:
    """The axes that at least one ray steps along."""
    used = np.zeros(3, np.bool_)
    _mark_axes(*rays.lines, rays.rows, used)
    return set(np.flatnonzero(used).tolist())


@kernel()
def _mark_axes(table: Any, coordinates: Any, rows: int, used: Any) -> None:
    for view in range(len(table)):
        line = table[view, 1]
        for bin_ in range(coordinates.shape[1]):
            along, depth = coordinates[0, bin_], coordinates[1, bin_]
            for row in range(rows):
                up = _component(line, 0, along, depth, row)
                down = _component(line, 1, along, depth, row)
                used[_major_axis(up, down, _component(line, 2, along, depth, row))] = True


@inline
def _clip(low: float, high: float, start: float, slope: float, size: int) -> tuple[float, float]:
    """Narrow `[low, high]` to the planes where `start + plane·slope` lies in `[−1, size]`."""
    if slope == 0:
        return (low, high) if -1 <= start <= size else (1.0, 0.0)
    enter, leave = (-1 - start) / slope, (size - start) / slope
    return max(low, min(enter, leave)), min(high, max(enter, leave))


@inline
def _split(position: float, offsets: Any, like: Any, lanes: int) -> Any:
    """A scalar base, and each lane's small index and fraction: exact in float32 on any grid."""
    base = int(position + 2 * lanes) - 3 * lanes
    local = offsets + (position - base)
    index = truncate(local)
    return base, index, local - as_floats(like, index)


@functools.cache
def _trace_kernel(lanes: int, solid: bool, transpose: bool) -> Any:
    @kernel(lanes, solid, transpose)
    def trace(
        first: int,
        last: int,
        grid: Any,
        data: Any,
        table: Any,
        coordinates: Any,
        rows: int,
        voxel_size: float,
        layout: Any,
    ) -> None:
        """Jobs are detector columns when projecting, and groups of planes when transposing."""
        bins = coordinates.shape[1]
        major, outer, inner = layout[0, 0], layout[0, 1], layout[0, 2]
        plane_stride, outer_stride = layout[2, 0], layout[2, 1]
        corner = _BORDER * (plane_stride + 1 + (outer_stride if solid else 0))
        columns = range(len(table) * bins) if transpose else range(first, last)
        lowest = first * lanes if transpose else 0
        highest = min(last * lanes, layout[1, 0]) - 1 if transpose else layout[1, 0] - 1
        lane = counting(grid, lanes)
        plane_offsets = truncate(lane) * plane_stride
        line = np.empty((2, 3))
        for column in columns:
            view, bin_ = divmod(column, bins)
            along, depth, frame = coordinates[0, bin_], coordinates[1, bin_], table[view]
            for row in range(rows):
                for axis in range(3):
                    line[1, axis] = _component(frame[1], axis, along, depth, row)
                if _major_axis(line[1, 0], line[1, 1], line[1, 2]) != major:
                    continue
                for axis in range(3):
                    line[0, axis] = _component(frame[0], axis, along, depth, row)
                ray = (view * rows + row) * bins + bin_
                inverse = 1 / line[1, major]
                inner_slope, outer_slope = line[1, inner] * inverse, line[1, outer] * inverse
                inner_start = line[0, inner] - line[0, major] * inner_slope
                outer_start = line[0, outer] - line[0, major] * outer_slope
                enter, leave = _clip(lowest, highest, inner_start, inner_slope, layout[1, 2])
                if solid:
                    enter, leave = _clip(enter, leave, outer_start, outer_slope, layout[1, 1])
                begin, end = (math.ceil(enter), math.floor(leave) + 1) if enter <= leave else (0, 0)
                length = voxel_size * math.sqrt(1 + inner_slope**2 + outer_slope**2)
                inner_offsets, outer_offsets = lane * inner_slope, lane * outer_slope
                summed = filled(grid, data[ray] * length if transpose else 0.0, lanes)
                # Aligned groups round alike however the planes are shared among threads.
                for plane in range(begin - begin % lanes, end, lanes):
                    low, high = begin - plane, end - plane
                    position = inner_start + plane * inner_slope
                    at, index, right = _split(position, inner_offsets, grid, lanes)
                    at, index = at + corner + plane * plane_stride, index + plane_offsets
                    near = far = right
                    if solid:
                        position = outer_start + plane * outer_slope
                        base, outer_index, far = _split(position, outer_offsets, grid, lanes)
                        at, index = at + base * outer_stride, index + outer_index * outer_stride
                    if transpose:
                        near = summed
                        if solid:
                            far = far * summed
                            near, after = summed - far, far * right
                            beyond = at + outer_stride
                            add_to_pairs(grid, beyond, index, low, high, far - after, after)
                        add_to_pairs(grid, at, index, low, high, near - near * right, near * right)
                    else:
                        before, after = gather_pairs(grid, at, index, low, high)
                        near = before + (after - before) * right
                        if solid:
                            before, after = gather_pairs(grid, at + outer_stride, index, low, high)
                            near += (before + (after - before) * right - near) * far
                        summed += near
                if not transpose:
                    data[ray] = total(summed) * length

    return trace
