"""Finding a scan's mends, from a few of its rows."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from torchspdhg.base.notes import Note
from torchspdhg.ct._center import estimate_center, middle_rows
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.checks import levels, turns
from torchspdhg.ct.checks.trials import as_trial
from torchspdhg.ct.corrections._mends import Mends, lines_of, masked_shares
from torchspdhg.ct.corrections._shifts import shifts_across, shifts_along
from torchspdhg.errors import InputError
from torchspdhg.geometry import ConeBeam, Laminography
from torchspdhg.geometry.rotating import Rotating, harmonic_waves

_FEWEST_ROWS = 16  # for a tilt, or a shift along the axis
_BAND, _BANDS = 4, 4  # rows that are averaged; such bands that are aligned together
# Bins by which the axis must stray at the detector's top: if found by moments, and if by matching.
_LEAST_LEANS = 0.15, 0.5
_TILT_BINS = 1024


class Survey:
    """Looks at a scan through `read(rows)`, which gives every stored view of some of its rows.

    `geometry` is that of all `height` rows, of which `rows` are wanted. `given` holds the loading
    options that the user gave, which are taken as they are; `center` is theirs, or `None`.
    """

    def __init__(
        self,
        read: Callable[[range], Scan],
        geometry: Rotating,
        height: int,
        rows: range,
        given: Mapping[str, Any],
        center: float | None,
    ) -> None:
        self._read, self._geometry, self._height, self._given = read, geometry, height, given
        self._middle = middle_rows(geometry, range(height) if geometry.ndim == 3 else rows)
        self._center, self._held = center, dict[range, Scan]()
        self._seeks = not given.get("no_mend") and geometry.orbit == "circle"
        self.mends, self.notes = Mends(), list[Note]()
        self._large = levels.large_enough(geometry.shape)

    def hides_air(self) -> bool:
        """Whether the object clearly covers the detector from edge to edge."""
        if not self._large:
            return False
        plane = self._plane()
        return (
            levels.contrast_of(plane) > 5 * levels.noise_of(plane)
            and levels.find_air(plane) is None
        )

    def _lines(self, rows: range) -> np.ndarray:
        """Some rows, with the mends so far."""
        held = self.mends.rows_for(rows, self._height, self._geometry.shape[-1])
        if held not in self._held:
            self._held = {
                known: scan for known, scan in self._held.items() if known == self._middle
            }
            self._held[held] = self._read(held)
        return lines_of(self.mends.apply(self._held[held], held, rows))

    def _plane(self) -> np.ndarray:
        return self._lines(self._middle).mean(0, dtype=float)

    def _slice_geometry(self) -> Rotating:
        geometry = self.mends.turned(self._geometry)[self.mends.kept(len(self._geometry))]
        geometry = geometry if self._center is None else geometry.replace(center=self._center)
        return geometry.central_fan() if isinstance(geometry, ConeBeam) else geometry

    def _mend(self, text: str, **changes: Any) -> None:
        self.mends = self.mends.replace(**changes)
        self.notes.append(Note(text, "mend"))

    def run(self, angles_known: bool = True, recorded: np.ndarray | None = None) -> Mends:
        """Find all that the data leave no doubt of. `recorded` are shifts that the instrument gives."""
        views = len(self._geometry)
        if angles_known and (reason := turns.impossible_angles(self._geometry.angles)):
            raise InputError(f"{reason}, which cannot be right; give the true angles with --angles")
        dropped = np.array(self._given.get("drop_views", ()), int)
        if dropped.max(initial=0) >= views or len(dropped) == views:
            raise InputError(
                f"--drop-views must leave some of the views, which run from 0 to {views - 1}"
            )
        self.mends = Mends(dropped=dropped, reverse=self._given.get("sense") == "reversed")
        if self._seeks and recorded is not None and recorded.any() and not self._given.get("align"):
            text = f"undid the file's own shifts, of up to {np.abs(recorded).max():.2g} pixels (--align)"
            self._mend(text, shifts=recorded)
        if self._seeks and self._large:
            self._find_levels()
        if isinstance(self._geometry, Laminography) or self._geometry.orbit != "circle":
            for option in {"align", "axis_tilt"} & {
                name for name, value in self._given.items() if value
            }:
                raise InputError(
                    f"--{option.replace('_', '-')} needs a circular parallel, fan or cone beam"
                )
            return self.mends
        if self._seeks and not angles_known:
            self._find_turn()
        if self._seeks and "sense" not in self._given and self._geometry.divergent:
            self._find_sense()
        if self._given.get("align"):
            self._align()
        if tilt := self._given.get("axis_tilt"):
            self.mends = self.mends.replace(
                tilt=tilt, pivot=self._pivot(self._axis_in(self._middle)[0])
            )
        elif self._large and not {"axis_tilt", "tilt"} & set(self._given):
            self._find_tilt()
        return self.mends

    def _find_levels(self) -> None:
        plane, views = self._plane(), len(self._geometry)
        if "drop_views" not in self._given:
            masked = masked_shares(next(reversed(self._held.values())))
            if len(lost := levels.lost_views(plane, self._geometry.angles, masked)):
                self._mend(
                    f"dropped {len(lost)} of {views} views, {levels.listed(lost)}, which have next to no "
                    "beam or do not show the sample (--drop-views)",
                    dropped=lost,
                )
                plane = self._plane()
        air = levels.find_air(plane)
        if air is None or "air" in self._given or not (air.offset or air.varies):
            return
        found = air.levels if air.varies else np.full(len(plane), air.levels.mean())
        every = np.interp(np.arange(views), self.mends.kept(views), found)
        what = (
            f"from {found.min():.3g} to {found.max():.3g}, view by view"
            if air.varies
            else f"{found[0]:.3g}"
        )
        self._mend(f"air read {what}, and was set to zero (--air)", air=every)

    def _find_turn(self) -> None:
        views = len(self._geometry)
        turn = turns.find_turn(
            self._plane(),
            self._slice_geometry(),
            self.mends.kept(views),
            views,
            self._center is None,
        )
        if turn is not None:
            self._mend(
                f"there are no angles, but the views fit {turn} degrees (--angles)", turn=turn
            )

    def _find_sense(self) -> None:
        if gain := turns.reversal_gain(self._plane(), self._slice_geometry(), self._center is None):
            self._mend(
                f"reversed the sense of rotation, which makes the residual {gain:.2g} times smaller (--sense)",
                reverse=True,
            )

    def _axis_in(self, rows: range, by_moments: bool = False) -> tuple[float, str | None]:
        plane, geometry = self._lines(rows).mean(0, dtype=float), self._slice_geometry()
        if by_moments:
            found = levels.centers_of_mass(plane)
            if found is None:
                return 0.0, "the rows do not hold the whole object"
            waves = harmonic_waves(geometry.angles)
            return float(np.linalg.lstsq(waves, found)[0][0]), None
        scan = as_trial(plane, geometry, _TILT_BINS)
        factor = self._geometry.shape[-1] // scan.geometry.shape[-1]
        center, doubt = estimate_center(scan, second_opinion=False)
        return (center + 0.5) * factor - 0.5, doubt

    def _pivot(self, center: float) -> tuple[float, float]:
        return (self._middle.start + self._middle.stop - 1) / 2, center

    def _find_tilt(self) -> None:
        """The axis must lie on one line in bands of rows, and on an upright one once they are turned."""
        if self._height < _FEWEST_ROWS:
            return
        sound, tilt, geometry = self.mends, 0.0, self._slice_geometry()
        exact = (
            not geometry.divergent
            and geometry.arc > 2.5
            and levels.centers_of_mass(self._plane()) is not None
        )
        least = _LEAST_LEANS[not exact] / (self._height / 2)
        for attempt in range(3):
            if (line := self._axis_line(exact, 0 if attempt else least)) is None:
                break
            slope, level, scatter = line
            tilt += math.degrees(math.atan(slope))
            if attempt and abs(slope) < max(least, 0.25 * abs(math.radians(tilt))):
                if not self._seeks:
                    self.notes.append(Note(f"the axis leans by {tilt:.3g}° (--axis-tilt)", "tilt"))
                    break
                text = (
                    f"the axis leans by {tilt:.3g}°, so the views were turned upright (--axis-tilt)"
                )
                return self._mend(text, tilt=round(tilt, 3))
            if not attempt and (
                abs(slope) < least or scatter > 0.3 * abs(slope) * self._height / 2
            ):
                break
            self.mends = sound.replace(
                tilt=tilt, pivot=self._pivot(slope * self._pivot(0)[0] + level)
            )
        self.mends = sound

    def _axis_line(self, by_moments: bool, least_slope: float) -> tuple[float, float, float] | None:
        """The axis's bin as a slope and a level over the rows, and the bands' scatter about that."""
        found: list[tuple[float, float]] = []
        for share in (0.15, 0.85, 0.5, 0.32, 0.68):
            first = round(share * (self._height - _BAND))
            center, doubt = self._axis_in(range(first, first + _BAND), by_moments)
            found += [] if doubt else [(first + (_BAND - 1) / 2, center)]
            if len(found) == 2:  # most scans are upright, and need no more reading
                rise, run = abs(found[1][1] - found[0][1]), abs(found[1][0] - found[0][0])
                if rise < least_slope * run:
                    return None
        if len(found) < 3:
            return None
        rows, centers = np.array(found).T
        slope, level = np.polyfit(rows, centers, 1)
        return slope, level, np.abs(centers - slope * rows - level).max()

    def _align(self) -> None:
        views, kept = len(self._geometry), self.mends.kept(len(self._geometry))
        shifts, bands = np.zeros((views, 2)), [self._middle]
        if self._height >= _FEWEST_ROWS and not self._geometry.divergent:
            slabs = (
                range(first, min(first + 32, self._height)) for first in range(0, self._height, 32)
            )
            profiles = np.concatenate([self._lines(rows).sum(2, dtype=float) for rows in slabs]).T
            shifts[kept, 1] = shifts_along(np.ascontiguousarray(profiles))
            self.mends = self.mends.replace(shifts=shifts.copy())
            # Bands where the object is, and away from the rows that a shift leaves unknown.
            margin = min(math.ceil(np.abs(shifts).max()), self._height // 4)
            mass = profiles.mean(0)[margin : self._height - margin].clip(1e-30).cumsum()
            middles = margin + np.searchsorted(mass, mass[-1] * (np.arange(_BANDS) + 0.5) / _BANDS)
            bands = [range(max(row - _BAND, 0), min(row + _BAND, self._height)) for row in middles]
        lines = np.stack([self._lines(rows).mean(0) for rows in bands])
        geometry = self._slice_geometry()
        if self._center is None:
            geometry = geometry.replace(
                center=estimate_center(Scan(torch.from_numpy(lines.mean(0)), geometry))[0]
            )
        across = shifts_across(lines, geometry)
        # Their mean is the axis's offset, which stays for the centre to say unless that is given.
        shifts[kept, 0] = across - (across.mean() if self._center is None else 0)
        self.mends = self.mends.replace(shifts=shifts.round(3))
        sizes = shifts[kept].std(0)
        text = f"aligned the views, by {sizes[0]:.2g} pixels across the axis and {sizes[1]:.2g} along it (rms)"
        self.notes.append(Note(text, "step"))


def mended(scan: Scan, given: Mapping[str, Any]) -> Scan:
    """A scan in memory, mended as a file would be. Its geometry's centre counts as given."""
    geometry = scan.geometry
    height = len(scan.by_rows(scan.sinogram)) if scan.sinogram.ndim == 3 else 1
    if not isinstance(geometry, Rotating) or scan.sinogram.ndim > 3:
        if given.get("align"):
            raise InputError("align needs one scan in a circular parallel, fan or cone beam")
        return scan

    def read(rows: range) -> Scan:
        if scan.sinogram.ndim == 2:
            return scan
        cropped = geometry.resampled(range(geometry.shape[-1]), rows)
        return scan.mapped(
            lambda values: values.narrow(geometry.ndim - 2, rows.start, len(rows)), cropped
        )

    survey = Survey(read, geometry, height, range(height), given, geometry.center)
    mends = survey.run()
    scan = mends.apply(scan.replace(geometry=mends.turned(geometry)), range(height), range(height))
    return scan.replace(notes=(*scan.notes, *survey.notes), mends=mends.to_dict())
