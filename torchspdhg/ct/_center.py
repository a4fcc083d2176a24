"""Finding the rotation axis from the data."""

import math

import numpy as np
import scipy

from torchspdhg.arrays.tensors import as_array
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import warn
from torchspdhg.ct._circular import as_circular
from torchspdhg.ct._fbp import fbp, has_fbp
from torchspdhg.ct._scan import Scan, as_scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import ConeBeam, FanBeam, Geometry, Laminography, ParallelBeam
from torchspdhg.geometry.rotating import Rotating, harmonic_waves

_MIDDLE_ROWS = 8
_MOST_VIEWS = 720
_CLEAN_JOINT = 0.05  # a mismatch below this needs no second opinion
_FINE = 16  # candidates per half pixel


def find_center(sinogram: Scan | ArrayLike, geometry: Geometry | None = None) -> float:
    """The 0-based bin of the rotation axis, from a `Scan` or from an array and its geometry.

    A full turn is matched against its own opposite rays. A half turn is joined to its mirror image,
    and the axis is where the joint is smoothest (Vo et al., 2014); if it stays rough, the sharpest
    FBP decides. Anything shorter falls back on the centre of mass.
    A doubtful answer comes with a warning.

    Args:
        sinogram: A `Scan`, or line integrals of shape `(…, views, bins)` or `(…, views, rows, bins)`.
        geometry: Where the rays of an array run.

    Example:
        >>> angles = np.arange(90) * np.pi / 90
        >>> sinogram = tsp.phantoms.shepp_logan(48).project(tsp.ParallelBeam(angles, 64, center=34.0))
        >>> round(tsp.find_center(sinogram, tsp.ParallelBeam(angles, 64)))
        34
    """
    scan, flipped = as_scan(sinogram, geometry).detach(), False
    if not has_fbp(scan.geometry):
        scan, found = as_circular(scan, "finding the centre")
        flipped = -1 in found.flipped
    center, doubt = estimate_center(scan)
    center = scan.geometry.shape[-1] - 1 - center if flipped else center
    if doubt:
        warn(
            f"the rotation axis at bin {center:.2f} is doubtful, because {doubt}; set center (--center)"
        )
    return center


def estimate_center(scan: Scan, second_opinion: bool = True) -> tuple[float, str | None]:
    """The centre, and any reason to doubt it. A second opinion takes nine back-projections."""
    plane, geometry = one_plane(scan)
    middle = (plane.shape[1] - 1) / 2
    if min(plane.shape) < 4 or np.ptp(plane) == 0:
        return middle, "the sinogram shows nothing to align"
    fan = (
        2 * np.abs(geometry.replace(center=middle).fan_angles()).max()
        if isinstance(geometry, FanBeam)
        else 0
    )
    if geometry.arc < 0.97 * math.pi + fan:
        return _center_of_mass(plane, geometry), "the views cover less than half a turn"
    center, mismatch = middle, 1.0
    for _ in range(3 if fan else 1):
        turn = _as_parallel(plane, geometry.replace(center=center))
        center, mismatch = _by_opposite_rays(turn) if geometry.full_turn else _by_joint(turn)
    if second_opinion and not geometry.full_turn and mismatch > _CLEAN_JOINT:
        # The joint rests on the first and last views, between which a sample may have changed.
        sharpest = _by_sharpness(turn, center)
        if sharpest is not None:
            confirmed = abs(sharpest - center) <= 1
            center, mismatch = (center, 0.0) if confirmed else (sharpest, mismatch)
    if not geometry.full_turn and abs(center - middle) > 0.73 * middle:
        return float(center), "a half turn about so far an axis would see little of the object"
    return float(center), None if mismatch <= 0.5 else "the two sides of the scan match poorly"


def middle_rows(geometry: Geometry, rows: range) -> range:
    """The rows from which the axis is found."""
    if isinstance(geometry, Laminography):  # its rows add up to a sinogram only all together
        return rows
    middle = round(getattr(geometry, "center_row", (rows.start + rows.stop - 1) / 2) + 0.25)
    first = max(min(middle - _MIDDLE_ROWS // 2, rows.stop - _MIDDLE_ROWS), rows.start)
    return range(first, min(first + _MIDDLE_ROWS, rows.stop))


def one_plane(scan: Scan) -> tuple[np.ndarray, Rotating]:
    """The mean of the middle rows, which is itself a sinogram."""
    geometry = scan.geometry
    if not isinstance(geometry, Rotating) or not has_fbp(geometry):
        raise InputError("the centre can be found only for a circular scan that is given by angles")
    lines = scan.by_rows(scan.filled())
    lines = lines.reshape(-1, *lines.shape[-2:])
    rows = middle_rows(geometry, range(len(lines)))
    plane = as_array(lines[rows.start : rows.stop].mean(0)).astype(np.float64)
    return plane, geometry.central_fan() if isinstance(geometry, ConeBeam) else geometry


def _as_parallel(plane: np.ndarray, geometry: Rotating) -> np.ndarray:
    """The sinogram at evenly spaced parallel-beam angles over a full or a half turn."""
    angles = np.mod(geometry.angles, 2 * math.pi)
    ordered = np.sort(angles)
    start = ordered[(np.diff(ordered, append=ordered[0] + 2 * math.pi).argmax() + 1) % len(ordered)]
    angles, first = np.unique(np.round(np.mod(angles - start, 2 * math.pi), 9), return_index=True)
    fans = geometry.fan_angles() if isinstance(geometry, FanBeam) else np.zeros(plane.shape[1])
    half = min(max(round(len(angles) * math.pi / geometry.arc), 2), _MOST_VIEWS)
    wanted = np.arange(half * (1 + geometry.full_turn)) * math.pi / half - fans.min()
    period = 2 * math.pi if geometry.full_turn else None
    columns = zip(plane[first].T, fans, strict=True)
    return np.stack(
        [np.interp(wanted + fan, angles, column, period=period) for column, fan in columns], 1
    )


def _by_opposite_rays(turn: np.ndarray) -> tuple[float, float]:
    """Least squared difference of each view and its mirrored opposite, relative to their spread."""
    bins = turn.shape[1]
    turn = scipy.ndimage.gaussian_filter1d(turn - turn.mean(), 1.0, axis=1, mode="nearest")
    first, second = np.split(turn, 2)
    size, ones = scipy.fft.next_fast_len(2 * bins), np.ones(bins)
    spectra = scipy.fft.rfft(first, size) * scipy.fft.rfft(second, size)
    # Entry k pairs bin j with bin k − j, so it tries a centre of k / 2.
    cross = scipy.fft.irfft(spectra.mean(0), size)[: 2 * bins - 1]
    overlap, total, squares = (
        np.convolve(part, ones) for part in (ones, turn.mean(0), (turn**2).mean(0))
    )
    variance = squares - total**2 / overlap
    floor = 1e-3 * turn.var() * overlap  # keeps an overlap of bare air from matching perfectly
    mismatch = (squares - cross + floor) / (variance + floor)
    least = min(max(8, bins // 16), bins - 1)
    best = least - 1 + int(mismatch[least - 1 : 2 * bins - least].argmin())
    shift = _vertex(*((squares - cross) / overlap)[best - 1 : best + 2])
    return (best + shift) / 2, float(mismatch[best])


def _by_joint(half: np.ndarray) -> tuple[float, float]:
    """Least energy in the double wedge that the spectrum of a true sinogram leaves empty."""
    views, bins = half.shape
    # Differences along the detector are blind to the background, and end at zero beyond it.
    slopes = (
        np.diff(half, axis=1)
        * np.hanning(2 * min(8, bins // 4) + 1)[_taper(bins - 1, min(8, bins // 4))]
    )
    size = scipy.fft.next_fast_len(2 * bins)
    lines = scipy.fft.rfft(slopes, size)
    own = scipy.fft.fft(lines, 2 * views, axis=0)
    harmonic = np.rint(scipy.fft.fftfreq(2 * views, 1 / (2 * views)))[:, None]
    mirrored = -scipy.fft.fft(lines.conj(), 2 * views, axis=0) * (-1.0) ** harmonic
    frequency = scipy.fft.rfftfreq(size)
    empty = np.abs(harmonic) > 1.2 * math.pi * bins * frequency + 3
    weight = empty / np.maximum(frequency, 1 / bins) ** 2 * (frequency > 0)
    cross = scipy.fft.irfft((weight * own * mirrored.conj()).sum(0), size * _FINE) * size * _FINE
    energy = (weight * (np.abs(own) ** 2 + np.abs(mirrored) ** 2)).sum()
    best = int(cross[: (2 * bins - 3) * _FINE].argmin())
    return best / (2 * _FINE) + 0.5, float(1 + cross[best] / energy) if energy else 1.0


def _by_sharpness(half: np.ndarray, near: float) -> float | None:
    """The centre close to `near` whose FBP has the sparsest gradient, if there is a clear one."""
    views, bins = half.shape
    candidates = near + np.linspace(-1, 1, 9) * max(4, bins / 200)
    scores, angles = [], np.arange(views) * math.pi / views
    for center in candidates:
        image = as_array(
            fbp(half.astype(np.float32), ParallelBeam(angles, bins, center), window="gaussian")
        )
        slope = np.hypot(*np.gradient(scipy.ndimage.gaussian_filter(image, 1.5)))
        scores.append(slope.mean(dtype=float) / np.sqrt(np.square(slope, dtype=float).mean()))
    best = int(np.argmin(scores))
    if best in (0, len(scores) - 1):
        return None
    return float(
        candidates[best] + _vertex(*scores[best - 1 : best + 2]) * (candidates[1] - candidates[0])
    )


def _vertex(before: float, here: float, after: float) -> float:
    """Where the parabola through three evenly spaced values is lowest, in steps from the middle."""
    bend = before - 2 * here + after
    return float(np.clip((before - after) / (2 * bend), -1, 1)) if bend > 0 else 0.0


def _taper(size: int, ramp: int) -> np.ndarray:
    """Indices into a window's rising half, which climb from both ends of a line."""
    return np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1]) + 1, ramp)


def _center_of_mass(plane: np.ndarray, geometry: Rotating) -> float:
    """The constant of the sinusoid that the centre of mass traces."""
    mass = np.maximum(plane - np.median(plane[:, [0, -1]]), 0)
    middle = mass @ np.arange(plane.shape[1]) / np.maximum(mass.sum(1), np.finfo(float).tiny)
    terms = harmonic_waves(geometry.angles)
    return float(np.clip(np.linalg.lstsq(terms, middle)[0][0], 0, plane.shape[1] - 1))
