"""Parallel beam in float32 with no gathers: load a run of values and permute it in registers."""

import functools
from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import Rays
from torchspdhg.kernels.cpu._compile import inline, kernel
from torchspdhg.kernels.cpu._memory import add_to_slices, load, look_up, store
from torchspdhg.kernels.cpu._strips import (
    MARGIN,
    ONE,
    SLICES,
    STRIP,
    WHOLE,
    crossing,
    pack,
    run_on_stack,
    strip_pitch,
    within_register,
)
from torchspdhg.kernels.cpu._vector import filled, maximum

_VIEW_BLOCK = 24  # views that stay in the cache while every pixel reads them


def suits(rays: Rays, lanes: int) -> bool:
    """Whether one register's bins span two registers of pixels, and its pixels one of bins."""
    if not (lanes and rays.parallel):
        return False
    half_widths = rays.hats[:, 3]
    return bool(half_widths.max() <= 1 + 1e-9 and (lanes - 1) / half_widths.min() < 2 * lanes - 2.5)


class ParallelProjector(Projector):
    """The fastest CPU path, for voxels about as large as the bins."""

    def __init__(self, rays: Rays, lanes: int) -> None:
        super().__init__(rays)
        self._lanes = lanes
        origin, down, right, half_width, peak, by_rows = rays.hats.T
        along, across = np.where(by_rows > 0, [right, down], [down, right])
        lane_steps, lowest = _lane_steps(1 / along, lanes)
        walks = np.stack([-origin / along, 1 / along, -across / along, lowest, peak, by_rows], 1)
        self._forward = walks, lane_steps, np.argsort(by_rows, kind="stable")
        lane_steps, lowest = _lane_steps(right, lanes)
        positions = np.rint(np.stack([origin + lowest + lanes + 1, down, right], 1) * WHOLE)
        hats = np.stack([half_width * ONE, (1 - half_width) * ONE, peak / half_width], 1)
        self._backward = positions.astype(np.int64), lane_steps, hats.astype(np.float32)

    def _project(self, image: Tensor, out: Tensor) -> None:
        make = functools.partial(_project_kernel, self._lanes)
        run_on_stack(make, self.rays.views, self.rays, image, out, *self._forward)

    def _backproject(self, data: Tensor, out: Tensor) -> None:
        make = functools.partial(_backproject_kernel, self._lanes)
        run_on_stack(make, self.rays.shape[0], self.rays, data, out, *self._backward)


def _lane_steps(step: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's fixed-point distance from the lowest lane, and that lane's from the first."""
    offsets = step[:, None] * np.arange(lanes)
    lowest = offsets.min(1)
    fixed = np.rint((offsets - lowest[:, None]) * ONE).astype(np.uint32)
    return fixed.view(np.int32).reshape(-1), lowest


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
        pitch = strip_pitch(height, width)
        strip = np.empty(slices * STRIP * pitch, np.float32)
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
            for start in range(0, count, STRIP):
                lines = min(STRIP, count - start)
                for k in range(slices):
                    at, to = (group * slices + k) * height * width, k * STRIP * pitch + MARGIN
                    pack(image, at, height, width, by_rows, start, lines, strip, to, pitch, lanes)
                for view in order[begin:end]:
                    step, slope, peak = walks[view, 1], walks[view, 2], walks[view, 4]
                    origin = walks[view, 0] + start * slope
                    slant = (lines - 1) * slope
                    enter = (-1 - origin - max(slant, 0.0)) / step
                    leave = (length - origin - min(slant, 0.0)) / step
                    low = max(int(np.ceil(min(enter, leave))), 0)
                    high = min(int(np.floor(max(enter, leave))) + 1, bins)
                    steps = load(lane_steps, view * lanes, lanes, lanes)
                    advance = int(np.rint(slope * WHOLE)) + (pitch << 32)
                    for bin_ in range(low, high, lanes):
                        position = int((origin + bin_ * step + walks[view, 3] + MARGIN) * WHOLE)
                        level, rise = filled(out, 0, wide), filled(out, 0, wide)
                        for _ in range(lines):
                            left, gain = crossing(strip, position, steps, pitch, slices)
                            level, rise = level + left, rise + gain
                            position += advance
                        at = (group * slices * views + view) * bins + bin_
                        integral = (level + rise * (1 / ONE)) * peak
                        add_to_slices(out, at, views * bins, high - bin_, integral, slices)

    return project


@inline
def _add_view(
    summed: Any, block: Any, line: int, bins: int, position: int, hat: Any, lanes: int, slices: int
) -> Any:
    steps, falling, rising = hat
    index, fraction = within_register(position, steps, block)
    pitch = bins + 2 * lanes + 2
    # Pixels that miss the detector read the zeros beside it, on one side or the other.
    at = line * pitch + np.int64(min(np.uint64(position >> 32), np.uint64(bins + lanes + 1)))
    left = look_up(block, at, _VIEW_BLOCK * pitch, index, 1, slices)
    right = look_up(block, at + 1, _VIEW_BLOCK * pitch, index, 1, slices)
    summed += left * maximum(falling - fraction, 0)
    return summed + right * maximum(fraction - rising, 0)


@inline
def _flush(out: Any, at: int, stride: int, count: int, summed: Any, slices: int) -> None:
    add_to_slices(out, at, stride, count, summed * (1 / ONE), slices)


@functools.cache
def _backproject_kernel(lanes: int, slices: int) -> Any:
    # A lone slice takes four registers of pixels abreast, which share each view's constants.
    wide, abreast = lanes * slices, SLICES // slices

    @kernel(lanes, slices)
    def backproject(
        first: int,
        last: int,
        data: Any,
        out: Any,
        height: int,
        width: int,
        bins: int,
        positions: Any,
        lane_steps: Any,
        hats: Any,
    ) -> None:
        views, pitch = len(positions), bins + 2 * lanes + 2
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
                            position = positions[view, 0] + row * positions[view, 1]
                            position += column * positions[view, 2]
                            steps = load(lane_steps, (start + line) * lanes, lanes, lanes)
                            onward = lanes * positions[view, 2]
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
