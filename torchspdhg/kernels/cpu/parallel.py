"""Parallel beam in float32 with no gathers: load a run of values and permute it in registers.

Positions are fixed-point numbers: 32.32 bits for the first lane, 5.27 bits within a register.
Stacks go four slices at a time, which share the indices and weights.
"""

import functools
from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import Rays
from torchspdhg.kernels.cpu._compile import inline, kernel
from torchspdhg.kernels.cpu._memory import add_to_slices, load, look_up, store, transpose_tile
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import as_floats, filled, maximum

_WHOLE = 2.0**32
_BITS = 27
_ONE = 2**_BITS
_STRIP = 16  # image lines that stay in the cache while every view passes over them
_MARGIN = 96  # zeros beside a line: a strip's slant, a register's overshoot and its window
_VIEW_BLOCK = 24  # views that stay in the cache while every pixel reads them
_SLICES = 4


def suits(rays: Rays, lanes: int) -> bool:
    """Whether one register's bins span two registers of pixels, and its pixels one of bins."""
    if not (lanes and rays.parallel):
        return False
    half_widths = rays.hats[:, 3]
    return bool(half_widths.max() <= 1 + 1e-9 and (lanes - 1) / half_widths.min() < 2 * lanes - 2.5)


class ParallelProjector(Projector):
    """The fastest CPU path, for voxels about as large as the bins."""

    def __init__(self, rays: Rays, lanes: int, interpolate: bool = False) -> None:
        """With `interpolate`, `backproject` reads the bins linearly, as FBP does."""
        super().__init__(rays)
        self._lanes = lanes
        origin, down, right, half_width, peak, by_rows = rays.hats.T
        along, across = np.where(by_rows > 0, [right, down], [down, right])
        lane_steps, lowest = _lane_steps(1 / along, lanes)
        walks = np.stack([-origin / along, 1 / along, -across / along, lowest, peak, by_rows], 1)
        self._forward = walks, lane_steps, np.argsort(by_rows, kind="stable")
        if interpolate:
            half_width = peak = np.ones(rays.views)
        lane_steps, lowest = _lane_steps(right, lanes)
        landings = np.rint(np.stack([origin + lowest + lanes + 1, down, right], 1) * _WHOLE)
        hats = np.stack([half_width * _ONE, (1 - half_width) * _ONE, peak / half_width], 1)
        self._backward = landings.astype(np.int64), lane_steps, hats.astype(np.float32)

    def _project(self, image: Tensor, out: Tensor) -> None:
        self._run(_project_kernel, self.rays.views, image, out, self._forward)

    def _backproject(self, data: Tensor, out: Tensor) -> None:
        self._run(_backproject_kernel, self.rays.shape[0], data, out, self._backward)

    def _run(self, make: Any, parts: int, source: Tensor, out: Tensor, tables: Any) -> None:
        rays, given, result = self.rays, source.numpy(), out.numpy()
        grouped = len(given) - len(given) % _SLICES
        for slices, chosen in ((_SLICES, slice(grouped)), (1, slice(grouped, None))):
            if count := len(given[chosen]):
                arrays = given[chosen].reshape(-1), result[chosen].reshape(-1)
                jobs, work = parts * count // slices, rays.samples * count
                sizes = *rays.shape, rays.bins
                share_out(make(self._lanes, slices), jobs, work, *arrays, *sizes, *tables)


def _lane_steps(step: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's fixed-point distance from the lowest lane, and that lane's from the first."""
    offsets = step[:, None] * np.arange(lanes)
    lowest = offsets.min(1)
    fixed = np.rint((offsets - lowest[:, None]) * _ONE).astype(np.uint32)
    return fixed.view(np.int32).reshape(-1), lowest


@inline
def _within_register(position: Any, lane_steps: Any, like: Any) -> Any:
    """Each lane's index in the register at `position`, and its fraction in units of 2⁻²⁷."""
    local = lane_steps + ((position & 0xFFFFFFFF) >> (32 - _BITS))
    return local >> _BITS, as_floats(like, local & (_ONE - 1))


@inline
def _pack(
    image: Any,
    at: int,
    height: int,
    width: int,
    by_rows: float,
    start: int,
    lines: int,
    strip: Any,
    to: int,
    pitch: int,
    lanes: int,
) -> None:
    """Copy `lines` rows, or columns turned into rows, between margins of zeros."""
    if by_rows:
        for line in range(lines):
            row = at + (start + line) * width
            for column in range(0, width, lanes):
                values = load(image, row + column, width - column, lanes)
                store(strip, to + line * pitch + column, width - column, values)
        return
    tiled = height - height % lanes if lines == _STRIP else 0
    for row in range(0, tiled, lanes):
        for line in range(0, _STRIP, lanes):
            corner = at + row * width + start + line
            transpose_tile(image, corner, width, strip, to + line * pitch + row, pitch, lanes)
    for row in range(tiled, height):
        for line in range(lines):
            strip[to + line * pitch + row] = image[at + row * width + start + line]


@functools.cache
def _project_kernel(lanes: int, slices: int) -> Any:
    wide = lanes * slices

    @kernel(lanes, slices)
    def project(
        first: int,
        last: int,
        image: Any,
        out: Any,
        height: int,
        width: int,
        bins: int,
        walks: Any,
        lane_steps: Any,
        order: Any,
    ) -> None:
        views = len(order)
        pitch = (max(height, width) + 2 * _MARGIN) // 32 * 32 + 48  # an odd count of cache lines
        strip = np.empty(slices * _STRIP * pitch, np.float32)
        job = first
        while job < last:
            # A run of views of one group of slices that all step the same way.
            group, begin = divmod(job, views)
            by_rows, end = walks[order[begin], 5], begin
            while job < last and end < views and walks[order[end], 5] == by_rows:
                for item in range(group * slices, (group + 1) * slices):
                    at = (item * views + order[end]) * bins
                    out[at : at + bins] = 0
                job, end = job + 1, end + 1
            count, length = (height, width) if by_rows else (width, height)
            strip[:] = 0
            for start in range(0, count, _STRIP):
                lines = min(_STRIP, count - start)
                for k in range(slices):
                    at, to = (group * slices + k) * height * width, k * _STRIP * pitch + _MARGIN
                    _pack(image, at, height, width, by_rows, start, lines, strip, to, pitch, lanes)
                for view in order[begin:end]:
                    step, slope, peak = walks[view, 1], walks[view, 2], walks[view, 4]
                    origin = walks[view, 0] + start * slope
                    slant = (lines - 1) * slope
                    enter = (-1 - origin - max(slant, 0.0)) / step
                    leave = (length - origin - min(slant, 0.0)) / step
                    low = max(int(np.ceil(min(enter, leave))), 0)
                    high = min(int(np.floor(max(enter, leave))) + 1, bins)
                    steps = load(lane_steps, view * lanes, lanes, lanes)
                    advance = int(np.rint(slope * _WHOLE)) + (pitch << 32)
                    for bin_ in range(low, high, lanes):
                        position = int((origin + bin_ * step + walks[view, 3] + _MARGIN) * _WHOLE)
                        level, rise = filled(out, 0, wide), filled(out, 0, wide)
                        for _ in range(lines):
                            index, fraction = _within_register(position, steps, out)
                            at = position >> 32
                            left = look_up(strip, at, _STRIP * pitch, index, 2, slices)
                            right = look_up(strip, at, _STRIP * pitch, index + 1, 2, slices)
                            level += left
                            rise += (right - left) * fraction
                            position += advance
                        at = (group * slices * views + view) * bins + bin_
                        integral = (level + rise * (1 / _ONE)) * peak
                        add_to_slices(out, at, views * bins, high - bin_, integral, slices)

    return project


@inline
def _add_view(
    summed: Any, block: Any, line: int, bins: int, position: int, hat: Any, lanes: int, slices: int
) -> Any:
    steps, falling, rising = hat
    index, fraction = _within_register(position, steps, block)
    pitch = bins + 2 * lanes + 2
    # Pixels that miss the detector read the zeros beside it, on one side or the other.
    at = line * pitch + np.int64(min(np.uint64(position >> 32), np.uint64(bins + lanes + 1)))
    left = look_up(block, at, _VIEW_BLOCK * pitch, index, 1, slices)
    right = look_up(block, at + 1, _VIEW_BLOCK * pitch, index, 1, slices)
    summed += left * maximum(falling - fraction, 0)
    return summed + right * maximum(fraction - rising, 0)


@inline
def _flush(out: Any, at: int, stride: int, count: int, summed: Any, slices: int) -> None:
    add_to_slices(out, at, stride, count, summed * (1 / _ONE), slices)


@functools.cache
def _backproject_kernel(lanes: int, slices: int) -> Any:
    # A lone slice takes four registers of pixels abreast, which share each view's constants.
    wide, abreast = lanes * slices, _SLICES // slices

    @kernel(lanes, slices)
    def backproject(
        first: int,
        last: int,
        data: Any,
        out: Any,
        height: int,
        width: int,
        bins: int,
        landings: Any,
        lane_steps: Any,
        hats: Any,
    ) -> None:
        views, pitch = len(landings), bins + 2 * lanes + 2
        block = np.zeros(slices * _VIEW_BLOCK * pitch, np.float32)
        for group in range(first // height, (last - 1) // height + 1):
            top, bottom = max(first - group * height, 0), min(last - group * height, height)
            for item in range(group * slices, (group + 1) * slices):
                out[(item * height + top) * width : (item * height + bottom) * width] = 0
            for start in range(0, views, _VIEW_BLOCK):
                count = min(_VIEW_BLOCK, views - start)
                for k in range(slices):
                    for line in range(count):
                        at = ((group * slices + k) * views + start + line) * bins
                        to = (k * _VIEW_BLOCK + line) * pitch + lanes + 1
                        for bin_ in range(0, bins, lanes):
                            values = load(data, at + bin_, bins - bin_, lanes)
                            store(block, to + bin_, bins - bin_, values * hats[start + line, 2])
                for row in range(top, bottom):
                    for column in range(0, width, abreast * lanes):
                        sum_0 = sum_1 = sum_2 = sum_3 = filled(out, 0, wide)
                        for line in range(count):
                            view = np.uint64(start + line)  # unsigned: no wrap-around test
                            position = landings[view, 0] + row * landings[view, 1]
                            position += column * landings[view, 2]
                            steps = load(lane_steps, (start + line) * lanes, lanes, lanes)
                            onward = lanes * landings[view, 2]
                            hat = steps, hats[view, 0], hats[view, 1]
                            sum_0 = _add_view(
                                sum_0, block, line, bins, position, hat, lanes, slices
                            )
                            if abreast > 1:
                                sum_1 = _add_view(
                                    sum_1, block, line, bins, position + onward, hat, lanes, slices
                                )
                                position += 2 * onward
                                sum_2 = _add_view(
                                    sum_2, block, line, bins, position, hat, lanes, slices
                                )
                                sum_3 = _add_view(
                                    sum_3, block, line, bins, position + onward, hat, lanes, slices
                                )
                        at, left = (group * slices * height + row) * width + column, width - column
                        _flush(out, at, height * width, left, sum_0, slices)
                        if abreast > 1:
                            _flush(out, at + lanes, 0, left - lanes, sum_1, slices)
                            _flush(out, at + 2 * lanes, 0, left - 2 * lanes, sum_2, slices)
                            _flush(out, at + 3 * lanes, 0, left - 3 * lanes, sum_3, slices)

    return backproject
