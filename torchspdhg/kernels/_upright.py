"""A fan or a cone on an upright flat panel, seen from the voxels, so that its transpose can gather."""

import numpy as np

from torchspdhg.kernels._rays import Rays, cross

_ROUNDING = 1e-12


def upright_table(rays: Rays) -> np.ndarray | None:
    """`(views, 13)`, or `None` unless all rows of a column share their path within the slice.

    Lengths are in voxels from the middle of the slice, as (row, column). The columns are the way from the
    source to that middle (2); the bin that sees it; that ray's direction (2) and its change with the bin (2);
    its longest component on the detector; the bin from which rays step along the other axis, and whether
    those before it step by rows; the source's slice; the level row; and the rise from row to row.
    """
    table, (along, _) = rays.lines
    in_plane = not table[..., 0].any()
    fits = table[:, 1, 3, 0].all() if len(rays.shape) == 3 else in_plane
    if not (fits and rays.divergent and rays.flat and rays.bins > 1):
        return None
    source, (first, step, _, rise) = table[:, 0, 0], table[:, 1].transpose(1, 0, 2)
    first, step = first + along[0] * step, (along[1] - along[0]) * step
    pitch = np.hypot(step[:, 1], step[:, 2])[:, None]
    if (
        not pitch.all()
        or (np.abs([step[:, :1], rise[:, 1:2], rise[:, 2:]]) > _ROUNDING * pitch).any()
    ):
        return None
    first, step, rise = first / pitch, step[:, 1:] / pitch, rise[:, 0] / pitch[:, 0]
    way = (np.array(rays.volume[1:]) - 1) / 2 - source[:, 1:]
    last = first[:, 1:] + (rays.bins - 1) * step
    # The whole grid must be in front of the source, and no ray steeper in z than within the slice.
    depth, distance = cross(way, step), cross(first[:, 1:], step)
    nearest = (
        depth * np.sign(distance) - np.abs(step[:, ::-1]) @ (np.array(rays.volume[1:]) + 1) / 2
    )
    climb = np.maximum(np.abs(first[:, 0]), np.abs(first[:, 0] + (rays.rows - 1) * rise))
    narrow = (first[:, 1:] * last).sum(1) > 0
    if not ((nearest > 1) & narrow & (climb < np.abs(distance) / 2**0.5)).all():
        return None
    axis = -cross(way, first[:, 1:]) / depth
    view, _, end, by_rows = rays.runs[rays.runs[:, 1] == 0].T
    switch = np.stack([end, by_rows], 1)[np.argsort(view)]
    longest = np.maximum(np.abs(first[:, 1:]), np.abs(last)).max(1)
    level = -first[:, 0] / np.where(rise, rise, 1)
    columns = (
        way,
        axis,
        first[:, 1:] + axis[:, None] * step,
        step,
        longest,
        switch,
        source[:, 0],
        level,
        rise,
    )
    return np.column_stack(columns)
