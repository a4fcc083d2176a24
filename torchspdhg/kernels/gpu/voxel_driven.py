"""Voxel-driven back-projection in Triton: one launch for any number of views."""

import math

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.kernels.gpu import _launch

_BLOCK = 128


@triton.jit
def _times(row: tl.tensor, x: tl.tensor, y: tl.tensor, z: tl.tensor) -> tl.tensor:
    return tl.load(row) * x + tl.load(row + 1) * y + tl.load(row + 2) * z + tl.load(row + 3)


@triton.jit
def _arctangent(slope: tl.tensor) -> tl.tensor:
    """Halves the angle until a short series will do, since the interpreter has no libdevice."""
    for _ in tl.static_range(4):
        slope = slope / (1 + tl.sqrt(1 + slope * slope))
    square = slope * slope
    return 16 * slope * (1 - square * (105 - square * (63 - square * (45 - 35 * square))) / 315)


@triton.jit
def _between(line: tl.tensor, column: tl.tensor, bins: tl.tensor, live: tl.tensor) -> tl.tensor:
    low = tl.floor(column)
    left = tl.load(line + low.to(tl.int32), live, 0)
    right = tl.load(line + tl.minimum(low.to(tl.int32) + 1, bins - 1), live, 0)
    return left + (right - left) * (column - low)


@triton.jit(do_not_specialize=["views", "rows", "bins", "slices", "height", "width"])
def backproject(
    image: tl.tensor,
    data: tl.tensor,
    table: tl.tensor,
    views: tl.tensor,
    rows: tl.tensor,
    bins: tl.tensor,
    slices: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    SOLID: tl.constexpr,
    CURVED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each lane sums the views at one voxel. The arc's two numbers follow the table."""
    size = slices.to(tl.int64) * height * width
    real = image.dtype.element_ty
    program, blocks = tl.program_id(0).to(tl.int64), (size + BLOCK - 1) // BLOCK
    item, at = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    live, arc = at < size, table + 16 * views
    x = (2 * (at % width) - width + 1).to(real) / 2
    y = (height - 1 - 2 * (at // width % height)).to(real) / 2
    z = (2 * (at // width // height) - slices + 1).to(real) / 2
    summed, plane = tl.zeros((BLOCK,), real), data + item * views * rows * bins
    view = 0
    while view < views:
        column, depth = _times(table, x, y, z), _times(table + 8, x, y, z)
        if CURVED:
            distance = column * column + depth * depth
            column = tl.load(arc) + tl.load(arc + 1) * _arctangent(column / depth)
        else:
            distance = _times(table + 12, x, y, z)
            column, distance = column / depth, distance * distance
        column = tl.minimum(tl.maximum(column, 0.0), (bins - 1).to(real))
        if SOLID:
            row = tl.minimum(
                tl.maximum(_times(table + 4, x, y, z) / depth, 0.0), (rows - 1).to(real)
            )
            low = tl.floor(row).to(tl.int64)
            below = _between(plane + low * bins, column, bins, live)
            above = _between(plane + tl.minimum(low + 1, rows - 1) * bins, column, bins, live)
            summed += (below + (above - below) * (row - tl.floor(row))) / distance
        else:
            summed += _between(plane, column, bins, live) / distance
        plane += rows.to(tl.int64) * bins
        table += 16
        view += 1
    tl.store(image + item * size + at, summed, live)


def backprojected(
    table: np.ndarray, arc: tuple[float, float] | None, filtered: Tensor, sides: tuple[int, ...]
) -> Tensor:
    """What `ProjectionMatrices.add_backprojection` adds, on a grid with three `sides`."""
    image, (items, views, rows, bins) = filtered.new_empty(len(filtered), *sides), filtered.shape
    assert views == len(table)  # the kernel checks no index
    numbers = upload(np.append(table, arc or ()), filtered.device, filtered.dtype)
    _launch.launch(
        backproject,
        items * triton.cdiv(math.prod(sides), _BLOCK),
        image,
        *(filtered.contiguous(), numbers, views, rows, bins, *sides),
        SOLID=rows > 1,
        CURVED=arc is not None,
        BLOCK=_BLOCK,
    )
    return image
