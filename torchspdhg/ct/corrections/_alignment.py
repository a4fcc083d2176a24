"""Moving the views: undoing a lean of the axis, and each view's own shift."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchspdhg.base.notes import Note
from torchspdhg.ct._center import estimate_center
from torchspdhg.ct._scan import Scan, as_lines, as_stored
from torchspdhg.ct.checks import levels
from torchspdhg.ct.checks.trials import as_trial
from torchspdhg.ct.corrections._pipeline import Correction, RawScan, Slab, Stage
from torchspdhg.ct.corrections._shifts import (
    moved_across,
    read_at_rows,
    shifts_across,
    shifts_along,
)
from torchspdhg.ct.corrections._survey import Survey
from torchspdhg.ct.corrections._views import kept_views
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import harmonic_waves

_VALUES_AT_ONCE = 2**22
_FEWEST_ROWS = 16  # for a tilt, or a shift along the axis
_FEWEST_VIEWS, _FEWEST_BINS = 4, 8  # to align: three views fit any shifts, and a match needs room
_BAND, _BANDS = 4, 4  # rows that are averaged; such bands that are aligned together
# Bins by which the axis must stray at the detector's top: if found by moments, and if by matching.
_LEAST_LEANS = 0.15, 0.5
_TILT_BINS = 1024


@dataclass(frozen=True, eq=False)
class MoveViews(Correction):
    """Resamples each view so that the axis stands upright and still.

    Two shears turn the detector. They stretch it by the tilt's cosine, which is left.

    Attributes:
        tilt: The axis's lean in degrees, towards higher bins in higher rows.
        pivot: The unbinned pixel `(row, bin)` about which the views are turned.
        shifts: Each stored view's place `(across, along)` the axis, in pixels.
    """

    stage = Stage.SHIFTS
    tilt: float = 0.0
    pivot: tuple[float, float] = (0.0, 0.0)
    shifts: np.ndarray | None = None

    @classmethod
    def as_recorded(cls, survey: Survey) -> None:
        """Undo the shifts that the instrument recorded, unless they are to be found anew."""
        shifts = survey.raw.recorded_shifts
        seeks = survey.seeks and survey.raw.geometry.orbit == "circle" and not survey.request.align
        if seeks and shifts is not None and shifts.any():
            text = f"undid the file's own shifts, of up to {np.abs(shifts).max():.2g} pixels"
            survey.add(cls(shifts=shifts), Note(f"{text} (--align)", "mend"))

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Align the views if that is asked for, and then find the axis's lean unless it is given."""
        request = survey.request
        if not survey.raw.geometry.rows_are_sinograms:
            return
        if request.align:
            _align(survey)
        if request.axis_tilt:
            pivot = _pivot(survey, _axis_in(survey, survey.middle)[0])
            _change(survey, tilt=request.axis_tilt, pivot=pivot)
        elif survey.large and request.axis_tilt is None and not request.roll_known:
            _find_tilt(survey)

    def margin(self, raw: RawScan) -> int:
        farthest = max(self.pivot[1], raw.geometry.shape[-1] - self.pivot[1])
        reach = abs(math.radians(self.tilt)) * farthest
        if self.shifts is not None:
            reach += np.abs(self.shifts[:, 1]).max()
        return math.ceil(reach) + 2 if reach else 0  # cubic interpolation reads two rows further

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        if not self.tilt and self.shifts is None:
            return scan
        held, rows, step = slab
        lines = as_lines(scan, scan.filled())
        _, views, bins = lines.shape
        shifts = torch.zeros(views, 2) if self.shifts is None else torch.tensor(self.shifts)[::step]
        slope, (pivot_row, pivot_bin) = math.tan(math.radians(self.tilt)), self.pivot
        across = shifts[:, 0] + slope * (torch.tensor(held)[:, None] - pivot_row - shifts[:, 1])
        climb = -slope / (1 + slope**2) * (torch.arange(bins) - pivot_bin)
        heights = (torch.tensor(rows) - held.start)[:, None, None] + climb
        weights = None if scan.weights is None else as_lines(scan, scan.weights)
        out, out_weights = lines.new_empty(len(rows), views, bins), None
        if weights is not None:
            out_weights = torch.empty_like(out)
        for part in torch.arange(views).split(max(1, _VALUES_AT_ONCE // (len(held) * bins))):
            wanted = heights + shifts[part, 1:]
            out[:, part] = read_at_rows(moved_across(lines[:, part], across[:, part]), wanted)
            if weights is not None and out_weights is not None:
                nearest = (
                    (torch.arange(bins) + across[:, part, None]).round().long().clamp(0, bins - 1)
                )
                moved = weights[:, part].gather(2, nearest.to(weights.device))
                out_weights[:, part] = read_at_rows(moved, wanted.round())
        geometry = scan.geometry.resampled(
            range(bins), range(rows.start - held.start, rows.stop - held.start)
        )
        return scan.replace(
            sinogram=as_stored(scan, out),
            weights=None if out_weights is None else as_stored(scan, out_weights),
            geometry=geometry,
        )

    def record(self) -> dict[str, Any]:
        return {"tilt": self.tilt, "pivot": self.pivot, "shifts": self.shifts}


def check_movable(raw: RawScan, align: bool, axis_tilt: float | None) -> None:
    """Refuse, by its name, an option that cannot move the views of this scan."""
    geometry = raw.geometry
    if (align or axis_tilt) and not geometry.rows_are_sinograms:
        flag = "--align" if align else "--axis-tilt"
        raise InputError(f"{flag} needs a circular parallel, fan or cone beam")
    views, bins = len(geometry), geometry.shape[-1]
    if align and (views < _FEWEST_VIEWS or bins < _FEWEST_BINS):
        raise InputError(
            f"--align needs {_FEWEST_VIEWS} views of {_FEWEST_BINS} columns, "
            f"but the scan has {views} of {bins}"
        )


def _change(survey: Survey, note: Note | None = None, **changes: Any) -> None:
    """Set some fields of the survey's `MoveViews`."""
    survey.add(dataclasses.replace(survey.pipeline.find(MoveViews) or MoveViews(), **changes), note)


def _pivot(survey: Survey, center: float) -> tuple[float, float]:
    return (survey.middle.start + survey.middle.stop - 1) / 2, center


def _axis_in(survey: Survey, rows: range, by_moments: bool = False) -> tuple[float, str | None]:
    """The axis's bin in some rows, and any reason to doubt it."""
    plane, geometry = survey.plane(rows), survey.slice_geometry()
    if by_moments:
        found = levels.centers_of_mass(plane)
        if found is None:
            return 0.0, "the rows do not hold the whole object"
        if _moment_error(plane) > _LEAST_LEANS[0] / 2:
            return 0.0, "the rows are too faint"
        return float(np.linalg.lstsq(harmonic_waves(geometry.angles), found)[0][0]), None
    scan = as_trial(plane, geometry, _TILT_BINS)
    factor = geometry.shape[-1] // scan.geometry.shape[-1]
    center, doubt = estimate_center(scan, second_opinion=False)
    return (center + 0.5) * factor - 0.5, doubt


def _moment_error(plane: np.ndarray) -> float:
    """The bins by which the flats' noise, which no number of views averages out, moves a centre of mass."""
    profile = plane.mean(0)
    mass = float((profile - profile.min()).sum())
    return (
        float(levels.noise_of(profile)) * (len(profile) ** 3 / 12) ** 0.5 / mass
        if mass
        else math.inf
    )


def _find_tilt(survey: Survey) -> None:
    """The axis must lie on one line in bands of rows, and on an upright one once they are turned."""
    height, geometry = survey.raw.height, survey.slice_geometry()
    if height < _FEWEST_ROWS:
        return
    by_moments = (
        not geometry.divergent
        and geometry.arc > 2.5
        and levels.centers_of_mass(survey.plane()) is not None
        and _moment_error(survey.plane()) <= _LEAST_LEANS[0] / 3
    )
    least = _LEAST_LEANS[not by_moments] / (height / 2)
    before, tilt = survey.pipeline, 0.0
    for attempt in range(3):
        if (line := _axis_line(survey, by_moments, 0 if attempt else least)) is None:
            break
        slope, level, scatter = line
        tilt += math.degrees(math.atan(slope))
        if attempt and abs(slope) < max(least, 0.25 * abs(math.radians(tilt))):
            text = f"the axis leans by {tilt:.3g}°"
            if survey.seeks:
                note = Note(f"{text}, so the views were turned upright (--axis-tilt)", "mend")
                _change(survey, note, tilt=round(tilt, 3))
            else:
                survey.pipeline = before
                survey.note(Note(f"{text} (--axis-tilt={tilt:.3g})", "tilt"))
            return
        if not attempt and (abs(slope) < least or scatter > 0.3 * abs(slope) * height / 2):
            break
        _change(survey, tilt=tilt, pivot=_pivot(survey, slope * _pivot(survey, 0)[0] + level))
    survey.pipeline = before


def _axis_line(
    survey: Survey, by_moments: bool, least_slope: float
) -> tuple[float, float, float] | None:
    """The axis's bin as a slope and a level over the rows, and the bands' scatter about that."""
    found: list[tuple[float, float]] = []
    for share in (0.15, 0.85, 0.5, 0.32, 0.68):
        first = round(share * (survey.raw.height - _BAND))
        center, doubt = _axis_in(survey, range(first, first + _BAND), by_moments)
        if not doubt:
            found.append((first + (_BAND - 1) / 2, center))
        if len(found) == 2:  # most scans are upright, and need no more reading
            rise, run = abs(found[1][1] - found[0][1]), abs(found[1][0] - found[0][0])
            if rise < least_slope * run:
                return None
    if len(found) < 3:
        return None
    rows, centers = np.array(found).T
    slope, level = np.polyfit(rows, centers, 1)
    return slope, level, np.abs(centers - slope * rows - level).max()


def _align(survey: Survey) -> None:
    """Find each view's shift along the axis from its sums by row, and then its shift across."""
    height, kept, given = survey.raw.height, kept_views(survey), survey.request.center is not None
    shifts, bands = np.zeros((len(survey.raw.geometry), 2)), [survey.middle]
    if height >= _FEWEST_ROWS and not survey.raw.geometry.divergent:
        slabs = (range(first, min(first + 32, height)) for first in range(0, height, 32))
        profiles = np.concatenate([survey.lines(rows).sum(2, dtype=float) for rows in slabs]).T
        shifts[kept, 1] = shifts_along(np.ascontiguousarray(profiles))
        _change(survey, shifts=shifts.copy())
        # Bands where the object is, and away from the rows that a shift leaves unknown.
        margin = min(math.ceil(np.abs(shifts).max()), height // 4)
        mass = profiles.mean(0)[margin : height - margin].clip(1e-30).cumsum()
        middles = margin + np.searchsorted(mass, mass[-1] * (np.arange(_BANDS) + 0.5) / _BANDS)
        bands = [range(max(row - _BAND, 0), min(row + _BAND, height)) for row in middles]
    lines = np.stack([survey.lines(rows).mean(0) for rows in bands])
    geometry = survey.slice_geometry()
    if not given:
        center, _ = estimate_center(Scan(torch.from_numpy(lines.mean(0)), geometry))
        geometry = geometry.replace(center=center)
    across = shifts_across(lines, geometry)
    # Their mean is the axis's offset, which stays for the centre to say unless that is given.
    shifts[kept, 0] = across - (0 if given else across.mean())
    sizes = shifts[kept].std(0)
    text = f"aligned the views, by {sizes[0]:.2g} pixels across the axis and {sizes[1]:.2g} along it (rms)"
    _change(survey, Note(f"{text} (--align)", "step"), shifts=shifts.round(3))
