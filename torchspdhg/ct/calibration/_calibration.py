"""Calibrating a scan: the coarse copies that it takes, and the values that come of it."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchspdhg.ct._center import middle_rows
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.calibration._coarse import CoarseScan, ReadRows, Sample
from torchspdhg.ct.calibration._fit import fit
from torchspdhg.ct.calibration._parameters import Parameter, changed, parameters_of
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating

_FEWEST_VIEWS, _FEWEST_BINS, _FEWEST_ROWS = 12, 24, 3
_SEARCH_BINS, _CHECK_BINS = 24, 32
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

    @property
    def changed(self) -> bool:
        """Whether the given value was wrong."""
        return self.after != self.before


@dataclass(frozen=True)
class Calibration:
    """The estimates for a `given` geometry, and the residual's share of the data before and after."""

    given: Rotating
    estimates: tuple[Estimate, ...]
    before: float
    after: float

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


@torch.no_grad()
def calibrate(
    geometry: Geometry, read: ReadRows, height: int, quick: bool = False, far: bool = True
) -> Calibration:
    """Find the geometry from the data, with the given one as the first guess.

    Args:
        geometry: The first guess.
        read: Gives a scan of some rows, with all its views and bins.
        height: The number of rows, which for a slice geometry is that of the stack.
        quick: Whether one very coarse copy will do, as for a warning.
        far: Whether to try values that are far from the given ones too.
    """
    given = require_suitable(geometry)
    fitted, rows, reader = given, range(height), read
    if given.ndim == 2 or (given.rows_are_sinograms and _too_thin(given)):
        fitted, rows = given.central_slice() or given, middle_rows(given, rows)
        reader = lambda rows: _as_slices(read(rows), fitted)  # noqa: E731
    factors = _factors(fitted, quick, far)
    sample = Sample.of(fitted, reader, rows, factors[-1])
    parameters = parameters_of(fitted, sample.axis_for) if far else parameters_of(fitted)
    found = fit(fitted, parameters, [CoarseScan(sample, fitted, own) for own in factors], far)
    estimates = (
        _estimate(p, found.values.get(p.name), found.uncertainties[p.name]) for p in parameters
    )
    return Calibration(given, tuple(estimates), found.before, found.after)


def calibrate_scan(scan: Scan, quick: bool = False, far: bool = True) -> Calibration:
    """Calibrate a scan that is in memory. Of a batch, the middle item stands for all."""
    geometry, scan = scan.geometry, scan.detach()
    if scan.sinogram.ndim == 2:
        return calibrate(geometry, lambda _: scan, 1, quick, far)
    item = tuple(size // 2 for size in scan.sinogram.shape[:-3])
    scan, axis = scan.mapped(lambda values: values[item]), geometry.ndim - 2

    def read(rows: range) -> Scan:
        cropped = geometry.resampled(range(geometry.shape[-1]), rows)
        return scan.mapped(lambda values: values.narrow(axis, rows.start, len(rows)), cropped)

    return calibrate(geometry, read, scan.sinogram.shape[axis], quick, far)


def _too_thin(panel: Rotating) -> bool:
    """Whether the coarsest copy would be left with too few rows to show a volume."""
    _, rows, bins = panel.shape
    return rows * _SEARCH_BINS < _FEWEST_ROWS * bins


def _as_slices(scan: Scan, geometry: Rotating) -> Scan:
    return scan.mapped(scan.by_rows, geometry)


def _factors(geometry: Rotating, quick: bool, far: bool) -> list[int]:
    """The binning of each coarse copy, from the coarsest."""
    views, *rows, bins = geometry.shape
    final = _CHECK_BINS if quick else np.clip(bins / 4, *_FINAL_BINS[geometry.ndim])
    # An image can fit any geometry to fewer views than it has pixels across.
    final = max(min(final, views), _SEARCH_BINS)
    first = _SEARCH_BINS if far else final
    sides = np.geomspace(first, final, 1 + math.ceil(math.log(final / first, 2.5)))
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
