"""Warnings that need no solve, from one `(views, bins)` plane."""

import numpy as np
import scipy

from torchspdhg.ct._center import middle_rows
from torchspdhg.ct._scan import Scan, lines_of, masked_shares
from torchspdhg.ct.checks import levels
from torchspdhg.ct.checks.findings import Finding, finding, findings_in
from torchspdhg.ct.checks.turns import impossible_angles
from torchspdhg.geometry import Geometry

_STRIPES, _LONE_STRIPE = 0.004, 0.02  # of the contrast: weaker ones leave no rings to speak of
_SPOT = 0.3  # of the contrast
_HARDENING = 0.04  # of the longest path's value


def signs_of(scan: Scan, negative_allowed: bool = False) -> list[Finding]:
    """What the middle of a scan shows to be wrong with it."""
    found = findings_in(scan.notes)
    geometry = scan.geometry.rotating()
    if geometry is not None and (reason := impossible_angles(geometry.angles)):
        return [
            finding(
                "angles",
                f"{reason}, which cannot be right; give the true angles, such as",
                "--angles 0:180",
            )
        ]
    if not levels.large_enough(scan.geometry.shape):
        return found
    scan = _middle_row(scan)
    plane = lines_of(scan)[0].astype(float)
    if slip := _slip(plane, scan.geometry, negative_allowed):
        return [slip]
    if geometry is None or geometry.orbit != "circle":
        return found
    masked = masked_shares(scan)
    plane, angles, views = (a[masked < 1] for a in (plane, geometry.angles, np.arange(len(plane))))
    if len(plane) < levels.FEWEST_VIEWS:
        return found
    if len(lost := levels.lost_views(plane, angles, 0 * angles)):
        text = f"views {levels.listed(views[lost])} jump in level, as if the beam or the sample was lost"
        found.append(
            finding(
                "lost-views",
                f"{text}; leave them out",
                f"--drop-views {levels.listed(views[lost], None)}",
            )
        )
        plane = np.delete(plane, lost, 0)
    air = levels.find_air(plane)
    if air is not None and (air.offset or air.varies):
        text = (
            f"air reads from {air.levels.min():.3g} to {air.levels.max():.3g}, where it should be 0"
        )
        found.append(
            finding(
                "air",
                f"{text}: the beam changed, or the flats do not fit",
                f"--air {max(2, plane.shape[1] // 32)}",
            )
        )
    found += _rings(plane, geometry.center)
    # Counts as weights already discount a dark spot.
    if scan.weights is None or scan.weights.max() <= 1:
        found += _spots(plane)
    if air is not None and geometry.is_parallel_slice:
        plane = plane - air.levels[:, None] * air.varies
        found += hardening(plane, plane.sum(1), np.ones((len(plane), 1)))
    return found


def _middle_row(scan: Scan) -> Scan:
    scan = scan.middle()
    if scan.geometry.ndim == 2:
        return scan
    rows = middle_rows(scan.geometry, range(scan.geometry.shape[1]))
    row = (rows.start + rows.stop) // 2
    cropped = scan.geometry.resampled(range(scan.geometry.shape[-1]), range(row, row + 1))
    return scan.mapped(lambda values: values[:, row : row + 1], cropped)


def _slip(plane: np.ndarray, geometry: Geometry, negative_allowed: bool) -> Finding | None:
    """Mistakes in handing the data over."""
    if plane.shape[0] == plane.shape[1] and geometry.ndim == 2:
        by_view, by_bin = plane.sum(1).std(), plane.sum(0).std()
        if by_view > 4 * by_bin and by_view > 0.1 * abs(plane.sum(1).mean()):
            text = (
                "the columns keep their sum where the views should, so the array is (bins, views)"
            )
            return finding(
                "axes", f"{text}, as scikit-image has it; transpose it", "--axes bins,views"
            )
    profile, noise = plane.mean(0), float(levels.noise_of(plane)) / len(plane) ** 0.5
    edge = min(profile[:2].mean(), profile[-2:].mean())
    middle = profile[len(profile) // 8 : -len(profile) // 8].mean()
    if edge - middle <= max(0.3 * np.ptp(profile), 6 * noise):
        return None
    if (
        middle >= 0
        and edge - middle > 0.02 * edge
        and np.diff(plane[:, [0, -1]]).std() < 0.2 * (edge - middle)
    ):
        text = f"the values fall from {edge:.3g} at the edges to {middle:.3g} inside, as counts do"
        return finding(
            "values",
            f"{text}; take −log(counts / flat) first, as from_counts does",
            "--values counts",
        )
    if middle < 0 and not negative_allowed:
        text = f"the values are negative, {middle:.3g} on average, and the image may not be"
        return finding("values", f"{text}; negate them, or allow that", "--allow-negative")
    return None


def _spots(plane: np.ndarray) -> list[Finding]:
    """A thin wire stands out from its neighbours too, but it leaves the sum of its view as it is."""
    along, across = (plane - _median_of_three(plane, axis) for axis in (1, 0))
    least = max(_SPOT * levels.contrast_of(plane), 12 * float(levels.noise_of(plane)))
    # A ray that grazes a thin wall stands out as well, but by less than its neighbours differ.
    edge = scipy.ndimage.morphological_gradient(plane, footprint=[[1, 1, 1, 0, 1, 1, 1]])
    spots = (np.minimum(np.abs(along), np.abs(across)) > edge.clip(least)) & (along * across > 0)
    added, seen = (np.diff(values.sum(1), 2) for values in (along * spots, plane))
    if not added @ seen > 0.7 * added @ added:
        return []
    text = f"{spots.sum()} lone rays of the middle sinogram stand out by over {least:.2g}"
    return [finding("outliers", f"{text}, which makes streaks", "--outliers")]


def _median_of_three(values: np.ndarray, axis: int) -> np.ndarray:
    before, after = np.roll(values, 1, axis), np.roll(values, -1, axis)
    return values.clip(np.minimum(before, after), np.maximum(before, after))


def _rings(plane: np.ndarray, center: float) -> list[Finding]:
    """A stripe is a step between bins that stays through the views.

    Anything round on the axis makes such steps too, but with a mirror image on its other side.
    """
    contrast = levels.contrast_of(plane)
    for width in (width for width in (1, 4, 12) if width == 1 or plane.shape[1] >= 64 * width):
        binned = plane[:, : plane.shape[1] // width * width].reshape(len(plane), -1, width).mean(2)
        steps = np.diff(binned)
        noise = float(levels.spread(np.diff(steps, axis=0))) / 2
        parts = np.stack(
            [np.median(part[:: -(-len(part) // 100)], 0) for part in np.array_split(steps, 8)]
        )
        parts -= scipy.ndimage.median_filter(parts, (1, 9), mode="nearest")
        sharp, bins = np.median(parts, 0), np.arange(parts.shape[1])
        across = 2 * ((center + 0.5) / width - 0.5) - 1 - bins
        usual = float(levels.spread(sharp))
        # An edge of the object lingers at a bin too, but its step changes as the object turns.
        steady = (parts * np.sign(sharp)).min(0)
        steady *= np.ptp(parts, axis=0) < 0.7 * np.abs(sharp) + 2 * noise
        beside = scipy.ndimage.maximum_filter1d(np.abs(parts).min(0), 5) - 2 * usual
        lone = steady - 2 * np.interp(across, bins, beside.clip(0), 0, 0)
        if width == 1 and lone.max() > max(_LONE_STRIPE * contrast, 3 * noise):
            text = f"a step of {abs(sharp[lone.argmax()]):.2g} at bin {lone.argmax()} stays through all views"
            break
        first, last = (
            np.median(half, 0).clip(-3 * usual, 3 * usual) for half in (parts[:3], parts[4:7])
        )
        mirror = abs(float(first @ np.interp(across, bins, last, 0, 0)))
        size = np.sqrt(max(float(first @ last) - 2 * mirror, 0) / len(bins) / 2)
        if size > max(_STRIPES * contrast, 1.1 * noise) and first @ last > 0.6 * first @ first:
            text = f"stripes of {size:.2g}, {size / contrast:.1%} of the contrast, stay through all views"
            break
    else:
        return []
    return [
        finding("rings", f"{text}: the detector's gains have drifted, which makes rings", "--rings")
    ]


def hardening(plane: np.ndarray, mass: np.ndarray, explained: np.ndarray) -> list[Finding]:
    """A view's `mass` falls as its paths get longer. The columns of `explained` may change it too."""
    squares = np.square(scipy.ndimage.uniform_filter1d(plane, 3)).sum(1)
    both = np.stack([mass, squares], 1)
    mass, squares = (both - explained @ np.linalg.lstsq(explained, both)[0]).T
    if not (mass.any() and squares.any()):
        return []
    loss = -(mass @ squares) / (squares @ squares) * np.quantile(plane, 0.99)
    match = -(mass @ squares) / np.linalg.norm(mass) / np.linalg.norm(squares)
    if loss < _HARDENING or match < 0.7 or match**2 * len(plane) < 25 * (1 - match**2):
        return []
    text = f"views with longer paths have smaller sums (correlation {match:.2f})"
    return [
        finding(
            "beam-hardening",
            f"{text}: the beam hardens, which cups the image",
            "--beam-hardening auto",
        )
    ]
