"""Recognising a parallel, fan or cone beam in a list of vectors."""

import math
from typing import NamedTuple

import numpy as np

from torchspdhg.errors import InputError
from torchspdhg.geometry._base import Geometry
from torchspdhg.geometry._cone import ConeBeam
from torchspdhg.geometry._fan import FanBeam
from torchspdhg.geometry._laminography import Laminography
from torchspdhg.geometry._parallel import ParallelBeam
from torchspdhg.geometry.rotating import Rotating, rotation_axes

_TOLERANCE = 0.02  # pixels; vectors are often stored in float32


class Circular(NamedTuple):
    """`geometry` turns about `axis`, as `(x, y)`, and reads the data with its `flipped` axes reversed.

    Its pixels are square, while the data's rows are `aspect` of them apart.
    """

    geometry: Rotating
    axis: tuple[float, float]
    flipped: tuple[int, ...]
    aspect: float


def recognised(given: Geometry) -> Circular | None:
    """The circular scan that has the same rays, if there is one."""
    frames, bins = given.frames(), given.shape[-1]
    if (
        frames.depth is not None
        or bins < 2
        or np.abs(np.diff(frames.along, 2)).max(initial=0) > 1e-9 * np.ptp(frames.along)
    ):
        return None
    rows = given.shape[1] if given.ndim == 3 else 1
    u, v = frames.u * (frames.along[1] - frames.along[0]), frames.v
    corner = frames.detector + frames.along[0] * frames.u
    ray = corner + (bins - 1) / 2 * u - frames.beam if given.divergent else frames.beam
    flipped = []
    if v[0, 2] < 0:
        corner, v, flipped = corner + (rows - 1) * v, -v, [-2]
    if np.cross(u[0], ray[0])[2] < 0:
        corner, u, flipped = corner + (bins - 1) * u, -u, [*flipped, -1]
    try:
        fit = _divergent if given.divergent else _parallel
        geometry, axis, aspect = fit(frames.beam, corner, u, v, given.shape[1:])
    except (InputError, np.linalg.LinAlgError):
        return None
    own, moved = geometry.frames(), np.array([axis.real, axis.imag, 0])
    misses = [own.beam + moved - frames.beam] if given.divergent else []
    for column, row in ((0, 0), (bins - 1, 0), (0, rows - 1)):
        pixel = moved + own.detector + own.along[column] * own.u + row * aspect * own.v
        miss = pixel - (corner + column * u + row * v)
        misses.append(miss if given.divergent else np.cross(miss, own.beam))
    if not given.divergent:
        misses.append(np.cross(_unit(frames.beam), own.beam) * bins * geometry.pixel_size)
    if not np.abs(misses).max() <= _TOLERANCE * geometry.pixel_size:
        return None
    return Circular(geometry, (axis.real, axis.imag), tuple(flipped), aspect)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _in_plane(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, 0] + 1j * vectors[:, 1]


def _parallel(
    beam: np.ndarray, corner: np.ndarray, u: np.ndarray, v: np.ndarray, detector: tuple[int, ...]
) -> tuple[Rotating, complex, float]:
    angles = np.mod(np.angle(-1j * _in_plane(beam)), 2 * math.pi)
    across, onward, up = rotation_axes(angles)
    pitch, places = float(u[0] @ across[0]), (corner * across).sum(1)
    terms = np.column_stack([across[:, :2], -np.ones(len(angles))])
    x, y, offset = np.linalg.lstsq(terms, places)[0]
    placed = {"center": offset / pitch, "pixel_size": pitch}
    if len(detector) == 1:
        return ParallelBeam(angles, detector[0], **placed), complex(x, y), 1.0
    tilt = math.asin(_unit(beam[0])[2])
    rising = math.cos(tilt) * up[0] - math.sin(tilt) * onward[0]
    placed["center_row"] = float((np.array([x, y, 0]) - corner[0]) @ rising) / pitch
    return (
        Laminography(angles, detector, tilt=tilt, **placed),
        complex(x, y),
        float(v[0] @ rising) / pitch,
    )


def _divergent(
    source: np.ndarray, corner: np.ndarray, u: np.ndarray, v: np.ndarray, detector: tuple[int, ...]
) -> tuple[Rotating, complex, float]:
    turns = np.exp(1j * np.angle(_in_plane(u)))
    axis, arm = np.linalg.lstsq(np.column_stack([np.ones(len(u)), turns]), _in_plane(source))[0]
    angles = np.mod(np.angle(1j * arm * turns), 2 * math.pi)
    across, onward, up = (vectors[0] for vectors in rotation_axes(angles))
    pitch = float(np.linalg.norm(u[0]))
    rising = up if len(detector) == 1 else _unit(v[0])
    # Where the ray that meets the axis at a right angle lands.
    column, row, distance = np.linalg.solve(
        np.column_stack([u[0], pitch * rising, -onward]), source[0] - corner[0]
    )
    placed = {"source_to_axis": abs(arm), "source_to_detector": max(distance, abs(arm))}
    placed |= {"center": column, "pixel_size": pitch}
    if len(detector) == 1:
        return FanBeam(angles, detector[0], **placed), axis, 1.0
    normal = np.cross(rising, u[0] / pitch)
    slant, lean = math.atan2(-normal @ across, normal @ onward), -math.asin(normal @ up)
    level = math.cos(slant) * across + math.sin(slant) * onward
    tilt = math.atan2(-rising @ level, u[0] @ level / pitch)
    turned = {
        name: round(angle, 7) for name, angle in (("slant", slant), ("lean", lean), ("tilt", tilt))
    }
    cone = ConeBeam(
        angles, detector, center_row=row, source_height=source[0, 2], **placed, **turned
    )
    return cone, axis, float(np.linalg.norm(v[0])) / pitch
