"""Calibrating a scan: the coarse copies that it takes, and the values that come of it."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchspdhg.ct._center import middle_rows
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.calibration._coarse import CoarseScan, ReadRows, Sample
from torchspdhg.ct.calibration._contest import Contest
from torchspdhg.ct.calibration._fit import Fit, fit, suspicious
from torchspdhg.ct.calibration._moments import Verdict, by_moments
from torchspdhg.ct.calibration._parameters import (
    Parameter,
    Values,
    changed,
    parameters_of,
    reshaping,
    span_of,
)
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating

_FEWEST_VIEWS, _FEWEST_BINS, _FEWEST_ROWS = 12, 24, 3
_SEARCH_BINS, _CHECK_BINS = 24, {2: 48, 3: 24}
_VAGUE = 3.0  # steps of a parameter: an uncertainty from which its value is doubtful
# The last copy has a quarter of the bins, within these limits, by the number of dimensions.
_FINAL_BINS = {2: (64, 256), 3: (48, 128)}


@dataclass(frozen=True)
class Estimate:
    """What the data say of one parameter, in that parameter's own unit."""

    name: str
    before: float
    after: float
    uncertainty: float
    known: bool  # whether the data tell the value well enough to be of use
    doubted: bool = False  # whether another value fitted better, but too vaguely to be taken

    @property
    def changed(self) -> bool:
        """Whether the given value was wrong."""
        return self.after != self.before


@dataclass(frozen=True)
class Calibration:
    """The estimates for a `given` geometry, and the residual's share of the data before and after.

    `by_moments` says that the moments of the views proved the given geometry wrong. `by_contest` says that
    small TV reconstructions did, and `after` is then the share of their objective that is left.
    """

    given: Rotating
    estimates: tuple[Estimate, ...]
    before: float
    after: float
    by_moments: bool
    by_contest: bool = False

    @property
    def geometry(self) -> Rotating:
        """The calibrated geometry, which is the `given` one itself if that was right."""
        return changed(self.given, {e.name: e.after for e in self.estimates if e.changed})


def obstacle(geometry: Geometry) -> str | None:
    """Why such a geometry cannot be calibrated, if so."""
    if geometry.rotating() is None or geometry.orbit is None:
        return "needs a parallel, fan or cone beam or laminography that is given by angles"
    views, *rows, bins = geometry.shape
    thin = min(rows, default=_FEWEST_ROWS) < _FEWEST_ROWS and not geometry.rows_are_sinograms
    if views < _FEWEST_VIEWS or bins < _FEWEST_BINS or thin:
        return (
            f"needs at least {_FEWEST_VIEWS} views and {_FEWEST_BINS} bins, and {_FEWEST_ROWS} rows "
            f"of a helix or of laminography, not a scan of shape {geometry.shape}"
        )
    return None


def require_suitable(geometry: Geometry) -> Rotating:
    """The geometry itself, if it can be calibrated."""
    rotating = geometry.rotating()
    if (reason := obstacle(geometry)) or rotating is None:
        raise InputError(f"--calibrate {reason}")
    return rotating


class Calibrator:
    """Reads what a scan's calibration needs, and then finds its geometry.

    Args:
        geometry: The first guess.
        read: Gives a scan of some rows, with all its views and bins.
        height: The number of rows, which for a slice geometry is that of the stack.
        quick: Whether very coarse copies will do, as for a warning.
    """

    @torch.no_grad()
    def __init__(
        self, geometry: Geometry, read: ReadRows, height: int, quick: bool = False
    ) -> None:
        self._given = given = require_suitable(geometry)
        self._read, self._height, self._quick = read, height, quick
        flat = given.ndim == 2 or (given.rows_are_sinograms and _too_thin(given))
        self._fitted = (given.central_slice() or given) if flat else given
        self._factors = _factors(self._fitted, quick)
        self._sample = self._sampled(self._fitted, self._factors[-1])

    def _sampled(self, fitted: Rotating, finest: int) -> Sample:
        """A sample of all rows, or of the middle ones if `fitted` is a slice."""
        flat, rows = fitted.ndim == 2, range(self._height)

        def read(rows: range) -> Scan:
            scan = self._read(rows)
            return scan.mapped(scan.by_rows, fitted) if flat else scan

        return Sample.of(fitted, read, middle_rows(self._given, rows) if flat else rows, finest)

    @classmethod
    def of(cls, scan: Scan, quick: bool = False) -> "Calibrator":
        """For a scan that is in memory. Of a batch, the middle item stands for all."""
        geometry, scan = scan.geometry, scan.detach()
        if scan.sinogram.ndim == 2:
            return cls(geometry, lambda _: scan, 1, quick)
        item = tuple(size // 2 for size in scan.sinogram.shape[:-3])
        scan, axis = scan.mapped(lambda values: values[item]), geometry.ndim - 2

        def read(rows: range) -> Scan:
            cropped = geometry.resampled(range(geometry.shape[-1]), rows)
            return scan.mapped(lambda values: values.narrow(axis, rows.start, len(rows)), cropped)

        return cls(geometry, read, scan.sinogram.shape[axis], quick)

    @functools.cached_property
    def _verdict(self) -> Verdict | None:
        """What the moments of a parallel scan call for, in the scan's own pixels."""
        scan, factor = self._sample.scan, self._sample.factor
        if not self._fitted.is_parallel_slice:
            return None
        plane, span = scan.filled().double().numpy(), span_of(self._fitted.angles)
        if (
            verdict := by_moments(plane, self._fitted.angles[self._sample.views], span)
        ) is not None:
            verdict.values["center"] = (verdict.values["center"] + 0.5) * factor - 0.5
            verdict.uncertainties["center"] *= factor
        return verdict

    @torch.no_grad()
    def suspects(self, poor_fit: bool) -> bool:
        """Whether the geometry may be wrong, given whether a reconstruction fitted poorly.

        This is cheap, and after a good fit it takes no projection.
        """
        if self._verdict is not None or not poor_fit:
            return self._verdict is not None
        level = CoarseScan(self._sample, self._fitted, self._factors[-1])
        return suspicious(self._fitted, parameters_of(self._fitted), level)

    @torch.no_grad()
    def contested(self, leads: Values | None, only: str | None = None) -> Calibration | None:
        """The one change that `Contest.winner` finds, of any parameter or `only` of this one."""
        fitted, whole = self._fitted, Contest(self._sample, self._fitted)
        parameters = [p for p in reshaping(fitted) if only in (None, p.name)]
        if fitted.ndim == 3 and fitted.rows_are_sinograms and (flat := fitted.central_slice()):
            # A circular cone's own artefacts favour a narrow fan. Its central slice has none, but may
            # only graze the object. So what lies in that plane must gain in both.
            central = Contest(self._sampled(flat, _factors(flat, quick=True)[-1]), flat)
            in_plane = central.winner([p for p in reshaping(flat) if only in (None, p.name)], leads)
            roll = whole.winner([p for p in parameters if p.name == "roll"], leads)
            changes = [in_plane if in_plane and whole.bears_out(in_plane) else None, roll]
        else:
            changes = [whole.winner(parameters, leads)]
        if (change := min(filter(None, changes), default=None)) is None:
            return None
        estimate = Estimate(change.name, change.given, change.value, change.uncertainty, True)
        return Calibration(self._given, (estimate,), 1.0, change.share, False, True)

    @torch.no_grad()
    def run(self) -> Calibration:
        """Find the geometry. Where the residual changes nothing, the objective has its turn."""
        fitted = self._by_residual()
        if self._quick or any(estimate.changed for estimate in fitted.estimates):
            return fitted
        if (won := self.contested(None)) is None:
            return fitted
        (new,) = won.estimates
        estimates = (
            new if e.name == new.name else replace(e, doubted=False) for e in fitted.estimates
        )
        return replace(won, estimates=tuple(estimates))

    def _by_residual(self) -> Calibration:
        geometry, parameters = self._fitted, parameters_of(self._fitted, self._sample.axis_for)
        levels = [CoarseScan(self._sample, geometry, factor) for factor in self._factors]
        verdict = self._verdict
        found = fit(geometry, parameters, levels, self._quick, verdict and verdict.values)
        values, uncertainties = found.values, found.uncertainties
        if verdict is not None and not _sharper(found, verdict):
            values, uncertainties = verdict.values, uncertainties | verdict.uncertainties
        estimates = [_estimate(p, values.get(p.name), uncertainties[p.name]) for p in parameters]
        if any(estimate.changed and not estimate.known for estimate in estimates):
            # The values were found together, so none can be trusted. In doubt the geometry stays.
            unsure = [
                replace(e, after=e.before, known=e.known and not e.changed, doubted=e.changed)
                for e in estimates
            ]
            return Calibration(self._given, tuple(unsure), found.before, found.before, False)
        return Calibration(self._given, tuple(estimates), found.before, found.after, bool(verdict))


def _sharper(found: Fit, verdict: Verdict) -> bool:
    """Whether the fit bears the moments out. It is then the better, since it makes no approximation."""
    name = next(name for name in verdict.values if name != "center")
    value, doubt = verdict.values[name], verdict.uncertainties[name]
    agrees = abs(found.values.get(name, math.inf) - value) < 4 * doubt
    return agrees and found.uncertainties[name] < 2 * doubt


def _too_thin(panel: Rotating) -> bool:
    """Whether the coarsest copy would be left with too few rows to show a volume."""
    _, rows, bins = panel.shape
    return rows * _SEARCH_BINS < _FEWEST_ROWS * bins


def _factors(geometry: Rotating, quick: bool) -> list[int]:
    """The binning of each coarse copy, from the coarsest."""
    views, *rows, bins = geometry.shape
    final = _CHECK_BINS[geometry.ndim] if quick else np.clip(bins / 4, *_FINAL_BINS[geometry.ndim])
    # An image can fit any geometry to fewer views than it has pixels across.
    final = max(min(final, views), _SEARCH_BINS)
    sides = np.geomspace(_SEARCH_BINS, final, 1 + math.ceil(math.log(final / _SEARCH_BINS, 2.5)))
    most = min(rows, default=bins) // _FEWEST_ROWS
    return sorted({int(np.clip(round(bins / side), 1, most)) for side in sides}, reverse=True)


def _estimate(parameter: Parameter, found: float | None, uncertainty: float) -> Estimate:
    """A usual value, such as a full turn, is taken if the data cannot tell it from the found one."""
    value = parameter.given
    if found is not None:
        usual = min(parameter.usual, key=lambda usual: abs(usual - found), default=math.inf)
        value = usual if abs(usual - found) < uncertainty else found
    return Estimate(
        parameter.name, parameter.given, value, uncertainty, uncertainty < _VAGUE * parameter.step
    )
