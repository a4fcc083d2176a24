"""Joseph's method for an upright panel in float32, factored along the axis.

All rays of a detector column share their path in the slice. So, with z innermost, a plane's two
columns of voxels beside that path blend with one weight, and the detector's rows fall evenly on the
blend, which a permute resamples. The transpose reads the rows under each voxel's hat.
"""

import functools
import math
from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import TIE, Rays
from torchspdhg.kernels.cpu._compile import inline, kernel
from torchspdhg.kernels.cpu._memory import load, look_up, store, transpose_tile
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import (
    as_floats,
    counting,
    filled,
    leading,
    maximum,
    minimum,
    sqrt,
    truncate,
)

_PLANES = 16  # that are turned to have z innermost at a time
_VIEWS = 32  # whose detector is turned to have its rows innermost at a time
_PAD = 64  # zeros around a blend or a column of rows: a window, and the widest hat's taps
_CLOSEST = 0.125  # voxels between rows; the general path is faster below


def suits(rays: Rays, lanes: int) -> bool:
    """Whether rows rise along z, and no ray is steeper in z than along its major axis."""
    table, coordinates = rays.lines
    if not lanes or len(rays.shape) != 3 or table[:, :, 3, 1:].any():
        return False
    up, down, right = (
        table[:, 1, :1, axis] + table[:, 1, 1:3, axis] @ coordinates for axis in range(3)
    )
    top = up + (rays.rows - 1) * table[:, 1, 3, :1]
    if (np.maximum(abs(up), abs(top)) > TIE * np.maximum(abs(down), abs(right))).any():
        return False
    # Rows are closest on the side of the grid that faces the source.
    distance = np.hypot(*(table[:, 0, 0, 1:] - (np.array(rays.shape[1:]) - 1) / 2).T)
    nearest = (distance - math.hypot(*rays.shape[1:]) / 2 - 2) / np.hypot(down, right).max(1)
    return bool((table[:, 0, 3, 0] + nearest * table[:, 1, 3, 0] >= _CLOSEST).all())


class ConeProjector(Projector):
    """The CPU path for circular and helical scans."""

    def __init__(self, rays: Rays, lanes: int) -> None:
        super().__init__(rays)
        self._lanes, self._blocks = lanes, []
        for first in range(0, rays.views, _VIEWS):
            runs = rays.runs[rays.runs[:, 0] // _VIEWS == first // _VIEWS]
            columns = np.concatenate([v * rays.bins + np.arange(a, b) for v, a, b, _ in runs])
            by_columns = int((runs[:, 2] - runs[:, 1]) @ (1 - runs[:, 3]))
            self._blocks.append((columns.astype(np.int32), by_columns))
        self._pitch = _padded(rays.rows + 2 * _PAD)

    def _arguments(self, volume: np.ndarray, turned: np.ndarray, block: Any) -> tuple[Any, ...]:
        rays = self.rays
        return volume.reshape(-1), turned, *block, *rays.lines, rays.rows, rays.volume

    def _turn(self, data: np.ndarray, turned: np.ndarray, block: Any, inwards: bool) -> None:
        rays, count = self.rays, len(block[0])
        arguments = data.reshape(-1), turned, *block, *rays.lines, rays.rows, rays.voxel_size
        share_out(_turn_kernel(self._lanes), count, 4 * count * rays.rows, *arguments, inwards)

    def _project(self, image: Tensor, out: Tensor) -> None:
        for volume, data in zip(image.numpy(), out.numpy(), strict=True):
            for block in self._blocks:
                count = len(block[0])
                turned = np.zeros(count * self._pitch, np.float32)
                arguments = self._arguments(volume, turned, block)
                share_out(_project_kernel(self._lanes), count, self.rays.samples, *arguments)
                self._turn(data, turned, block, False)

    def _backproject(self, data: Tensor, out: Tensor) -> None:
        kernel, rays = _backproject_kernel(self._lanes), self.rays
        for volume, integrals in zip(out.numpy(), data.numpy(), strict=True):
            adding = False
            for block in self._blocks:
                turned = np.zeros(len(block[0]) * self._pitch, np.float32)
                self._turn(integrals, turned, block, True)
                for major, present in ((1, block[1] < len(block[0])), (2, block[1] > 0)):
                    if present:
                        arguments = *self._arguments(volume, turned, block), major, adding
                        share_out(
                            kernel, -(-rays.volume[major] // _PLANES), rays.samples, *arguments
                        )
                        adding = True


def _padded(length: int) -> int:
    return (length + 15) // 32 * 32 + 16  # an odd count of cache lines


_pitch_of = inline(_padded)


@inline
def _path(table: Any, coordinates: Any, column: int, major: int) -> Any:
    """A column's place across the major axis, its first row's height, and the rise between rows.

    Each is given on plane 0, and then as the change from one plane to the next.
    """
    view, bin_ = divmod(column, coordinates.shape[1])
    along, depth, minor = coordinates[0, bin_], coordinates[1, bin_], 3 - major
    point, ray = table[view, 0], table[view, 1]
    inverse = 1 / (ray[0, major] + along * ray[1, major] + depth * ray[2, major])
    start = point[0, major] + along * point[1, major] + depth * point[2, major]
    slope = (ray[0, minor] + along * ray[1, minor] + depth * ray[2, minor]) * inverse
    climb, widening = (
        (ray[0, 0] + along * ray[1, 0] + depth * ray[2, 0]) * inverse,
        ray[3, 0] * inverse,
    )
    across = point[0, minor] + along * point[1, minor] + depth * point[2, minor] - start * slope
    height = point[0, 0] + along * point[1, 0] + depth * point[2, 0] - start * climb
    return across, slope, height, climb, point[3, 0] - start * widening, widening


@inline
def _copy_turned(
    source: Any, at: int, pitch: int, target: Any, to: int, to_pitch: int, size: Any, lanes: int
) -> None:
    """Copy `size[0]` lines of `size[1]` values, turning them into columns."""
    lines, length = size
    whole_lines, whole_length = lines - lines % lanes, length - length % lanes
    for line in range(0, whole_lines, lanes):
        for spot in range(0, whole_length, lanes):
            corner = to + spot * to_pitch + line
            transpose_tile(source, at + line * pitch + spot, pitch, target, corner, to_pitch, lanes)
    for line in range(lines):
        for spot in range(whole_length if line < whole_lines else 0, length):
            target[to + spot * to_pitch + line] = source[at + line * pitch + spot]


@inline
def _move_slab(
    volume: Any, slab: Any, shape: Any, major: int, start: int, inwards: bool, lanes: int
) -> None:
    """Copy between the volume and a slab of its planes, which have a border of zeros."""
    area, pitch = shape[1] * shape[2], _pitch_of(shape[0] + lanes)
    planes, plane_pitch = min(_PLANES, shape[major] - start), (shape[3 - major] + 2) * pitch
    corner, lines, length, line_pitch, spot_pitch = start, shape[1], planes, pitch, plane_pitch
    if major == 1:
        corner, lines, length = start * shape[2], planes, shape[2]
        line_pitch, spot_pitch = plane_pitch, pitch
    for z in range(0, shape[0], 16):  # a cache line of the slab
        depth = min(16, shape[0] - z)
        for line in range(lines):
            at, to = z * area + corner + line * shape[2], line * line_pitch + pitch + z
            if inwards:
                _copy_turned(volume, at, area, slab, to, spot_pitch, (depth, length), lanes)
            else:
                _copy_turned(slab, to, spot_pitch, volume, at, area, (length, depth), lanes)


@functools.cache
def _turn_kernel(lanes: int) -> Any:
    @kernel(lanes)
    def turn(
        first: int,
        last: int,
        data: Any,
        turned: Any,
        columns: Any,
        by_columns: int,
        table: Any,
        coordinates: Any,
        rows: int,
        voxel_size: float,
        inwards: bool,
    ) -> None:
        """Copy between the detector and its turned form, times each ray's length in a plane."""
        bins, pitch, lane = coordinates.shape[1], _pitch_of(rows + 2 * _PAD), counting(data, lanes)
        while first < last:
            view, bin_ = divmod(columns[first], bins)
            count = 1
            while count < min(16, last - first, bins - bin_):
                if columns[first + count] != columns[first] + count:
                    break
                count += 1
            at, to = view * rows * bins + bin_, first * pitch + _PAD
            if inwards:
                _copy_turned(data, at, bins, turned, to, pitch, (rows, count), lanes)
            for number in range(first, first + count):
                major = 2 if number < by_columns else 1
                _, slope, _, climb, _, widening = _path(table, coordinates, columns[number], major)
                for row in range(0, rows, lanes):
                    spot, steep = number * pitch + _PAD + row, (lane + row) * widening + climb
                    length = sqrt(steep * steep + (1 + slope * slope)) * voxel_size
                    store(turned, spot, lanes, load(turned, spot, lanes, lanes) * length)
            if not inwards:
                _copy_turned(turned, to, pitch, data, at, bins, (count, rows), lanes)
            first += count

    return turn


@functools.cache
def _project_kernel(lanes: int) -> Any:
    @kernel(lanes)
    def project(
        first: int,
        last: int,
        volume: Any,
        turned: Any,
        columns: Any,
        by_columns: int,
        table: Any,
        coordinates: Any,
        rows: int,
        shape: Any,
    ) -> None:
        depth, lane = shape[0], counting(volume, lanes)
        pitch, row_pitch = _pitch_of(depth + lanes), _pitch_of(rows + 2 * _PAD)
        blend = np.zeros(depth + 2 * _PAD, np.float32)
        for major in (2, 1):
            begin = first if major == 2 else max(first, by_columns)
            end, side = min(last, by_columns) if major == 2 else last, shape[3 - major]
            if begin >= end:
                continue
            slab = np.zeros(_PLANES * (side + 2) * pitch, np.float32)
            for start in range(0, shape[major], _PLANES):
                _move_slab(volume, slab, shape, major, start, True, lanes)
                for number in range(begin, end):
                    path = _path(table, coordinates, columns[number], major)
                    for plane in range(start, min(start + _PLANES, shape[major])):
                        place = path[0] + plane * path[1] + 1
                        if not 0 < place < side + 1:
                            continue
                        height, rise = path[2] + plane * path[3], path[4] + plane * path[5]
                        hat = 1 / rise
                        low = int(min(max((-1 - height) * hat + 1, 0.0), rows))
                        high = int(min(max((depth - height) * hat + 1, 0.0), rows))
                        if low >= high:
                            continue
                        beside = ((plane - start) * (side + 2) + int(place)) * pitch
                        share, position = place - int(place), height + low * rise + _PAD
                        top = min(int(height + high * rise) + 2, depth)
                        for z in range(max(int(position) - _PAD, 0) // lanes * lanes, top, lanes):
                            near = load(slab, beside + z, lanes, lanes)
                            far = load(slab, beside + pitch + z, lanes, lanes)
                            store(blend, _PAD + z, lanes, near + (far - near) * share)
                        used = int(min(lanes, 1 + (2 * lanes - 2.01) * hat))
                        kept = leading(filled(volume, 1, lanes), used)
                        offsets, to = lane * rise * kept, number * row_pitch + _PAD
                        for row in range(to + low, to + high, used):
                            base = int(position)
                            local = offsets + (position - base)
                            index = truncate(local)
                            below = look_up(blend, base, 0, index, 2, 1)
                            above = look_up(blend, base + 1, 0, index, 2, 1)
                            found = below + (above - below) * (local - as_floats(volume, index))
                            store(
                                turned, row, lanes, load(turned, row, lanes, lanes) + found * kept
                            )
                            position += used * rise

    return project


@functools.cache
def _backproject_kernel(lanes: int) -> Any:
    @kernel(lanes)
    def backproject(
        first: int,
        last: int,
        volume: Any,
        turned: Any,
        columns: Any,
        by_columns: int,
        table: Any,
        coordinates: Any,
        rows: int,
        shape: Any,
        major: int,
        adding: bool,
    ) -> None:
        depth, lane = shape[0], counting(volume, lanes)
        pitch, row_pitch, side = (
            _pitch_of(depth + lanes),
            _pitch_of(rows + 2 * _PAD),
            shape[3 - major],
        )
        begin, end = (0, by_columns) if major == 2 else (by_columns, len(columns))
        slab = np.zeros(_PLANES * (side + 2) * pitch, np.float32)
        for start in range(first * _PLANES, min(last * _PLANES, shape[major]), _PLANES):
            if adding:
                _move_slab(volume, slab, shape, major, start, True, lanes)
            else:
                slab[:] = 0
            for number in range(begin, end):
                path = _path(table, coordinates, columns[number], major)
                for plane in range(start, min(start + _PLANES, shape[major])):
                    place = path[0] + plane * path[1] + 1
                    if not 0 < place < side + 1:
                        continue
                    height, rise = path[2] + plane * path[3], path[4] + plane * path[5]
                    low = int(min(max(height, 0.0), depth))
                    high = int(min(max(height + (rows - 1) * rise + 2, 0.0), depth))
                    hat = 1 / rise  # in rows, on each side of a voxel
                    taps, used = math.ceil(2 * hat), int(min(lanes, 1 + (2 * lanes - 1.01) * rise))
                    kept = leading(filled(volume, 1, lanes), used)
                    far = kept * (place - int(place))
                    near, offsets = kept - far, lane * hat * kept
                    to = ((plane - start) * (side + 2) + int(place)) * pitch
                    # The first row under a voxel's hat is the whole part of this.
                    position, own = (low - height - 1) * hat + 1 + _PAD, number * row_pitch
                    for z in range(to + low, to + high, used):
                        base = int(position)
                        local = offsets + (position - base)
                        index = truncate(local)
                        rising = (as_floats(volume, index) + 1 - local) * rise
                        summed = filled(volume, 0, lanes)
                        for tap in range(own + base, own + base + taps):
                            weight = maximum(minimum(rising, 2 - rising), 0)
                            summed += look_up(turned, tap, 0, index, 2, 1) * weight
                            rising += rise
                        store(slab, z, lanes, load(slab, z, lanes, lanes) + summed * near)
                        store(
                            slab,
                            z + pitch,
                            lanes,
                            load(slab, z + pitch, lanes, lanes) + summed * far,
                        )
                        position += used * hat
            _move_slab(volume, slab, shape, major, start, False, lanes)

    return backproject
