"""What the slice kernels share: strips of the image, and fixed-point positions along them.

Positions have 32.32 bits for a register as a whole, and 5.27 bits for each lane within it.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchspdhg.kernels._rays import Rays
from torchspdhg.kernels.cpu._compile import inline
from torchspdhg.kernels.cpu._memory import load, look_up, store, transpose_tile
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import as_floats

WHOLE = 2.0**32
BITS = 27
ONE = 2**BITS
STRIP = 16  # image lines that stay in the cache while every view passes over them
MARGIN = 96  # zeros beside a line: a strip's slant, a register's overshoot and its window
SLICES = 4  # of a stack, which share the indices and weights


def run_on_stack(
    make: Callable[[int], Any], parts: int, rays: Rays, source: Tensor, out: Tensor, *tables: Any
) -> None:
    """Run the kernel `make(slices)` on `parts` jobs for each group of slices."""
    given, result = source.numpy(), out.numpy()
    grouped = len(given) - len(given) % SLICES
    for slices, chosen in ((SLICES, slice(grouped)), (1, slice(grouped, None))):
        if count := len(given[chosen]):
            arrays = given[chosen].reshape(-1), result[chosen].reshape(-1)
            jobs, work = parts * count // slices, rays.samples * count
            share_out(make(slices), jobs, work, *arrays, *rays.shape, rays.bins, *tables)


@inline
def strip_pitch(height: int, width: int) -> int:
    """The distance between a strip's lines: an odd count of cache lines."""
    return (max(height, width) + 2 * MARGIN) // 32 * 32 + 48


@inline
def within_register(position: Any, lane_steps: Any, like: Any) -> Any:
    """Each lane's index in the register at `position`, and its fraction in units of 2⁻²⁷."""
    local = lane_steps + ((position & 0xFFFFFFFF) >> (32 - BITS))
    return local >> BITS, as_floats(like, local & (ONE - 1))


@inline
def crossing(strip: Any, position: int, lane_steps: Any, pitch: int, slices: int) -> Any:
    """The pixel before each ray, and the rise from it to the ray in units of 2⁻²⁷."""
    index, fraction = within_register(position, lane_steps, strip)
    left = look_up(strip, position >> 32, STRIP * pitch, index, 2, slices)
    right = look_up(strip, position >> 32, STRIP * pitch, index + 1, 2, slices)
    return left, (right - left) * fraction


@inline
def pack(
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
    tiled = height - height % lanes if lines == STRIP else 0
    for row in range(0, tiled, lanes):
        for line in range(0, STRIP, lanes):
            corner = at + row * width + start + line
            transpose_tile(image, corner, width, strip, to + line * pitch + row, pitch, lanes)
    for row in range(tiled, height):
        for line in range(lines):
            strip[to + line * pitch + row] = image[at + row * width + start + line]
