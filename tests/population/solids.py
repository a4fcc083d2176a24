"""Sums of ellipsoids, upright cylinders and boxes: their exact line integrals, and their images.

A solid is a row `(form, value, a, b, c, x, y, z, turn)`, with half-axes and centre in voxels. Unlike
`phantoms.Ellipses` they can have flat faces, whose shadows are what gets taken for air.
"""

import math

import numba
import numpy as np

ELLIPSOID, CYLINDER, BOX = range(3)


@numba.njit(cache=True, inline="always")
def _between_faces(start, step, near, far):
    """The part of `near` to `far` where `|start + t·step| ≤ 1`."""
    if abs(step) < 1e-12:
        return (near, far) if abs(start) <= 1 else (0.0, 0.0)
    one, other = (-1 - start) / step, (1 - start) / step
    return max(near, min(one, other)), min(far, max(one, other))


@numba.njit(cache=True)
def line_integrals(solids, points, directions):
    """Along the lines through `points` in the unit `directions`, both `(rays, 3)`."""
    out = np.zeros(len(points))
    for index in range(len(solids)):
        form, value, a, b, c, x, y, z, turn = solids[index]
        cos, sin = math.cos(turn), math.sin(turn)
        ax, ay, bx, by, cz = cos / a, sin / a, -sin / b, cos / b, 1 / c
        rounded = 1.0 if form == ELLIPSOID else 0.0
        for ray in range(len(points)):
            px, py, pz = points[ray, 0] - x, points[ray, 1] - y, (points[ray, 2] - z) * cz
            dx, dy, dz = directions[ray, 0], directions[ray, 1], directions[ray, 2] * cz
            px, py = ax * px + ay * py, bx * px + by * py
            dx, dy = ax * dx + ay * dy, bx * dx + by * dy
            if form == BOX:
                near, far = _between_faces(px, dx, -1e9, 1e9)
                near, far = _between_faces(py, dy, near, far)
            else:
                speed = dx * dx + dy * dy + rounded * dz * dz
                along = px * dx + py * dy + rounded * pz * dz
                room = along * along - speed * (px * px + py * py + rounded * pz * pz - 1)
                if room <= 0:
                    continue
                near, far = (-along - math.sqrt(room)) / speed, (-along + math.sqrt(room)) / speed
            if form != ELLIPSOID:
                near, far = _between_faces(pz, dz, near, far)
            out[ray] += value * max(far - near, 0.0)
    return out


@numba.njit(cache=True)
def image(solids, heights, side):
    """Slices of `side`² voxels at these heights, each voxel the mean of 3 × 3 × 4 points."""
    out, middle = np.zeros((len(heights), side, side)), (side - 1) / 2
    for index in range(len(solids)):
        form, value, a, b, c, x, y, z, turn = solids[index]
        cos, sin, reach = math.cos(turn), math.sin(turn), math.hypot(a, b) + 1
        for plane, row, column in np.ndindex(out.shape):
            right, up, high = column - middle - x, middle - row - y, heights[plane] - z
            if max(abs(right), abs(up)) > reach or abs(high) > c + 1:
                continue
            for i, j, k in np.ndindex(3, 3, 4):
                px, py = right + (i - 1) / 3, up + (j - 1) / 3
                u, v = ((cos * px + sin * py) / a) ** 2, ((cos * py - sin * px) / b) ** 2
                w = ((high + (k - 1.5) / 4) / c) ** 2
                if form == BOX:
                    inside = max(u, v, w) <= 1
                elif form == CYLINDER:
                    inside = max(u + v, w) <= 1
                else:
                    inside = u + v + w <= 1
                if inside:
                    out[plane, row, column] += value / 36
    return out
