"""Finding the rotation axis from the data: in which rows, by which method, and whether to doubt it."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from torchspdhg.arrays.noise import NORMAL_MEDIAN
from torchspdhg.arrays.tensors import as_array
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import warn
from torchspdhg.ct._center_matching import (
    NOTHING_SHOWN,
    POOR_MATCH,
    Estimate,
    detail_returns,
    has_opposite_rays,
    match_circle,
    match_helix,
)
from torchspdhg.ct._center_trials import ALL_AIR, Trial, air_share, try_centers
from torchspdhg.ct._circular import as_circular
from torchspdhg.ct._scan import Scan, as_scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry, ParallelBeam
from torchspdhg.geometry.rotating import Rotating

#: Gives every view of some detector rows.
ReadRows = Callable[[range], Scan]

_MIDDLE_ROWS = 8
_CLEAR_SIGNAL = 3.0  # over the noise. Air alone gives about 0.4
_SAMPLED_BANDS, _TRIED_BANDS = 8, 4
_LEAST_TRIED = 16, 24  # views and bins, below which a trial's image says nothing
_LEAST_ARC = math.pi / 2  # a trial's uncertainty has been checked on longer arcs only
_AGREEMENT = 0.85  # bins: the most that a first estimate may be off by, and still be kept
_USUAL_OFFSET = 0.12  # of the detector's width, between the axis and the middle


def find_center(sinogram: Scan | ArrayLike, geometry: Geometry | None = None) -> float:
    """The 0-based bin of the rotation axis, from a `Scan` or from an array and its geometry.

    A full turn or a helix is matched against its own opposite rays. A half turn is joined to its mirror
    image, and the axis is where the joint is smoothest (Vo et al., 2014). For a shorter arc, and for a
    half turn of an object wider than the view, small trial reconstructions decide.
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
    if scan.geometry.orbit is None:
        scan, found = as_circular(scan, "finding the centre")
        flipped = -1 in found.flipped
    center, doubt = find_axis(*_as_rows(scan))
    center = scan.geometry.shape[-1] - 1 - center if flipped else center
    if doubt:
        warn(
            f"the rotation axis at bin {center:.2f} is doubtful, because {doubt}; set center (--center)"
        )
    return center


def estimate_center(scan: Scan, second_opinion: bool = True) -> Estimate:
    """A first estimate of the axis, with no solve, and any reason to doubt it.

    A second opinion takes nine back-projections. `find_axis` is slower and more reliable.
    """
    if scan.geometry.orbit == "helix":
        return find_axis(*_as_rows(scan))
    return match_circle(*one_plane(scan), second_opinion)


def find_axis(
    read: ReadRows,
    geometry: Rotating,
    rows: range,
    first_estimate: Callable[[Scan], Estimate] = estimate_center,
) -> Estimate:
    """The axis's bin in the central ray's row, and any reason to doubt it.

    `geometry` is that of the whole detector, of which `read` may be asked for any of `rows`. A
    `first_estimate` that a trial confirms is returned as it is.
    """
    if geometry.orbit == "helix":
        return match_helix(lambda some: _lines(read(some)), geometry)
    band = telling_rows(read, geometry, rows)
    scan = read(band)
    center, doubt = first_estimate(scan)
    plane, flat = one_plane(scan)
    if doubt != NOTHING_SHOWN and _needs_trial(plane, flat, doubt):
        if flat.ndim == 3:  # the rows of laminography add up to a parallel beam's sinogram
            flat = ParallelBeam(flat.angles, flat.shape[-1])
        trial = try_centers(plane[None], flat, center)
        if not trial.sure and len(bands := _other_bands(geometry, rows)) > 1:
            planes = np.stack([_lines(read(other)).mean(0, dtype=float) for other in bands])
            again = try_centers(planes, flat, center)
            again = again._replace(uncertainty=again.uncertainty / len(bands) ** 0.5)
            trial = min(trial, again, key=lambda one: (one.rivalled, one.uncertainty))
        center, doubt = _reconciled(center, doubt, trial, flat)
    elif not doubt and flat.full_turn and flat.ndim == 2 and air_share(plane) <= ALL_AIR:
        doubt = None if detail_returns(plane, flat.replace(center=center)) else POOR_MATCH
    bins = plane.shape[1]
    if (
        doubt
        and not has_opposite_rays(flat)
        and abs(center - (bins - 1) / 2) > _USUAL_OFFSET * bins
    ):
        # Nobody puts the axis so far out for a short arc, so what is in doubt there is wrong.
        center = center if air_share(plane) > ALL_AIR else (bins - 1) / 2
    # On a rolled panel the axis slants.
    return center + geometry.center - geometry.axis_bin_in((band.start + band.stop - 1) / 2), doubt


def _needs_trial(plane: np.ndarray, geometry: Rotating, doubt: str | None) -> bool:
    """Opposite rays settle a full turn, and a half turn of an object that is wholly in view."""
    if geometry.full_turn or geometry.arc < _LEAST_ARC or np.less(plane.shape, _LEAST_TRIED).any():
        return False
    return doubt is not None or air_share(plane) <= ALL_AIR


def _reconciled(center: float, doubt: str | None, trial: Trial, geometry: Rotating) -> Estimate:
    """One answer from the first estimate and the trial. A joint is the finer, where both agree."""
    apart, uncertainty = abs(center - trial.center), trial.uncertainty
    confirmed = apart <= max(0.5, _AGREEMENT - uncertainty)
    if trial.sure:
        return center if confirmed else trial.center, None
    if has_opposite_rays(geometry) and math.isfinite(uncertainty):
        if confirmed:
            return center, None
        if apart <= uncertainty and not trial.rivalled:  # the trial was binned, and is the coarser
            return center, doubt
    if trial.rivalled or apart <= uncertainty:  # both are possible, and an axis is usually central
        middle = (geometry.shape[-1] - 1) / 2
        center = min(center, trial.center, key=lambda one: abs(one - middle))
    else:
        center = trial.center
    if trial.rivalled or math.isinf(uncertainty):
        return center, "trial reconstructions single out no axis"
    return center, f"the views fix it only to within about {uncertainty:.2g} bins"


def middle_rows(geometry: Geometry, rows: range) -> range:
    """Those of `rows` that lie about the central ray."""
    if geometry.rotating() is not None and geometry.central_slice() is None:
        return rows  # those of laminography add up to a sinogram only all together
    middle = round(geometry.central_row((rows.start + rows.stop - 1) / 2) + 0.25)
    first = max(min(middle - _MIDDLE_ROWS // 2, rows.stop - _MIDDLE_ROWS), rows.start)
    return range(first, min(first + _MIDDLE_ROWS, rows.stop))


def telling_rows(read: ReadRows, geometry: Geometry, rows: range) -> range:
    """The `middle_rows`, or if they see little but air, the nearest others that show the object."""
    middle = middle_rows(geometry, rows)
    if middle == rows or geometry.shape[-1] < _LEAST_TRIED[1]:
        return middle
    signals = {middle: _signal(read(middle))}
    if signals[middle] >= _CLEAR_SIGNAL:
        return middle
    signals |= {band: _signal(read(band)) for band in _bands(rows, _SAMPLED_BANDS, _MIDDLE_ROWS)}
    least = max(signals.values()) / 3
    telling = [band for band, signal in signals.items() if signal >= least]
    return min(telling, key=lambda band: abs(band.start - middle.start))


def _bands(rows: range, count: int, height: int) -> list[range]:
    """Up to `count` bands of `height` rows, evenly spread from the first row to the last."""
    count = min(count, math.ceil(len(rows) / height))
    firsts = np.linspace(rows.start, rows.stop - height, count).round().astype(int).tolist()
    return [range(first, first + height) for first in firsts]


def _other_bands(geometry: Rotating, rows: range) -> list[range]:
    """Bands of rows that show different slices, and lie near enough to the central ray to be sinograms."""
    middle = middle_rows(geometry, rows)
    if geometry.central_slice() is None or len(rows) < 2 * _MIDDLE_ROWS:
        return []
    # Up to 3° from the central plane, a cone's rows are nearly fans.
    reach = math.ceil(min(0.05 * geometry.source_radius / geometry.voxel_size, len(rows) / 3))
    near = range(max(middle.start - reach, rows.start), min(middle.stop + reach, rows.stop))
    return _bands(near, _TRIED_BANDS, _MIDDLE_ROWS // 2)


def _signal(scan: Scan) -> float:
    """How much the mean of a scan's rows varies along the detector, over its noise."""
    plane = _lines(scan).mean(0, dtype=float)
    noise = np.median(np.abs(np.diff(plane, 2))) / (NORMAL_MEDIAN * 6**0.5)
    signal = scipy.ndimage.gaussian_filter1d(plane, 2.0).std(1).mean()
    return float(signal / max(noise, 1e-6 * signal)) if signal else 0.0


def one_plane(scan: Scan) -> tuple[np.ndarray, Rotating]:
    """The mean of the middle rows, which is itself a sinogram, and its geometry."""
    geometry = scan.geometry.rotating()
    if geometry is None or geometry.orbit != "circle":
        raise InputError("the centre can be found only for a circular scan that is given by angles")
    lines = scan.by_rows(scan.filled())
    lines = lines.reshape(-1, *lines.shape[-2:])
    rows = middle_rows(geometry, range(len(lines)))
    plane = as_array(lines[rows.start : rows.stop].mean(0)).astype(np.float64)
    central = geometry.central_slice()
    return plane, geometry if central is None else central


def _lines(scan: Scan) -> np.ndarray:
    """The rows of a scan as `(rows, views, bins)`, with masked rays interpolated."""
    lines = scan.by_rows(scan.filled())
    return as_array(lines.reshape(-1, *lines.shape[-2:]))


def _as_rows(scan: Scan) -> tuple[ReadRows, Rotating, range]:
    """A scan in memory as the arguments of `find_axis`. A batch of volumes gives its first."""
    geometry = scan.geometry.rotating()
    assert geometry is not None
    if geometry.ndim == 3:
        scan = scan.mapped(lambda values: values.reshape(-1, *geometry.shape)[0])
    else:
        scan = scan.mapped(lambda values: values.reshape(-1, *geometry.shape))
    axis = geometry.ndim - 2

    def read(rows: range) -> Scan:
        cropped = geometry.resampled(range(geometry.shape[-1]), rows)
        return scan.mapped(lambda values: values.narrow(axis, rows.start, len(rows)), cropped)

    return read, geometry, range(scan.sinogram.shape[axis])
