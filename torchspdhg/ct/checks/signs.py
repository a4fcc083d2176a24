"""Warnings that need no solve, from one `(views, bins)` plane."""

import numpy as np
import scipy

from torchspdhg.arrays.tensors import as_array
from torchspdhg.base.notes import Note
from torchspdhg.ct._center import middle_rows
from torchspdhg.ct._scan import Scan, lines_of, masked_shares
from torchspdhg.ct.checks import hardening, levels
from torchspdhg.ct.checks.findings import Finding, finding, findings_in
from torchspdhg.ct.checks.turns import impossible_angles
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating

# Stripes count from either of these shares of the contrast and multiples of a ray's noise. The mean of
# a few flats leaves stripes of about 0.4 times the noise. Set on seeds below 2,000 of tests/population.
_STRIPES = (0.004, 1.1), (0.007, 0.65)
_LONE_STRIPE = (0.02, 4.0), (0.05, 2.5)  # likewise: weaker ones leave no rings to speak of
_WALL = (
    0.03  # of the contrast: mirrored steps this high are a round wall, whose shadow is no stripe
)
_SPOT = 0.3  # of the contrast
#: A scan with this note gets no warning about its air level.
LEVEL_ACCEPTED = Note("left the air level as it is (--air 0)", "step")


def signs_of(scan: Scan, negative_allowed: bool = False) -> list[Finding]:
    """What a scan shows to be wrong with it: dead rows anywhere, and the rest in its middle."""
    found = findings_in(scan.notes)
    if not any(entry["kind"] == "dead-row" for entry in found):
        found += findings_in(dead_row_notes(scan))
    geometry = scan.geometry.rotating()
    if geometry is not None and (reason := impossible_angles(geometry.angles)):
        text = f"{reason}, which cannot be right; give the true angles, such as these"
        return [finding("angles", text, "--angles 0:180")]
    if not levels.large_enough(scan.geometry.shape) or any(f["kind"] == "values" for f in found):
        return found
    scan = _middle_rows(scan)
    lines = lines_of(scan)
    alive = np.flatnonzero(lines.any((1, 2)))
    if not len(alive):
        return found
    plane, row = lines[alive].mean(0, dtype=float), lines[alive[len(alive) // 2]].astype(float)
    if slip := _slip(plane, scan.geometry, negative_allowed):
        return [slip]
    if geometry is None or geometry.orbit is None:
        return found
    views = np.flatnonzero(masked_shares(scan) < 1)
    if len(views) < levels.FEWEST_VIEWS:
        return found
    air = levels.find_air(plane[views], geometry[views])
    lost = levels.lost_views(plane[views], np.zeros(len(views)), air)
    if len(lost):
        if not any(entry["kind"] == "lost-views" for entry in found):
            found += findings_in([lost_views_note(views[lost], _as_stored(scan, views[lost]))])
        views = np.delete(views, lost)
        air = levels.find_air(plane[views], geometry[views])
    plane, geometry = plane[views], geometry[views]
    # Counts as weights already discount a dark spot.
    spots = _spots(row[views]) if scan.weights is None or scan.weights.max() <= 1 else []
    found += spots or ([] if LEVEL_ACCEPTED in scan.notes else _wrong_level(plane, air))
    found += _rings(row[views], geometry)
    if (flat := geometry.central_slice()) is None or not geometry.rows_are_sinograms:
        return found
    if air is not None and (air.offset or air.varies):
        plane = plane - air.levels[:, None]
    if dense := hardening.metal(plane, flat):
        return found + dense
    if air is None or not air.whole or spots:
        return found
    if flat.is_parallel_slice and (lost_mass := hardening.lost_mass(plane, plane.sum(1))):
        return found + lost_mass
    return found + hardening.cupping(plane, flat)


def _middle_rows(scan: Scan) -> Scan:
    """The rows from which the corrections are estimated, of the middle item of a batch."""
    geometry, axis = scan.geometry, scan.geometry.ndim - 2
    index = tuple(size // 2 for size in scan.sinogram.shape[:-3])
    scan = scan.mapped(lambda values: values[index])
    if scan.sinogram.ndim == 2:
        return scan
    count = scan.sinogram.shape[axis]
    # A stack that no file gave may be a batch of unrelated scans.
    related = geometry.ndim == 3 or scan.mends is not None
    rows = middle_rows(geometry, range(count)) if related else range(count // 2, count // 2 + 1)
    cropped = geometry.resampled(range(geometry.shape[-1]), rows)
    return scan.mapped(lambda values: values.narrow(axis, rows.start, len(rows)), cropped)


def _as_stored(scan: Scan, views: np.ndarray) -> np.ndarray:
    """These views and those that were already dropped, numbered as before any was."""
    mends = scan.mends or {}
    dropped, step = np.array(mends.get("dropped", ()), int), mends.get("view_step", 1)
    kept = np.setdiff1d(step * np.arange(len(scan.geometry) + len(dropped)), dropped)
    return np.union1d(dropped, kept[views])


def lost_views_note(lost: np.ndarray, to_drop: np.ndarray) -> Note:
    """The warning that these views are lost. Its cure names the stored views `to_drop`."""
    text = f"views {levels.listed(lost)} jump in level, as if the beam or the sample was lost"
    return Note(f"{text} (--drop-views {levels.listed(to_drop, None)})", "lost-views")


def dead_row_notes(scan: Scan, first: int = 0, binning: int = 1) -> list[Note]:
    """A warning of the rows in which no ray is usable. Row `i` is the file's `first + i·binning`."""
    if scan.weights is None or scan.sinogram.ndim != 3:
        return []
    dead = np.flatnonzero(as_array(scan.by_rows(scan.weights.detach()).amax((1, 2))) == 0)
    return [dead_row_note(first + dead * binning, scan.geometry)] if len(dead) else []


def dead_row_note(rows: np.ndarray, geometry: Geometry) -> Note:
    """The warning that these rows have no usable ray."""
    text = f"no ray is usable in the detector's row{'s' * (len(rows) > 1)} {levels.listed(rows)}"
    if geometry.ndim == 2:
        return Note(
            f"{text}, whose slice is blank unless its neighbours fill it (--tv-3d)", "dead-row"
        )
    return Note(f"{text}, which may leave a gap unless rows are merged (--bin 2)", "dead-row")


def _wrong_level(plane: np.ndarray, air: levels.Air | None) -> list[Finding]:
    if air is not None and (air.offset or air.varies):
        text = (
            f"air reads from {air.levels.min():.3g} to {air.levels.max():.3g}, where it should be 0"
        )
        return [finding("air", f"{text}: the beam changed, or the flats do not fit", "--air auto")]
    if air is None and (flicker := levels.flicker_of(plane)) is not None:
        text = f"whole views jump in level, by {flicker.std():.2g} (rms): the beam flickers"
        return [finding("air", text, "--air auto")]
    return []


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
    # Rays that are starved, behind a post or in a dim view, are noisy without being faulty.
    spots &= plane - along <= np.quantile((plane - along).max(1), 0.3) + least / 2
    added, seen = (np.diff(values.sum(1), 2) for values in (along * spots, plane))
    if not added @ seen > 0.7 * added @ added:
        return []
    text = f"{spots.sum()} lone rays of the middle sinogram stand out by over {least:.2g}"
    return [finding("outliers", f"{text}, which makes streaks", "--outliers")]


def _median_of_three(values: np.ndarray, axis: int) -> np.ndarray:
    before, after = np.roll(values, 1, axis), np.roll(values, -1, axis)
    return values.clip(np.minimum(before, after), np.maximum(before, after))


def _least(limits: tuple[tuple[float, float], ...], contrast: float, noise: float) -> float:
    return min(max(share * contrast, times * noise) for share, times in limits)


def _rings(plane: np.ndarray, geometry: Rotating) -> list[Finding]:
    """A stripe is a step between bins that stays through the views.

    Anything round on the axis makes such steps too, but with a mirror image on its other side.
    """
    contrast, white = levels.contrast_of(plane), float(levels.noise_of(plane))
    # Wide stripes are sought at fixed shares of the detector, so that binning changes no verdict.
    for width in sorted({1, *(max(1, plane.shape[1] // count) for count in (256, 80))}):
        binned = plane[:, : plane.shape[1] // width * width].reshape(len(plane), -1, width).mean(2)
        steps = np.diff(binned)
        noise = float(levels.spread(np.diff(steps, axis=0))) / 2
        parts = np.stack(
            [np.median(part[:: -(-len(part) // 100)], 0) for part in np.array_split(steps, 8)]
        )
        parts -= scipy.ndimage.median_filter(parts, (1, 9), mode="nearest")
        sharp, bins = np.median(parts, 0), np.arange(parts.shape[1])
        across = 2 * ((geometry.center + 0.5) / width - 0.5) - 1 - bins
        usual = float(levels.spread(sharp))
        # An edge of the object lingers at a bin too, but its step changes as the object turns.
        steady = (parts * np.sign(sharp)).min(0)
        steady *= np.ptp(parts, axis=0) < 0.7 * np.abs(sharp) + 2 * noise
        # The mirror image of a wall steps the other way, and may wander by a bin or two.
        up, down = (
            np.interp(across, bins, scipy.ndimage.maximum_filter1d(way * parts, 5).min(0), 0, 0)
            for way in (1, -1)
        )
        mirrored = (np.where(sharp > 0, down, up) - 2 * usual).clip(0)
        lone = steady - 2 * mirrored
        lone *= (across >= 0) & (across <= bins[-1])  # where no mirror image is seen, none can tell
        if geometry.arc < 0.97 * np.pi:
            # On a short arc a tube's wall lingers off the axis too, but its shadow goes on rising.
            onward = np.maximum(*(np.roll(sharp, way) * np.sign(sharp) for way in (1, -1)))
            lone -= 4 * (onward - usual).clip(0)
        if width == 1 and lone.max() > _least(_LONE_STRIPE, contrast, noise):
            # The scan may be binned or cropped, so the bin comes with the number of those there are.
            place = f"bin {lone.argmax()} of {plane.shape[1]}"
            text = f"a step of {abs(sharp[lone.argmax()]):.2g} at {place} stays through all views"
            break
        wall = np.minimum(np.abs(sharp), mirrored) > _WALL * contrast
        clear = ~scipy.ndimage.binary_dilation(wall, iterations=4)
        first, last = (
            clear * np.median(half, 0).clip(-3 * usual, 3 * usual)
            for half in (parts[:3], parts[4:7])
        )
        mirror = abs(float(first @ np.interp(across, bins, last, 0, 0)))
        size = np.sqrt(max(float(first @ last) - 2 * mirror, 0) / len(bins) / 2)
        if width > 1:  # there the object's texture outweighs the noise, but it does not stay
            noise = min(noise, 1.5 * white / width**0.5)
        if size > _least(_STRIPES, contrast, noise) and first @ last > 0.6 * first @ first:
            text = f"stripes of {size:.2g}, {size / contrast:.1%} of the contrast, stay through all views"
            break
    else:
        return []
    return [
        finding("rings", f"{text}: the detector's gains have drifted, which makes rings", "--rings")
    ]
