"""The axis from the symmetries of a sinogram, with no solve: opposite rays, and the centre of mass."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from torchspdhg.arrays.tensors import as_array
from torchspdhg.ct._fbp import fbp
from torchspdhg.geometry import ParallelBeam
from torchspdhg.geometry.rotating import Rotating, harmonic_waves

#: The axis's 0-based bin, and any reason to doubt it.
Estimate = tuple[float, str | None]

NOTHING_SHOWN = "the sinogram shows nothing to align"
POOR_MATCH = "the two sides of the scan match poorly"
_MOST_VIEWS = 720
_CLEAN_JOINT = 0.05  # a mismatch below this needs no second opinion
_MOST_MISMATCH = 0.5  # where 0 is a perfect match, and 1 that of unrelated views
_FINE = 16  # candidates per half pixel
_ROWS_AT_ONCE = 16


def has_opposite_rays(geometry: Rotating) -> bool:
    """Whether the views of a slice cover half a turn and the fan angle."""
    middle = (geometry.shape[-1] - 1) / 2
    fan = 2 * np.abs(geometry.replace(center=middle).fan_angles()).max()
    return bool(geometry.arc >= 0.97 * math.pi + fan)


def match_circle(plane: np.ndarray, geometry: Rotating, second_opinion: bool) -> Estimate:
    """The axis of a `(views, bins)` sinogram. A second opinion takes nine back-projections."""
    middle = (plane.shape[1] - 1) / 2
    if min(plane.shape) < 4 or np.ptp(plane) == 0:
        return middle, NOTHING_SHOWN
    if not has_opposite_rays(geometry):
        return _center_of_mass(plane, geometry), "the views cover less than half a turn"
    center, mismatch = middle, 1.0
    for _ in range(3 if geometry.divergent else 1):  # the fan's angles depend on the axis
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
    return float(center), None if mismatch <= _MOST_MISMATCH else POOR_MATCH


def detail_returns(plane: np.ndarray, geometry: Rotating) -> bool:
    """Whether a full turn's fine detail comes back, mirrored about `geometry.center`, half a turn later.

    The smooth shadow of a wide object matches its mirror image about a wrong axis too. Detail that is
    no noise shows in the next view, and must show at least half as well in the opposite one.
    """
    turn, bins = _as_parallel(plane, geometry), np.arange(plane.shape[1])
    width = max(1.0, len(bins) / 100)
    fine, coarse = (scipy.ndimage.gaussian_filter1d(turn, times * width) for times in (1, 4))
    detail = fine - coarse - (fine - coarse).mean(0)  # stripes stay, but are not mirrored
    mirrors = 2 * geometry.center - bins
    shared = (mirrors >= 0) & (mirrors <= bins[-1])
    later = np.roll(detail, len(detail) // 2, 0)
    opposite = np.stack([np.interp(mirrors[shared], bins, view) for view in later])
    own = detail[:, shared]
    nearby, in_opposite = (own * np.roll(own, 1, 0)).sum(), (own * opposite).sum()
    return bool(nearby <= 0.3 * np.square(own).sum() or in_opposite >= 0.5 * nearby)


def match_helix(read_lines: Callable[[range], np.ndarray], geometry: Rotating) -> Estimate:
    """The axis of a helix, whose rows `read_lines` gives as `(rows, views, bins)`.

    A ray that passes through a later position of the source is measured again from there. At the fan
    angle `γ` that is `π − 2γ` later, so such rays lie on two curves across the panel, one above the
    central row and one below. These are matched as the two halves of a full turn are.
    """
    bins, order = geometry.shape[-1], np.argsort(geometry.angles)
    angles, center, mismatch = geometry.angles[order], (bins - 1) / 2, 1.0
    if min(len(angles), bins) < 4:
        return center, NOTHING_SHOWN
    for _ in range(3):
        placed = geometry.replace(center=center)
        fans = placed.fan_angles()
        first, last = angles[0] - fans.min(), angles[-1] - math.pi - fans.max()
        count = int(len(angles) * (last - first) / max(np.ptp(angles), math.pi))
        if count < 2:
            return center, "the views cover less than half a turn"
        wanted, halves = np.linspace(first, last, count), []
        for plane, later in zip(_chord_rays(read_lines, placed), (0, math.pi), strict=True):
            columns = zip(plane[order].T, fans, strict=True)
            halves.append([np.interp(wanted + later + fan, angles, line) for line, fan in columns])
        turn = np.concatenate(halves, 1).T
        if np.ptp(turn) == 0:
            return center, NOTHING_SHOWN
        before, (center, mismatch) = center, _by_opposite_rays(turn)
        if abs(center - before) < 0.5:
            break
    return float(center), None if mismatch <= _MOST_MISMATCH else POOR_MATCH


def _chord_rays(read_lines: Callable[[range], np.ndarray], helix: Rotating) -> np.ndarray:
    """The rays towards a later and towards an earlier source, as `(2, views, bins)`."""
    views, height, bins = helix.shape
    fans, way = helix.fan_angles(), np.array([[1], [-1]])
    rise = helix.arguments()["pitch"] * (way * math.pi - 2 * fans) / (2 * math.pi)
    rows = rise / (2 * helix.voxel_size * np.cos(fans) ** 2) + helix.central_row(0)
    # Each ray is a mean over about three rows, which halves its noise.
    weights = (2 - np.abs(np.arange(height)[:, None, None] - rows.clip(0, height - 1))).clip(0)
    weights /= weights.sum(0)
    used, planes = weights.any((1, 2)), np.zeros((2, views, bins))
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(used)[0]):
        for first in range(run.start, run.stop, _ROWS_AT_ONCE):
            stop = min(first + _ROWS_AT_ONCE, run.stop)
            planes += np.einsum("rsb,rvb->svb", weights[first:stop], read_lines(range(first, stop)))
    return planes


def _as_parallel(plane: np.ndarray, geometry: Rotating) -> np.ndarray:
    """The sinogram at evenly spaced parallel-beam angles over a full or a half turn."""
    angles = np.mod(geometry.angles, 2 * math.pi)
    ordered = np.sort(angles)
    start = ordered[(np.diff(ordered, append=ordered[0] + 2 * math.pi).argmax() + 1) % len(ordered)]
    angles, first = np.unique(np.round(np.mod(angles - start, 2 * math.pi), 9), return_index=True)
    fans = geometry.fan_angles()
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
    shift = vertex(*((squares - cross) / overlap)[best - 1 : best + 2])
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
        candidates[best] + vertex(*scores[best - 1 : best + 2]) * (candidates[1] - candidates[0])
    )


def vertex(before: float, here: float, after: float) -> float:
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
