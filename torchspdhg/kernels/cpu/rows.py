"""SPDHG with one matrix row per block.

`rows` has a line per row: `σ`, the datum, a shrink factor, the dual's bounds and `θ/p`. `columns`
has six lines over the coordinates: `τ`, the cost, a threshold, a decay factor and the bounds.
"""

import math
from typing import Any

import numpy as np

from torchspdhg.kernels.cpu._compile import inline, kernel, vector_lanes
from torchspdhg.kernels.cpu._memory import load, store
from torchspdhg.kernels.cpu._vector import filled, maximum, minimum, total

_LANES = vector_lanes()


@inline
def _primal(value: float, slope: float, columns: Any, j: int) -> float:
    moved, threshold = value - columns[0, j] * (slope + columns[1, j]), columns[2, j]
    shrunk = (moved - min(max(moved, -threshold), threshold)) * columns[3, j]
    return min(max(shrunk, columns[4, j]), columns[5, j])


@inline
def _dual(y: Any, row: int, product: float, rows: Any) -> float:
    """Update one dual, and return its change."""
    old = y[row]
    y[row] = min(
        max((old + rows[row, 0] * (product - rows[row, 1])) * rows[row, 2], rows[row, 3]),
        rows[row, 4],
    )
    return y[row] - old


@kernel()
def dense_steps(
    draws: Any, x: Any, y: Any, z: Any, z_ahead: Any, rows: Any, columns: Any, matrix: Any
) -> None:
    """Take one step for each drawn row."""
    size, entries, table = len(x), matrix.reshape(-1), columns.reshape(-1).astype(x.dtype)
    # Constants that all coordinates share are read from one place, which stays in the cache.
    varying = size < _LANES or (columns != columns[:, :1]).any()
    for row in draws:
        summed = filled(x, 0, _LANES)
        for j in range(0, size, _LANES):
            count, at = size - j, j * varying
            slope = load(z_ahead, j, count, _LANES) + load(table, size + at, count, _LANES)
            moved = load(x, j, count, _LANES) - load(table, at, count, _LANES) * slope
            threshold = load(table, 2 * size + at, count, _LANES)
            moved -= minimum(maximum(moved, 0 - threshold), threshold)
            moved = maximum(
                moved * load(table, 3 * size + at, count, _LANES),
                load(table, 4 * size + at, count, _LANES),
            )
            moved = minimum(moved, load(table, 5 * size + at, count, _LANES))
            store(x, j, count, moved)
            summed += load(entries, row * size + j, count, _LANES) * moved
        change = _dual(y, row, total(summed), rows)
        for j in range(0, size, _LANES):
            step = load(entries, row * size + j, size - j, _LANES) * change
            moved = load(z, j, size - j, _LANES) + step
            store(z, j, size - j, moved)
            store(z_ahead, j, size - j, moved + step * rows[row, 5])


@inline
def _repeated(value: float, slope: float, columns: Any, j: int, times: int) -> float:
    """`times` primal steps with one slope, in closed form. They move one way, so one clamp serves."""
    push, threshold, decay = columns[0, j] * (slope + columns[1, j]), columns[2, j], columns[3, j]
    if decay < 1:
        rest = -push * decay / (1 - decay)
        value += (rest - value) * -math.expm1(times * math.log(decay))
    elif threshold == 0:
        value -= times * push
    else:
        # The path is straight on each side of zero, with at most one step to cross it.
        while times > 0 and (value != 0 or abs(push) > threshold):
            side = math.copysign(1.0, value if value != 0 else -push)
            speed = side * push + threshold
            straight = times if speed * times <= abs(value) else int(abs(value) / speed)
            value, times = value - side * speed * straight, times - straight
            if times:
                value, times = _primal(value, slope, columns, j), times - 1
    return min(max(value, columns[4, j]), columns[5, j])


@inline
def _catch_up(x: Any, z: Any, z_ahead: Any, columns: Any, j: int, behind: int) -> None:
    """Only the first step after a coordinate's last change sees the extrapolation."""
    value = _primal(x[j], z_ahead[j], columns, j)
    x[j] = _repeated(value, z[j], columns, j, behind - 1) if behind > 1 else value


@kernel()
def sparse_steps(
    draws: Any,
    x: Any,
    y: Any,
    z: Any,
    z_ahead: Any,
    rows: Any,
    columns: Any,
    starts: Any,
    where: Any,
    entries: Any,
) -> None:
    """The same at the cost of each row's entries: a coordinate is updated only when it is read."""
    done = np.zeros(len(x), np.int64)
    for step, row in enumerate(draws):
        product = 0.0
        for at in range(starts[row], starts[row + 1]):
            j = where[at]
            _catch_up(x, z, z_ahead, columns, j, step + 1 - done[j])
            done[j] = step + 1
            product += entries[at] * x[j]
        change = _dual(y, row, product, rows)
        for at in range(starts[row], starts[row + 1]):
            j = where[at]
            z[j] += change * entries[at]
            z_ahead[j] = z[j] + change * rows[row, 5] * entries[at]
    for j in range(len(x)):
        if done[j] < len(draws):
            _catch_up(x, z, z_ahead, columns, j, len(draws) - done[j])
            z_ahead[j] = z[j]
