"""Telling from an array itself what its file does not say."""

from typing import Any

import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._source import Stack

_FEWEST_VIEWS = 6  # a shorter axis is taken for rows
_DRIFT = 0.02  # by how much the mass of a view may vary in a good scan


def _unevenness(values: np.ndarray, axis: int) -> float:
    return float(values.std(axis).mean() / max(np.abs(values).mean(), np.finfo(float).tiny))


def guess_axes(array: Any, views: int | None, notes: list[str]) -> tuple[str, ...]:
    """The axis order: by the number of angles, or else by which axis keeps the mass of a line."""
    shape = tuple(array.shape)
    if len(shape) not in (2, 3):
        raise InputError(f"a sinogram has 2 axes and a stack 3, but the array has shape {shape}")
    orders: list[tuple[str, ...]] = [("views", "bins"), ("bins", "views")]
    orders = orders if len(shape) == 2 else [("views", "rows", "bins"), ("rows", "views", "bins")]
    Stack(array, orders[0])  # checks the type and the limits
    fitting = [
        axis
        for axis in (0, 1)
        if shape[axis] == views or (views is None and shape[axis] >= _FEWEST_VIEWS)
    ]
    if views is not None and not fitting:
        raise InputError(
            f"there are {views} angles, but the array has shape {shape}; check --angles and --axes"
        )
    if len(fitting) != 1:
        fitting = [_views_axis(array)]
    order = orders[fitting[0]]
    notes.append(Note(f"guessed that the axes of {shape} are {','.join(order)} (--axes)", "guess"))
    return order


def _views_axis(array: Any) -> int:
    if len(array.shape) == 2:
        whole = Stack(array, ("views", "bins")).read(range(1))[:, 0]
        sample = np.nan_to_num(whole.astype(float), nan=0, posinf=0, neginf=0)
        scores = [(_unevenness(sample.mean(1), 0), _unevenness(sample.mean(0), 0))]
    else:
        steps = [max(1, size // 12) for size in array.shape[:2]]
        sample = np.nan_to_num(
            np.asarray(array[:: steps[0], :: steps[1]], float), nan=0, posinf=0, neginf=0
        )
        mass = sample.mean(2)
        shapes = sample / np.where(mass == 0, 1, mass)[..., None]
        # Slices of equal mass still look alike, where views from different sides do not.
        scores = [
            (_unevenness(mass, 0) + _DRIFT, _unevenness(mass, 1) + _DRIFT),
            (_unevenness(shapes, 1), _unevenness(shapes, 0)),
        ]
    if np.ptp(sample) == 0:
        return 0
    for first, second in scores:
        if max(first, second) > 2 * min(first, second):
            return int(second < first)
    raise InputError(f"cannot tell which axis of {tuple(array.shape)} holds the views; pass --axes")


def air_level(plane: np.ndarray) -> float:
    """The level of the steadier edge of a `(views, bins)` sinogram."""
    width = max(1, plane.shape[1] // 32)
    edges = [np.nanmedian(edge, 1) for edge in (plane[:, :width], plane[:, -width:])]
    middle = np.nanmean(plane)
    return float(
        np.nanmedian(
            max(edges, key=lambda edge: abs(np.nanmedian(edge) - middle) - 3 * np.nanstd(edge))
        )
    )


def guess_values(plane: np.ndarray, notes: list[str]) -> str:
    """Counts are brightest at the edges, and line integrals darkest."""
    plane = np.where(
        np.isfinite(plane),
        plane,
        np.nanmedian(plane[np.isfinite(plane)]) if np.isfinite(plane).any() else 0,
    )
    contrast = (air_level(plane) - plane.mean(dtype=float)) / max(
        plane.std(dtype=float), np.finfo(float).tiny
    )
    near_zero = abs(air_level(plane)) <= 0.1 * np.abs(plane).max()
    kind = "counts" if contrast > 0 and not near_zero else "line-integrals"
    if (abs(contrast) < 0.25 and not near_zero) or (kind != "counts" and _may_be_shaded(plane)):
        raise InputError(
            "cannot tell whether the values are counts or line integrals; pass --values"
        )
    notes.append(Note(f"guessed that the values are {kind} (--values)", "guess"))
    return kind


def _may_be_shaded(plane: np.ndarray) -> bool:
    """Whether these could be counts with an edge that is often dark, as behind a rig's posts."""
    if plane.min() < 0 or (plane != np.round(plane)).any():
        return False
    brighter_edge = np.maximum(plane[:, 0], plane[:, -1])
    return bool(np.quantile(brighter_edge, 0.75) > 0.8 * np.quantile(plane, 0.95) > 0)


def axis_runs_along_rows(data: Stack) -> bool:
    """Whether the frames must be turned. Summed across the axis, every view has the same profile."""
    views, rows, bins = data.shape
    if views < 16 or min(rows, bins) < 8 or bins > 2 * rows:
        return False
    frames = np.nan_to_num(
        data.read(range(rows), views // 8).astype(float), nan=0, posinf=0, neginf=0
    )
    if frames.min() > 0 and air_level(frames[:, rows // 2]) > frames[:, rows // 2].mean():
        frames = -np.log(frames)

    def change(profiles: np.ndarray) -> float:
        # A spectrum's sizes are blind to shifts. The first few show where the edges cut the object.
        slopes = np.diff(profiles) * np.hanning(profiles.shape[1] - 1) ** 0.25
        sizes = np.abs(np.fft.rfft(slopes))[:, 1:9]
        sizes /= np.arange(1, sizes.shape[1] + 1)
        return float(np.linalg.norm(sizes.std(0)))

    noise = np.median(np.abs(np.diff(frames, axis=2))) / min(rows, bins) ** 0.5
    by_row, by_bin = change(frames.mean(2)), change(frames.mean(1))
    return by_row > 4 * (by_bin + noise)
