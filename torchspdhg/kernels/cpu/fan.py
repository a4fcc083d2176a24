"""Fan beam on a flat detector in float32, by permutes as in parallel beam.

Projection takes a register of rays through a strip. The transpose is read from the pixels: with `D`
a ray's direction and `c` its cross product with the way from the source to the pixel, Joseph's
weight is `|D|/d²·(d − |c|)₊`, where `d` is the larger component of `D`. All are linear in the bin.
"""

import functools
import math
from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import Rays, cross
from torchspdhg.kernels.cpu._compile import inline, kernel
from torchspdhg.kernels.cpu._memory import add_to_slices, load, look_up, store
from torchspdhg.kernels.cpu._strips import (
    MARGIN,
    ONE,
    STRIP,
    WHOLE,
    crossing,
    pack,
    run_on_stack,
    strip_pitch,
)
from torchspdhg.kernels.cpu._vector import (
    as_floats,
    counting,
    filled,
    leading,
    maximum,
    minimum,
    truncate,
)

_RUN_BLOCK = _VIEW_BLOCK = 32  # whose tables stay in the cache
_WIDEST_HAT = 8.0  # bins on each side of a pixel; the general path is faster beyond
_PAD = 64  # zeros beside the detector: a window, and the widest hat's taps


def _fans(rays: Rays) -> np.ndarray:
    """`(views, 3, 2)`: the source, the first bin's direction and its step, as (row, column)."""
    table, (along, _) = rays.lines
    step = (along[1] - along[0]) * table[:, 1, 1]
    first = table[:, 1, 0] + along[0] * table[:, 1, 1]
    fans = np.stack([table[:, 0, 0], first, step], 1)[..., 1:]
    fans[:, 1:] /= np.linalg.norm(fans[:, 2], axis=1).clip(1e-300)[:, None, None]
    return fans


def suits(rays: Rays, lanes: int) -> bool:
    """Whether it is a fan of under 90°, with the whole grid well in front of the source."""
    in_plane = len(rays.shape) == 2 and not rays.lines[0][..., 0].any()
    if not (lanes and in_plane and rays.divergent and rays.flat and rays.bins > 1):
        return False
    source, first, step = _fans(rays).transpose(1, 0, 2)
    last = first + (rays.bins - 1) * step
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * (np.array(rays.shape) + 1) - 1
    ways, side = corners[:, None] - source, np.sign(cross(first, step))
    depth = (cross(ways, step) * side).min(0)
    longest = np.maximum(np.abs(first), np.abs(last)).max(1)
    return bool(((first * last).sum(1) > 0).all() and (longest < _WIDEST_HAT * (depth - 1)).all())


class FanProjector(Projector):
    """The CPU path for a slice in fan beam."""

    def __init__(self, rays: Rays, lanes: int) -> None:
        super().__init__(rays)
        self._lanes, self._tables = lanes, (_fans(rays), rays.voxel_size)

    def _project(self, image: Tensor, out: Tensor) -> None:
        make, runs = functools.partial(_project_kernel, self._lanes), self.rays.runs
        # Jobs are bins, so that threads get like shares; each takes the runs that begin in its own.
        ends = np.cumsum([0, *(runs[:, 2] - runs[:, 1])])
        run_on_stack(make, int(ends[-1]), self.rays, image, out, *self._tables, runs, ends)

    def _backproject(self, data: Tensor, out: Tensor) -> None:
        make = functools.partial(_backproject_kernel, self._lanes)
        run_on_stack(make, self.rays.shape[0], self.rays, data, out, *self._tables)


@inline
def _slope(fan: Any, major: int, bin_: float) -> float:
    minor = 1 - major
    return (fan[1, minor] + bin_ * fan[2, minor]) / (fan[1, major] + bin_ * fan[2, major])


@inline
def _usable_lanes(fan: Any, major: int, low: int, high: int, lines: int, lanes: int) -> int:
    """How many neighbouring rays stay within two registers of pixels on every line."""
    turn = abs(fan[1, 0] * fan[2, 1] - fan[1, 1] * fan[2, 0])
    least = min(
        abs(fan[1, major] + low * fan[2, major]), abs(fan[1, major] + (high - 1) * fan[2, major])
    )
    spacing = max(abs(fan[0, major]), abs(lines - fan[0, major])) * turn / least**2
    return int(min(lanes, 1 + (2 * lanes - 2.01) / spacing))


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
        fans: Any,
        voxel_size: float,
        runs: Any,
        ends: Any,
    ) -> None:
        views, pitch, room = len(fans), strip_pitch(height, width), bins + lanes
        strip = np.empty(slices * STRIP * pitch, np.float32)
        sums = np.empty(slices * _RUN_BLOCK * room, np.float32)
        # The slope in the middle of each register, and each ray's departure from it.
        middles, spreads = np.empty(_RUN_BLOCK * room), np.empty(_RUN_BLOCK * room, np.float32)
        for group in range(first // ends[-1], (last - 1) // ends[-1] + 1):
            begin = np.searchsorted(ends[:-1], first - group * ends[-1])
            stop = np.searchsorted(ends[:-1], last - group * ends[-1])
            while begin < stop:
                by_rows, end = runs[begin, 3], begin
                while end < min(stop, begin + _RUN_BLOCK) and runs[end, 3] == by_rows:
                    end += 1
                major = 1 - by_rows
                count, length = (height, width) if by_rows else (width, height)
                strip[:], sums[:], spreads[:] = 0, 0, 0
                for run in range(begin, end):
                    fan, low, high = fans[runs[run, 0]], runs[run, 1], runs[run, 2]
                    used, own = _usable_lanes(fan, major, low, high, count, lanes), run - begin
                    for bin_ in range(low, high, used):
                        top = min(bin_ + used, high)
                        middle = (_slope(fan, major, bin_) + _slope(fan, major, top - 1)) / 2
                        middles[own * room + bin_] = middle
                        for ray in range(bin_, top):
                            spreads[own * room + ray] = (_slope(fan, major, ray) - middle) * ONE
                for start in range(0, count, STRIP):
                    lines = min(STRIP, count - start)
                    for k in range(slices):
                        at, to = (group * slices + k) * height * width, k * STRIP * pitch + MARGIN
                        pack(
                            image, at, height, width, by_rows, start, lines, strip, to, pitch, lanes
                        )
                    for run in range(begin, end):
                        fan, low, high = fans[runs[run, 0]], runs[run, 1], runs[run, 2]
                        used = _usable_lanes(fan, major, low, high, count, lanes)
                        distance, source = start - fan[0, major], fan[0, 1 - major]
                        for at in range(
                            (run - begin) * room + low, (run - begin) * room + high, used
                        ):
                            place = source + distance * middles[at]
                            if not -STRIP - lanes < place < length + STRIP + lanes:
                                continue
                            spread = leading(load(spreads, at, lanes, lanes), used)
                            steps, turn = (
                                truncate(spread * distance) + (lanes - 1) * ONE,
                                truncate(spread),
                            )
                            position = int((place + MARGIN - lanes + 1) * WHOLE)
                            advance = int(np.rint(middles[at] * WHOLE)) + (pitch << 32)
                            level, rise = filled(out, 0, wide), filled(out, 0, wide)
                            for _ in range(lines):
                                left, gain = crossing(strip, position, steps, pitch, slices)
                                level, rise = level + left, rise + gain
                                position, steps = position + advance, steps + turn
                            found = (level + rise * (1 / ONE)) * leading(
                                filled(out, 1, lanes), used
                            )
                            add_to_slices(sums, at, _RUN_BLOCK * room, lanes, found, slices)
                for run in range(begin, end):
                    view = runs[run, 0]
                    for bin_ in range(runs[run, 1], runs[run, 2]):
                        scale = voxel_size * math.sqrt(1 + _slope(fans[view], major, bin_) ** 2)
                        for k in range(slices):
                            summed = sums[(k * _RUN_BLOCK + run - begin) * room + bin_]
                            out[((group * slices + k) * views + view) * bins + bin_] = (
                                summed * scale
                            )
                begin = end

    return project


@inline
def _row_terms(fan: Any, row: int, width: int, bins: int) -> Any:
    """What is constant along a row of pixels in one view.

    These are the cross product, as `c + column·c_step + bin·(k + column·k_step)`; the larger and
    the smaller component of the rays' direction, each at bin 0 and per bin; the widest hat in bins;
    the most bins from one pixel to the next; and whether the two components change places.
    """
    down, right, down_step, right_step = fan[1, 0], fan[1, 1], fan[2, 0], fan[2, 1]
    c, c_step = (row - fan[0, 0]) * right + fan[0, 1] * down, -down
    k, k_step = (row - fan[0, 0]) * right_step + fan[0, 1] * down_step, -down_step
    # Where a component is the larger, it has the sign that it has on the fan's bisector.
    last_down, last_right = down + (bins - 1) * down_step, right + (bins - 1) * right_step
    ratio = math.sqrt((last_down**2 + last_right**2) / (down**2 + right**2))
    down_sign, right_sign = np.sign(down * ratio + last_down), np.sign(right * ratio + last_right)
    downs, rights = (
        (down * down_sign, down_step * down_sign),
        (right * right_sign, right_step * right_sign),
    )
    far = k + (width - 1) * k_step
    ends = -c / k, -(c + (width - 1) * c_step) / far
    low = min(max(min(ends) - _WIDEST_HAT, 0.0), bins - 1.0)
    high = min(max(max(ends) + _WIDEST_HAT, 0.0), bins - 1.0)
    down_ends = downs[0] + low * downs[1], downs[0] + high * downs[1]
    right_ends = rights[0] + low * rights[1], rights[0] + high * rights[1]
    by_rows, nearest = down_ends[0] > right_ends[0], min(abs(k), abs(far))
    mixed = by_rows != (down_ends[1] > right_ends[1])
    hat = max(max(down_ends), max(right_ends)) / (nearest - 1)
    pace = (max(abs(down + low * down_step), abs(down + high * down_step)) + 2 * _WIDEST_HAT) / (
        nearest - 1
    )
    larger, smaller = (downs, rights) if by_rows else (rights, downs)
    return (c, c_step, k, k_step), larger, smaller, hat, pace, mixed


@inline
def _anchor(
    terms: Any,
    groups: int,
    used: int,
    window: int,
    bins: int,
    bases: Any,
    known: Any,
    exact_lane: Any,
    lanes: int,
) -> None:
    """Each register's first bin, and the terms there. They cancel, so this is in float64."""
    (c, c_step, k, k_step), larger, smaller, hat = terms[0], terms[1], terms[2], terms[3]
    room, half = len(bases), (used - 1) / 2
    last = room - lanes - 1  # beyond the row's end, the bounds on the pace do not hold
    for number in range(0, groups, lanes):
        columns = (exact_lane + number) * used
        crosses, depths = columns * c_step + c, columns * k_step + k
        middles = minimum(columns + half, last)
        places = (middles * c_step + c) / (middles * k_step + k)
        lowest = (1.5 - hat - window / 2 + _PAD) - places
        firsts = truncate(minimum(maximum(lowest, 0), bins + _PAD))
        store(bases, number, lanes, firsts)
        base = as_floats(exact_lane, firsts) - _PAD
        store(known, number, lanes, as_floats(known, crosses + base * depths))
        store(known, room + number, lanes, as_floats(known, base * k_step + c_step))
        store(known, 2 * room + number, lanes, as_floats(known, depths))
        store(known, 3 * room + number, lanes, as_floats(known, base * larger[1] + larger[0]))
        store(known, 4 * room + number, lanes, as_floats(known, base * smaller[1] + smaller[0]))


@inline
def _add_row(
    sums: Any,
    block: Any,
    line: int,
    terms: Any,
    groups: int,
    used: int,
    bases: Any,
    known: Any,
    registers: int,
    mixed: bool,
    lanes: int,
    slices: int,
    wide: int,
) -> None:
    """Add one view, which begins at `line` of the block, to a row of pixels."""
    room, stride, taps = len(bases), len(block) // slices, math.ceil(2 * terms[3])
    lane, kept = counting(sums, lanes), leading(filled(sums, 1, lanes), used)
    deeper, larger_step, smaller_step = lane * terms[0][3], terms[1][1], terms[2][1]
    for number in range(groups):
        depths = deeper + known[np.uint64(2 * room + number)]
        cross = lane * known[np.uint64(room + number)] + known[np.uint64(number)]
        index = truncate(maximum((1 - terms[3]) - cross / depths, 0))
        tap, at = as_floats(sums, index), line + bases[np.uint64(number)]
        cross += tap * depths
        larger = tap * larger_step + known[np.uint64(3 * room + number)]
        rising, falling, lead = larger + cross, larger - cross, larger
        if mixed:
            lead = tap * smaller_step + known[np.uint64(4 * room + number)] - larger
        summed = filled(sums, 0, wide)
        for spot in range(at, at + taps):
            weight = minimum(rising, falling)
            if mixed:
                weight, lead = weight + maximum(lead, 0), lead + (smaller_step - larger_step)
            summed += look_up(block, spot, stride, index, registers, slices) * maximum(weight, 0)
            rising, falling = rising + (depths + larger_step), falling - (depths - larger_step)
        add_to_slices(sums, number * used, room, lanes, summed * kept, slices)


@functools.cache
def _backproject_kernel(lanes: int, slices: int) -> Any:
    wide = lanes * slices

    @kernel(lanes, slices)
    def backproject(
        first: int,
        last: int,
        data: Any,
        out: Any,
        height: int,
        width: int,
        bins: int,
        fans: Any,
        voxel_size: float,
    ) -> None:
        views, pitch, room = len(fans), bins + 2 * _PAD, width + lanes
        block = np.zeros(slices * _VIEW_BLOCK * pitch, np.float32)
        sums, exact_lane = np.empty(slices * room, np.float32), counting(fans, lanes)
        bases, known = np.empty(room, np.int32), np.empty(5 * room, np.float32)
        for group in range(first // height, (last - 1) // height + 1):
            top, bottom = max(first - group * height, 0), min(last - group * height, height)
            for start in range(0, views, _VIEW_BLOCK):
                count = min(_VIEW_BLOCK, views - start)
                for line in range(count):
                    fan = fans[start + line]
                    for bin_ in range(bins):
                        down, right = fan[1, 0] + bin_ * fan[2, 0], fan[1, 1] + bin_ * fan[2, 1]
                        scale = voxel_size * math.sqrt(down**2 + right**2) / max(down**2, right**2)
                        for k in range(slices):
                            value = data[
                                ((group * slices + k) * views + start + line) * bins + bin_
                            ]
                            block[(k * _VIEW_BLOCK + line) * pitch + _PAD + bin_] = value * scale
                for row in range(top, bottom):
                    sums[:] = 0
                    for line in range(count):
                        terms = _row_terms(fans[start + line], row, width, bins)
                        pace, mixed = terms[4], terms[5]
                        used = int(min(lanes, 1 + (2 * lanes - 1.2) / pace))
                        groups, narrow = -(-width // used), pace < 0.97 and not mixed
                        _anchor(
                            terms,
                            groups,
                            used,
                            lanes * (2 - narrow),
                            bins,
                            bases,
                            known,
                            exact_lane,
                            lanes,
                        )
                        at = line * pitch
                        # Three copies, each compiled without the work that it does not need.
                        if narrow:
                            _add_row(
                                sums,
                                block,
                                at,
                                terms,
                                groups,
                                used,
                                bases,
                                known,
                                1,
                                False,
                                lanes,
                                slices,
                                wide,
                            )
                        elif mixed:
                            _add_row(
                                sums,
                                block,
                                at,
                                terms,
                                groups,
                                used,
                                bases,
                                known,
                                2,
                                True,
                                lanes,
                                slices,
                                wide,
                            )
                        else:
                            _add_row(
                                sums,
                                block,
                                at,
                                terms,
                                groups,
                                used,
                                bases,
                                known,
                                2,
                                False,
                                lanes,
                                slices,
                                wide,
                            )
                    for k in range(slices):
                        at = ((group * slices + k) * height + row) * width
                        for column in range(0, width, lanes):
                            left, summed = (
                                width - column,
                                load(sums, k * room + column, lanes, lanes),
                            )
                            if start:
                                summed += load(out, at + column, left, lanes)
                            store(out, at + column, left, summed)

    return backproject
