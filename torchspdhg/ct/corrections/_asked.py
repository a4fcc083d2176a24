"""The corrections that are made only on request. Each gives a public `Step` its place in the pipeline."""

import math
from dataclasses import dataclass

from torchspdhg.ct._resampling import bin_pixels, crop
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.corrections._alignment import MoveViews
from torchspdhg.ct.corrections._physics import CorrectHardening, RetrievePhase
from torchspdhg.ct.corrections._pipeline import Correction, RawScan, Slab, Stage
from torchspdhg.ct.corrections._rings import RemoveRings, can_remove_rings
from torchspdhg.ct.corrections._steps import NormalizeAir, RemoveOutliers, Step, SuppressRings
from torchspdhg.ct.corrections._survey import Survey
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating

FEWEST_STRIPE_BINS = 3  # the narrowest median that can tell a stripe


@dataclass(frozen=True)
class CleanDetector(Correction):
    """Runs the steps that see the detector's values first: outliers, air, and the user's own."""

    stage = Stage.DETECTOR
    steps: tuple[Step, ...]

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Estimate each step on the middle rows, after those before it."""
        request = survey.request
        asked: list[Step] = [RemoveOutliers()] if request.outliers else []
        if request.air and request.air != "auto":
            asked.append(NormalizeAir(request.air))
        steps: tuple[Step, ...] = ()
        for step in (*asked, *request.steps):
            needs_sample = type(step).estimate is not Step.estimate
            ready = step.estimate(survey.pipeline.cleaned(survey.middle)) if needs_sample else step
            steps = (*steps, ready)
            survey.add(cls(steps))

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        for step in self.steps:
            scan = step.apply(scan)
        return scan


@dataclass(frozen=True)
class FilterStripes(Correction):
    """Removes stripes with a median of `width` bins, which needs no image."""

    stage = Stage.STRIPES
    width: int

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        return SuppressRings(self.width).apply(scan)


@dataclass(frozen=True)
class FitStripes(Correction):
    """Removes stripes of any width together with a rough image, which needs the right axis."""

    stage = Stage.RINGS

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Fit the stripes if that is possible, and otherwise filter them."""
        if not survey.request.rings:
            return
        moves, geometry = survey.pipeline.find(MoveViews), survey.raw.geometry
        # Stripes run straight only until the views are moved, and before that no image fits.
        moved = moves is not None and (moves.tilt or moves.shifts is not None)
        if moved or not can_remove_rings(geometry):
            survey.add(_filter_for(geometry))
        else:
            survey.add(cls())

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        if can_remove_rings(scan.geometry):
            return RemoveRings().apply(scan)
        return _filter_for(scan.geometry).apply(scan, slab)  # too few of the views are read


def _filter_for(geometry: Geometry) -> FilterStripes:
    return FilterStripes(min(SuppressRings().width, geometry.shape[-1]))


@dataclass(frozen=True)
class Linearize(Correction):
    """Undoes beam hardening: each line integral `p` becomes `p + coefficient·p²`."""

    stage = Stage.HARDENING
    coefficient: float

    @classmethod
    def estimate(cls, survey: Survey) -> None:
        """Take the coefficient that was given, or for "auto" find it from the middle rows."""
        coefficient = survey.request.beam_hardening
        if coefficient == "auto":
            coefficient = CorrectHardening().estimate(survey.read(survey.middle)).coefficient
        if coefficient is not None:
            survey.add(cls(coefficient))

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        return CorrectHardening(self.coefficient).apply(scan)


@dataclass(frozen=True)
class FilterPhase(Correction):
    """Runs Paganin's filter, which spreads over the neighbouring rows."""

    stage = Stage.PHASE
    step: RetrievePhase
    unit: str | None
    aspect: float

    def margin(self, raw: RawScan) -> int:
        return math.ceil(self.step.reach(raw.geometry, self.unit) / self.aspect)

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        scan = self.step.apply(scan.replace(unit=self.unit, aspect=self.aspect))
        if slab.held == slab.wanted:
            return scan
        first = slab.wanted.start - slab.held.start
        return crop(scan, rows=slice(first, first + len(slab.wanted)))


@dataclass(frozen=True)
class Bin(Correction):
    """Averages squares of `factor` pixels a side."""

    stage = Stage.BINNING
    factor: int

    def geometry(self, geometry: Rotating, view_step: int) -> Rotating:
        bins, rows = (
            range(0, size, self.factor) for size in (geometry.shape[-1], geometry.shape[1])
        )
        return geometry.resampled(bins, rows)

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        return bin_pixels(scan, self.factor)
