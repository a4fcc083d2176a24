"""Whether one changed value of the geometry lowers the objective of a small TV reconstruction.

With few opposite rays, a least-squares image fits nearly any geometry, but it pays with streaks and
negative values. The least `½‖Ax − b‖² + λ·TV(x)` over `x ≥ 0` counts those too, so it tells geometries
apart where the residual of `_coarse` cannot. Each trial is a solve, so only one value changes at a time.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchspdhg.ct._center_matching import vertex
from torchspdhg.ct._model import Model
from torchspdhg.ct._resampling import bin_pixels
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._trial import trial_solve
from torchspdhg.ct.calibration._coarse import Sample, coarsened, is_truncated
from torchspdhg.ct.calibration._parameters import (
    Parameter,
    Values,
    changed_in_scale,
)
from torchspdhg.ct.checks.misfit import LEAST_AXIS_ERROR
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating

_BINS = {2: 112, 3: 48}  # the most of the small copy, by the number of dimensions
_SUBSETS, _EPOCHS = 8, 25
# A coarse grid cannot hold a sharp face, and would favour any geometry that puts it between two voxels.
# So the views are blurred by so many coarse pixels, and then need only a share of the usual TV weight.
_BLUR, _SMOOTHING = 0.8, 0.3
_SPARE_SLICES = 2  # on each side of a volume, into which a changed geometry's rays may stray
_MOVES = 0.5, 1, 2, 4, 8, 16  # in coarse steps of a parameter
# The share of the objective that a change must leave at most, by the number of dimensions; and for an
# object wider than the view, where a wrong geometry can gain by folding into the grid what lies beyond
# it. Set on seeds 3000 to 3300 of the population.
_DECISIVE, _DECISIVE_IF_WIDE = {2: 0.94, 3: 0.9}, 0.72
_PROMISING = 0.998  # likewise, for the first move, after which no more are tried otherwise


class Change(NamedTuple):
    """A parameter's given and new value, and the share of the given geometry's objective that it leaves."""

    share: float
    name: str
    given: float
    value: float

    @property
    def uncertainty(self) -> float:
        """How far from `value` the objective has risen by a decisive share, if it is a parabola."""
        rise = 1 / max(self.share, 1e-9) - 1
        return abs(self.value - self.given) * math.sqrt((1 / _DECISIVE[2] - 1) / rise)


class Contest:
    """Compares geometries on a `sample` of a scan whose stated geometry is `given`."""

    def __init__(self, sample: Sample, given: Rotating) -> None:
        more = math.ceil(sample.scan.geometry.shape[-1] / _BINS[given.ndim])
        more = min(more, *sample.scan.geometry.shape[1:])
        self._given, self._views, self._factor = given, sample.views, more * sample.factor
        scan = sample.scan if sample.scan.masked else sample.scan.replace(weights=None)
        self._sharp, self._scan = (bin_pixels(own, more) for own in (scan, _blurred(scan, more)))
        wide = is_truncated(self._scan.sinogram)
        # With no opposite rays to forbid it, another span or fan folds a wide object into the grid.
        self._barred = {"span", "fan"} if wide and not given.full_turn else set()
        self._decisive = _DECISIVE_IF_WIDE if wide else _DECISIVE[given.ndim]
        self._objective = functools.cache(self._solved)

    @functools.cached_property
    def _model(self) -> Model:
        """One grid and one weight for all geometries."""
        model = Model(smoothing=_SMOOTHING).settled(self._sharp)
        if model.margins is None or self._given.ndim == 2:
            return model
        return model.replace(margins=(model.margins[0] + _SPARE_SLICES, *model.margins[1:]))

    def winner(self, parameters: Sequence[Parameter], leads: Values | None) -> Change | None:
        """The best change of one of the `parameters`, if any is decisive.

        `leads` has scores, whose signs say which way to try their parameters first. If none of those
        changes is decisive, the others are not tried. With `None`, all are.
        """
        parameters = [p for p in parameters if p.name not in self._barred]
        if leads is not None:
            led = (p for p in parameters if p.name in leads)
            tried = (c for p in led for c in self._changes(p, [math.copysign(1, leads[p.name])]))
            if all(change.share > self._decisive for change in tried) and not self._turned(
                parameters
            ):
                return None
        # One fault sets off the scores of several parameters, but its own change gains the most.
        changes = [change for p in parameters for change in self._changes(p, [1, -1])]
        best = min([*changes, *self._turned(parameters)], default=None)
        return best if best is not None and best.share <= self._decisive else None

    def bears_out(self, change: Change) -> bool:
        """Whether a change that won on other rows of the scan gains clearly on these too."""
        if change.name in self._barred:
            return False
        return self._share(change.name, change.value) <= _DECISIVE[2]

    def _turned(self, parameters: Sequence[Parameter]) -> list[Change]:
        """Those reversals, of the rotation or of a helix, that are decisive."""
        signed = (p for p in parameters if p.name in ("fan", "pitch") and p.given)
        changes = (Change(self._share(p.name, -p.given), p.name, p.given, -p.given) for p in signed)
        return [change for change in changes if change.share <= self._decisive]

    def _changes(self, parameter: Parameter, ways: Sequence[float]) -> list[Change]:
        """The lowest point in the first of these directions in which the objective falls, if any."""
        name, given, unit = parameter.name, parameter.given, parameter.step * self._factor
        for way in ways:
            values, shares = [given], [1.0]
            for move in _MOVES:
                value = parameter.clipped(given + way * move * unit)
                if name in ("fan", "pitch") and value * given < 0:  # which is `_turned`
                    break
                if (share := self._share(name, value)) >= min(shares[-1], _PROMISING):
                    break
                values.append(value)
                shares.append(share)
            if len(values) == 1:
                continue
            best = Change(shares[-1], name, given, values[-1])
            if best.share <= self._decisive:
                best = self._refined(parameter, best, values[-1] - values[-2])
            if name != "center" or abs(best.value - given) >= LEAST_AXIS_ERROR:
                return [best]
        return []

    def _refined(self, parameter: Parameter, best: Change, step: float) -> Change:
        """The lowest point of the parabola through `best` and the points a `step` to either side."""
        sides = (parameter.clipped(best.value + way * step) for way in (-1, 1))
        before, after = (self._share(best.name, value) for value in sides)
        if not math.isfinite(before + after):
            return best
        value = parameter.clipped(best.value + step * vertex(before, best.share, after))
        return min(best, best._replace(share=self._share(best.name, value), value=value))

    def _share(self, name: str, value: float) -> float:
        given = self._objective(())
        return self._objective(((name, value),)) / given if 0 < given < math.inf else math.inf

    def _solved(self, values: tuple[tuple[str, float], ...]) -> float:
        with contextlib.suppress(InputError):  # such as a source inside the grid
            geometry = changed_in_scale(self._given, dict(values))
            scan = self._scan.replace(geometry=coarsened(geometry, self._views, self._factor))
            problem = self._model.problem(scan, _SUBSETS)
            solver = trial_solve(problem, _EPOCHS, "shuffled", self._model.start(scan))
            return float(problem.objective(solver.x))
        return math.inf


def _blurred(scan: Scan, factor: int) -> Scan:
    """The scan with each view blurred by `_BLUR` of the pixels that binning by `factor` makes."""
    axes, margin = range(1, scan.geometry.ndim), math.ceil(4 * _BLUR * factor)
    # An odd reflection carries a slope on beyond the edge, and so does not shift it.
    margins = [(0, 0), *((margin, margin) for _ in axes)]
    values = np.pad(scan.filled().numpy(), margins, "reflect", reflect_type="odd")
    values = scipy.ndimage.gaussian_filter(values, [0, *(_BLUR * factor for _ in axes)])
    return scan.replace(sinogram=values[:, *(slice(margin, -margin) for _ in axes)].copy())
