"""The axis from trial reconstructions, for scans that have few opposite rays or none.

About a wrong axis no image fits the data, or only one whose edges are smeared into arcs. Either way
the objective `½‖Ax − b‖² + λ·TV(x)` rises, so the axis is where its minimum over `x` is lowest. How
fast it rises tells how well the data fix the axis.

The constants were fitted on the seeds below 1,000 of tests/population, whose benchmark judges them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import torch

from torchspdhg.arrays.noise import NORMAL_MEDIAN
from torchspdhg.ct._center_matching import has_opposite_rays, vertex
from torchspdhg.ct._model import Model
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._trial import trial_solve
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.operators import Radon

#: The `air_share` above which an object counts as wholly in view.
ALL_AIR = 0.95
#: Above this, it is taken for one in view with things that pass by, such as a rig's posts.
SOME_AIR = 0.2
_FIRST_BINS, _MOST_BINS, _MOST_VIEWS = 128, 192, 150
_SUBSETS, _ROUGH_EPOCHS = 12, 15
_STEP = 2  # bins between candidates
_MOST_MOVES = 3
_SEARCHED = 0.25  # of the detector, on either side of its middle
_DETAIL = 4.0  # bins: the deviation of the Gaussian blur that is taken from a wide object's views
_DETAIL_WEIGHT = 1.5  # of TV, over the detail's deviation and the root of the number of views
# Where the objective rose by this share within four bins, its lowest point was within one of the axis.
_RISE_FOR_ONE_BIN = 0.005
_DECISIVE = 0.3  # bins of uncertainty, beyond which a fit of the whole object is not trusted
_PULL = 5.0  # on that uncertainty: in a short arc, what passes by draws the lowest point aside
_FINEST = 0.15  # of a trial's bin: no parabola places the axis better


class Trial(NamedTuple):
    """The axis's bin, the most that it is likely to be off by, and whether a far one fits as well."""

    center: float
    uncertainty: float
    rivalled: bool = False

    @property
    def sure(self) -> bool:
        """Whether the axis is known to within a bin."""
        return self.uncertainty <= 1 and not self.rivalled


def air_share(plane: np.ndarray) -> float:
    """The share of a sinogram's views in which both edges read as low as anything does."""
    smooth = scipy.ndimage.uniform_filter1d(plane, 2 * max(1, plane.shape[1] // 64), mode="nearest")
    edges = smooth[:, [0, -1]]
    noise = np.median(np.abs(np.diff(edges, axis=0))) / NORMAL_MEDIAN
    lowest, ranges = np.quantile(smooth.min(1), 0.1), np.ptp(smooth, axis=1)
    share = float((edges.max(1) <= lowest + 0.03 * np.median(ranges) + 4 * noise).mean())
    # The rough shoulders of a wide object pass for noisy air in some views, though not in all.
    clear = np.median(ranges) >= 8 * noise if share > ALL_AIR else ranges.max() >= 40 * noise
    return share if clear else 0.0


@torch.no_grad()
def try_centers(planes: np.ndarray, geometry: Rotating, guess: float) -> Trial:
    """The axis that sinograms `(slices, views, bins)` share. It is sought everywhere, and at `guess`.

    A wide detector is binned first, and then tried ever more finely about the axis, until that is
    known to within a bin or no better than before.
    """
    views = np.argsort(geometry.angles)[:: math.ceil(len(geometry) / _MOST_VIEWS)]
    planes, geometry, bins = _without_stripes(planes[:, views]), geometry[views], planes.shape[-1]
    factor, best = math.ceil(bins / _FIRST_BINS), None
    while True:
        width = min(bins // factor, _MOST_BINS) * factor
        first = min(max(round(guess - width / 2), 0), bins - width)
        origin = first + (factor - 1) / 2
        small = _binned(planes, geometry, range(first, first + width, factor))
        found = _tried(*small, (guess - origin) / factor, everywhere=best is None)
        found = Trial(origin + factor * found.center, factor * found.uncertainty, found.rivalled)
        if best is not None and found.uncertainty >= best.uncertainty:
            return best
        if found.sure or found.rivalled or factor == 1 or found.uncertainty > factor:
            return found
        best, guess, factor = found, found.center, factor // 2


def _tried(planes: np.ndarray, geometry: Rotating, guess: float, everywhere: bool) -> Trial:
    """The whole object is fitted first. If it hides the air and that is not decisive, its detail is."""
    bins, start, air = planes.shape[-1], guess, air_share(planes.mean(0))
    promising = True
    if everywhere and air <= ALL_AIR:
        coarse = _Contest.whole(*_binned(planes[:, ::2], geometry[::2], range(0, bins, 2)))
        centers, values = coarse.everywhere(guess / 2 - 0.25)
        start = 2 * centers[values.argmin()] + 0.5
        promising = values.max() > (1.1 if air > SOME_AIR else 2) * values.min()
    if promising:
        found = _Contest.whole(planes, geometry).closely(start)
        if air > SOME_AIR and math.isfinite(found.uncertainty):
            pulled = air <= ALL_AIR and not has_opposite_rays(geometry)
            return Trial(found.center, found.uncertainty * (_PULL if pulled else 1))
        # With no air the level may be wrong, which misleads this fit. So it cannot overrule a joint.
        disputed = has_opposite_rays(geometry) and abs(found.center - guess) > _STEP
        if found.uncertainty <= _DECISIVE and not disputed:
            return found
    contest = _Contest.detail(planes, geometry)
    if not everywhere:
        return contest.closely(guess)
    centers, values = contest.everywhere(guess)
    found = contest.closely(centers[values.argmin()])
    as_good = centers[values < (1 + _RISE_FOR_ONE_BIN) * values.min()]
    return found._replace(rivalled=bool(np.abs(as_good - found.center).max(initial=0) > 3 * _STEP))


def _binned(planes: np.ndarray, geometry: Rotating, kept: range) -> tuple[np.ndarray, Rotating]:
    small = geometry.resampled(kept)
    cropped = planes[..., kept.start : kept.start + small.shape[-1] * kept.step]
    return cropped.reshape(*planes.shape[:2], -1, kept.step).mean(-1), small


def _without_stripes(planes: np.ndarray) -> np.ndarray:
    """Narrow stripes would become rings, and draw the axis towards themselves."""
    narrow = planes - scipy.ndimage.median_filter(planes, (1, 1, 5), mode="nearest")
    return planes - np.median(narrow, 1, keepdims=True)


def _grid(geometry: Rotating, widths: float) -> tuple[int, int]:
    """A square of so many detector widths, whose corners stay clear of the source."""
    side = int(min(widths * geometry.shape[-1], 1.4 * geometry.source_radius / geometry.voxel_size))
    return max(side, 1), max(side, 1)


@dataclass(frozen=True)
class _Contest:
    """Small sinograms `(slices, views, bins)`, and the model under which axes are compared on them."""

    planes: np.ndarray
    geometry: Rotating
    model: Model
    epochs: int

    @classmethod
    def whole(cls, planes: np.ndarray, geometry: Rotating) -> "_Contest":
        """Fits the values as they are, with an image that is nowhere negative."""
        air = air_share(planes.mean(0))
        if air > ALL_AIR:
            widths, smoothing, epochs = 1.2, 1.0, 20
            planes = planes - np.median(planes[..., [0, -1]], (1, 2), keepdims=True)
        else:
            # What passes by outside the view is smeared about any axis, so its TV must count for little.
            widths, smoothing, epochs = (2.6, 0.05, 60) if air > SOME_AIR else (2.6, 0.2, 30)
            smooth = scipy.ndimage.uniform_filter1d(planes, 5, mode="nearest")
            planes = planes - np.quantile(smooth, 0.02, (1, 2), keepdims=True).clip(max=0)
        model = Model(image_shape=_grid(geometry, widths), smoothing=smoothing)
        centred = geometry.replace(center=(planes.shape[-1] - 1) / 2)
        model = model.settled(Scan(torch.tensor(planes).float(), centred))
        return cls(planes, geometry, model, epochs)

    @classmethod
    def detail(cls, planes: np.ndarray, geometry: Rotating) -> "_Contest":
        """Fits only the fine detail, since what lies far outside the view adds smooth shadows."""
        margin = math.ceil(4 * _DETAIL)
        padded = np.pad(planes, [(0, 0), (0, 0), (margin, margin)], "reflect", reflect_type="odd")
        planes = planes - scipy.ndimage.gaussian_filter1d(padded, _DETAIL)[..., margin:-margin]
        # A few views, such as those along a plate, must not outweigh all the others.
        sizes = planes.std(-1, keepdims=True)
        planes = planes / np.maximum(sizes, max(np.median(sizes), 1e-3 * sizes.max(), 1e-300))
        weight = _DETAIL_WEIGHT * float(planes.std()) * len(geometry) ** 0.5 * geometry.voxel_size
        model = Model(image_shape=_grid(geometry, 1.6), weight=weight, constraint="none")
        return cls(planes, geometry, model, 40)

    def everywhere(self, guess: float) -> tuple[np.ndarray, np.ndarray]:
        """Candidates about the detector's middle, in step with `guess`, and their rough objectives."""
        bins = self.geometry.shape[-1]
        centers = np.arange(guess % _STEP, bins, _STEP)
        centers = centers[np.abs(centers - (bins - 1) / 2) <= max(_SEARCHED * bins, _STEP)]
        return centers, self.objectives(centers[0], len(centers), _ROUGH_EPOCHS)

    def closely(self, center: float) -> Trial:
        """The lowest point near `center`. Five candidates move on until the best is the middle one."""
        start, bins = center, self.geometry.shape[-1]
        for moves_left in reversed(range(_MOST_MOVES + 1)):
            values = self.objectives(center - 2 * _STEP, 5, self.epochs)
            best = int(values.argmin())
            if best == 2 and values[2] > 0:
                rise = (values[0] + values[4]) / (2 * values[2]) - 1
                rise = min(rise, 2 * (min(values[0], values[4]) / values[2] - 1))
                uncertainty = math.sqrt(_RISE_FOR_ONE_BIN / rise) if rise > 0 else math.inf
                center += _STEP * vertex(*values[1:4])
                if uncertainty < _DECISIVE and np.ptp(values[::4]) > values[::4].min() - values[2]:
                    # In a lopsided valley a parabola leans towards the flat side.
                    values = self.objectives(center - 2, 5, self.epochs, step=1)
                    best = 1 + int(values[1:4].argmin())
                    center += best - 2 + vertex(*values[best - 1 : best + 2])
                return Trial(center, max(uncertainty, _FINEST))
            center += _STEP * (best - 2)
            if not moves_left or not 0 < center < bins - 1:
                break
        return Trial(start, math.inf)

    def objectives(self, first: float, count: int, epochs: int, step: int = _STEP) -> np.ndarray:
        """The objective about each of `count` axes, `step` bins apart from the bin `first`.

        They are solved as one batch, each at its own place on a wider detector. So all share their
        draws and their rays, and no view is interpolated.
        """
        bins, extra = self.geometry.shape[-1], step * (count - 1)
        data = torch.zeros(count, *self.planes.shape[:-1], bins + extra)
        weights = torch.zeros_like(data)
        for index in range(count):
            place = slice(extra - index * step, extra - index * step + bins)
            data[index, ..., place], weights[index, ..., place] = torch.from_numpy(self.planes), 1
        wider = self.geometry.replace(detector_size=bins + extra, center=first + extra)
        scan = Scan(data, wider, weights)
        model = self.model.settled(scan)
        start = model.start(scan) if model.constraint != "none" else None
        problem = model.problem(scan, min(_SUBSETS, len(wider)))
        image = problem.image(trial_solve(problem, epochs, "shuffled", start).x)
        residual = (Radon(wider, model.grid, model.voxel_size)(image) - data) * weights
        image = image.double()
        slopes = torch.hypot(image.diff(dim=-1)[..., :-1, :], image.diff(dim=-2)[..., :-1])
        terms = residual.double().square().sum((1, 2, 3)) / 2, slopes.sum((1, 2, 3))
        return (terms[0] + torch.tensor(model.weight, dtype=torch.float64) * terms[1]).numpy()
