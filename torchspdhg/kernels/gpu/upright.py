"""The transpose of a fan or a cone on an upright panel in Triton, factored and with no atomics.

With `D` a ray's direction, `d` its larger component within the slice, and `c` its cross product with
the way from the source to a voxel, Joseph's weight is `|D|/d · (1 − |c|/d)₊` times a hat in z.
"""

import triton
import triton.language as tl


@triton.jit
def _over_rows(
    column: tl.tensor,
    live: tl.tensor,
    above: tl.tensor,
    spacing: tl.tensor,
    level: tl.tensor,
    rise: tl.tensor,
    flat_square: tl.tensor,
    rows: tl.tensor,
    bins: tl.tensor,
) -> tl.tensor:
    """The rows under the hat of a voxel so far `above` the source, each times its ray's length."""
    reach = 1 / tl.abs(spacing)
    lowest = tl.minimum(tl.maximum(tl.floor(level + above / spacing - reach) + 1, 0.0), 131072.0)
    taps, summed = tl.max(tl.minimum(2 * reach, rows.to(reach.dtype))), 0 * lowest
    tap = 0
    while tap < taps:
        row = lowest + tap
        values = tl.load(column + row.to(tl.int64) * bins, live & (row < rows), 0)
        climb = (row - level) * rise
        hat = tl.maximum(1 - tl.abs((row - level) * spacing - above), 0.0)
        summed += values * hat * tl.sqrt(flat_square + climb * climb)
        tap += 1
    return summed


@triton.jit(do_not_specialize=["items", "views", "rows", "bins", "slices", "height", "width"])
def gather_upright(
    image: tl.tensor,
    data: tl.tensor,
    table: tl.tensor,
    items: tl.tensor,
    views: tl.tensor,
    rows: tl.tensor,
    bins: tl.tensor,
    slices: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    SOLID: tl.constexpr,
    SLICES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A lane has a pixel of several slices, which share its weights. The voxel size ends the table."""
    area = height.to(tl.int64) * width
    real = image.dtype.element_ty
    program, blocks = tl.program_id(0).to(tl.int64), (area + BLOCK - 1) // BLOCK
    plane = (program // blocks * SLICES + tl.arange(0, SLICES))[:, None]
    pixel = (program % blocks * BLOCK + tl.arange(0, BLOCK))[None, :]
    live = (pixel < area) & (plane < items * slices)
    pixel = tl.minimum(pixel, area - 1)
    down = (2 * (pixel // width) - height + 1).to(real) / 2
    right = (2 * (pixel % width) - width + 1).to(real) / 2
    summed = tl.zeros((SLICES, BLOCK), real)
    panel = data + plane // slices * views * rows * bins
    view = 0
    while view < views:
        way_down, way_right, axis = (
            tl.load(table) + down,
            tl.load(table + 1) + right,
            tl.load(table + 2),
        )
        step_down, step_right = tl.load(table + 5), tl.load(table + 6)
        # Measured from the ray through the middle, the cross product does not cancel.
        cross = down * tl.load(table + 4) - right * tl.load(table + 3)
        depth = way_down * step_right - way_right * step_down
        reach = tl.load(table + 7) / tl.abs(depth)
        lowest = tl.minimum(tl.maximum(tl.floor(axis - cross / depth - reach) + 1, 0.0), 131072.0)
        taps = tl.max(tl.minimum(2 * reach, bins.to(real)))
        tap = 0
        while tap < taps:
            near = tl.minimum(lowest + tap, (bins - 1).to(real))
            ray_down = tl.load(table + 3) + (near - axis) * step_down
            ray_right = tl.load(table + 4) + (near - axis) * step_right
            by_rows = (near < tl.load(table + 8)) == (tl.load(table + 9) > 0)
            pace = 1 / tl.where(by_rows, ray_down, ray_right)
            weight = (1 - tl.abs((cross + (near - axis) * depth) * pace)) * tl.abs(pace)
            touched = (weight > 0) & (lowest + tap < bins)
            column, flat_square = (
                panel + near.to(tl.int32),
                ray_down * ray_down + ray_right * ray_right,
            )
            if SOLID:
                above, rise = (plane % slices).to(real) - tl.load(table + 10), tl.load(table + 12)
                spacing = tl.where(
                    touched, tl.where(by_rows, way_down, way_right) * pace * rise, 2.0
                )
                level = tl.load(table + 11)
                values = _over_rows(
                    column, live & touched, above, spacing, level, rise, flat_square, rows, bins
                )
            else:
                values = tl.load(column, live & touched, 0) * tl.sqrt(flat_square)
            summed += values * weight
            tap += 1
        panel += rows.to(tl.int64) * bins
        table += 13
        view += 1
    tl.store(image + plane * area + pixel, summed * tl.load(table), live)
