"""A small copy of a scan, and what is left of it once an image has explained all that it can.

No image fits the data under a wrong geometry. So the measure of a geometry with rays `A` is

    r = F·(b − A·x),  where x minimises ‖F·(b − A·x)‖.

The filter `F` is the square root of FBP's ramp, cut off below the frequencies that a coarse grid
cannot hold. It makes `AᵀFᵀFA` nearly a projection, so a dozen steps of conjugate gradients find `x`.
It also weighs edges, which show the geometry, above levels, which show scatter and hardening.

Unlike `trial_solve`, this has no prior and no constraint. The residual must be linear in the data, so
that the same solve can tell how much of a change in the geometry an image would absorb.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.ct._center import estimate_center
from torchspdhg.ct._resampling import bin_pixels, select_views
from torchspdhg.ct._scan import Scan
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.operators import Radon

#: Gives a scan of some rows, with all its views and bins.
ReadRows = Callable[[range], Scan]

_STEPS = {2: 16, 3: 12}  # of conjugate gradients, by the number of dimensions
_BAND = 0.15, 0.45  # cycles per coarse pixel, between which the filter fades out
_LOBES = 3  # of Lanczos's filter
_TRUNCATED = 0.08  # an edge this high, relative to the peak, lies inside the object
_PADDING = {2: 2.8, 3: 2.2}  # of the grid for such an object, by the number of dimensions
_USABLE = 0.7  # the share of a coarse pixel's rays that must have been measured
_VIEWS_PER_BIN = {2: 3.0, 3: 1.6}  # in each turn, by the number of dimensions
_MOST_TURNS = 4  # a longer helix has fewer views in each turn, down to one for each bin
_VALUES_AT_ONCE = 2**26


class Sample(NamedTuple):
    """Some `views` of a scan, binned by `factor`, from which each coarse copy is made."""

    scan: Scan
    views: np.ndarray
    factor: int

    @classmethod
    def of(cls, geometry: Rotating, read: ReadRows, rows: range, finest: int) -> "Sample":
        """Read enough for copies that are binned by `finest` or more, a slab at a time.

        The `rows` of a slice geometry are averaged into one sinogram.
        """
        factor = max(finest // 2, 1)  # a plain mean aliases, so it does only part of the binning
        views = np.argsort(geometry.angles, kind="stable")
        views = views[evenly(len(views), _view_count(geometry, finest))]
        small = coarsened(geometry, views, factor)
        if geometry.ndim == 2:
            scan = select_views(read(rows), views)
            plane = scan.mapped(lambda values: values.reshape(-1, *values.shape[-2:]))
            usable = None if plane.weights is None else (plane.weights > 0).float().mean(0) > 0.5
            parts = [Scan(plane.filled().mean(0), geometry[views], usable)]
            parts = [bin_pixels(parts[0], factor)]
        else:
            height = factor * max(
                1, _VALUES_AT_ONCE // (len(geometry) * geometry.shape[-1] * factor)
            )
            rows = rows[: len(rows) // factor * factor]
            slabs = (rows[first : first + height] for first in range(0, len(rows), height))
            parts = [bin_pixels(select_views(read(slab), views), factor) for slab in slabs]
        data = torch.cat([part.sinogram for part in parts], 1)
        measured = torch.cat([_measured(part) for part in parts], 1)
        peak = data.abs().max() or 1.0
        return cls(Scan((data / peak).float().cpu(), small, measured.cpu()), views, factor)

    def axis_for(self, geometry: Rotating) -> float:
        """The axis's bin by the ordinary finder, if the whole scan had the angles of `geometry`."""
        small = coarsened(geometry, self.views, self.factor)
        center = estimate_center(self.scan.replace(geometry=small), second_opinion=False)[0]
        return (center + 0.5) * self.factor - 0.5


class CoarseScan:
    """A scan with pixels about `factor` times as wide, and with as few views as those need.

    Its methods take geometries of the whole scan, in that scan's own pixels.
    """

    def __init__(self, sample: Sample, geometry: Rotating, factor: int, room: float = 1.0) -> None:
        self._origin = sample, geometry, factor
        factor = factor // sample.factor * sample.factor
        chosen = evenly(len(sample.views), _view_count(geometry, factor))
        scan = select_views(sample.scan, chosen)
        self.factor, self._views = factor, sample.views[chosen]
        shrink = [_decimation(side, factor // sample.factor) for side in scan.geometry.shape[1:]]
        data = _filtered(scan.filled(), shrink)[None]
        self._usable = _filtered(_measured(scan), shrink) > _USABLE if scan.masked else None
        *rows, bins = data.shape[2:]
        self._filters = [*(_band_filter(side, False) for side in rows), _band_filter(bins, True)]
        #: Whether the object reaches beyond the first or the last bin, in any view.
        self.truncated = is_truncated(data)
        self._padding = room * _PADDING[geometry.ndim] if self.truncated else 0.0
        self._tall = bool(rows and data[..., [0, -1], :].abs().max() > _TRUNCATED)
        #: `F·b`, with a batch axis of length 1.
        self.data = self._weighed(data)
        #: `F` of white noise. What a solve leaves of it measures the redundancy of the rays.
        self.noise = self._weighed(
            torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
        )

    def widened(self) -> "CoarseScan":
        """The same data, with grids that are twice as wide if the object is truncated."""
        return CoarseScan(*self._origin, room=2.0)

    def rays(self, geometry: Rotating, shape: tuple[int, ...] | None = None) -> Radon:
        """The coarse rays of a geometry, on a grid of this `shape` or on one that holds them all."""
        geometry = coarsened(geometry, self._views, self.factor)
        *rows, bins = geometry.shape[1:]
        size = geometry.voxel_size
        distance = geometry.source_radius / size
        reach = max(geometry.center, bins - 1 - geometry.center) + 1.5
        radius = max(reach / math.hypot(1, reach / distance), self._padding * bins / 2)
        # The corners of the grid must stay clear of the source.
        side = int(min(2 * radius + 1, 1.35 * distance))
        if geometry.is_cone:
            geometry, rows = _centered_in_height(geometry, side / 2 / distance)
        elif self._tall:  # the rays of laminography climb on through the grid
            climb = geometry.arguments()["tilt"]
            crossed = (rows[0] + side * abs(math.sin(climb))) / math.cos(climb)
            rows = [round(min(crossed, max(side, rows[0])))]
        return Radon(geometry, shape or (*rows, side, side), size)

    def project(self, A: Radon, image: Tensor) -> Tensor:
        """`F·A·x`, for an image whose unit of length is the voxel."""
        return self._weighed(A.forward(image)) / A.voxel_size

    def solve(self, A: Radon, targets: Tensor) -> tuple[Tensor, Tensor]:
        """For each filtered target, the image that fits it best and the residual that is left.

        This is CGLS (Hestenes and Stiefel, 1952), from zero, within the grid's inscribed cylinder.
        """
        side = A.domain_shape[-1]
        offsets = torch.arange(side) - (side - 1) / 2
        inside = torch.hypot(offsets[:, None], offsets) <= side / 2
        residual, image = targets.clone(), targets.new_zeros(len(targets), *A.domain_shape)
        direction, before = torch.zeros_like(image), _squares(image) + 1
        for _ in range(_STEPS[len(A.domain_shape)]):
            descent = self._backproject(A, residual).mul_(inside)
            slope = _squares(descent)
            direction, before = descent.addcmul_(direction, slope / before), slope
            change = self.project(A, direction)
            length = slope / _squares(change)
            image.addcmul_(direction, length)
            residual.addcmul_(change, length, value=-1)
        return image, residual

    def _weighed(self, data: Tensor) -> Tensor:
        return _filtered(data if self._usable is None else data * self._usable, self._filters)

    def _backproject(self, A: Radon, residual: Tensor) -> Tensor:
        data = _filtered(residual, [matrix.T for matrix in self._filters])
        return A.transpose(data if self._usable is None else data * self._usable) / A.voxel_size


def _centered_in_height(cone: Rotating, spread: float) -> tuple[Rotating, list[int]]:
    """A cone whose rays are centred on the grid, and the number of slices that they cross.

    Within the grid, a ray's height above the source changes by the share `spread` on either side of
    the axis. Centring keeps the image in place when the central row or the pitch changes.
    """
    given, size, (_, rows, bins) = cone.arguments(), cone.voxel_size, cone.shape
    sources = given["pitch"] / size * np.array([cone.angles.min(), cone.angles.max()]) / math.tau
    edges = np.array([-0.5, rows - 0.5]) - given["center_row"]
    half = np.abs(np.outer(edges, [1 - spread, 1 + spread]) - edges.mean()).max()
    half += np.ptp(sources) / 2 + abs(math.sin(given["tilt"])) * bins / 2
    middle = sources.mean() + edges.mean()
    return cone.replace(source_height=-middle * size), [2 * math.ceil(half) + 1]


def is_truncated(data: Tensor) -> bool:
    """Whether the object reaches beyond the first or the last bin, in data whose peak is about 1."""
    return bool(data[..., [0, -1]].abs().max() > _TRUNCATED)


def coarsened(geometry: Rotating, views: np.ndarray, factor: int) -> Rotating:
    """The geometry of some views, with the bins and the rows of a panel binned by `factor`."""
    return geometry[views].resampled(*(range(0, side, factor) for side in geometry.shape[:0:-1]))


def _view_count(geometry: Rotating, factor: int) -> int:
    turns = max(np.ptp(geometry.angles) / math.tau, 1) if geometry.orbit == "helix" else 1
    per_bin = max(_VIEWS_PER_BIN[geometry.ndim] * min(turns, _MOST_TURNS), turns)
    return math.ceil(per_bin * geometry.shape[-1] / factor)


def evenly(count: int, wanted: int) -> np.ndarray:
    """At most `wanted` indices below `count`. The ends are kept, since a half turn closes there."""
    return np.linspace(0, count - 1, min(count, wanted)).round().astype(int)


def _measured(scan: Scan) -> Tensor:
    """1 for each ray that has a weight, and 0 for a masked one."""
    weights = torch.ones_like(scan.sinogram) if scan.weights is None else scan.weights
    return (weights > 0).float()


def _squares(values: Tensor) -> Tensor:
    """Each item's sum of squares, never zero, in a shape that broadcasts over the item."""
    axes = tuple(range(1, values.ndim))
    return torch.linalg.vector_norm(values, dim=axes, keepdim=True).square().clamp(min=1e-30)


def _filtered(views: Tensor, matrices: list[Tensor]) -> Tensor:
    """Apply the last matrix along the bins, and the first of two along the rows."""
    views = views @ matrices[-1].T
    return matrices[0] @ views if len(matrices) == 2 else views


def _decimation(size: int, factor: int) -> Tensor:
    """Lanczos's filter as a `(size // factor, size)` matrix, with samples where binning puts them."""
    margin = _LOBES * factor
    middles = (np.arange(size // factor) + 0.5) * factor - 0.5
    lags = (np.arange(-margin, size + margin) - middles[:, None]) / factor
    taps = np.sinc(lags) * np.sinc(lags / _LOBES) * (np.abs(lags) < _LOBES)
    # An odd reflection carries a slope on beyond the edge, and so does not shift it.
    extension = np.pad(np.eye(size), ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    return torch.from_numpy(taps / taps.sum(1, keepdims=True) @ extension).float()


def _band_filter(size: int, ramp: bool) -> Tensor:
    """The matrix that takes a line to its weighted cosine coefficients, without those of no weight."""
    frequency = np.arange(size) / (2 * size)
    gain = np.cos(np.interp(frequency, _BAND, (0, math.pi / 2))) ** 2
    if ramp:
        gain *= np.sqrt(frequency)
    cosines = scipy.fft.dct(np.eye(size), norm="ortho", axis=0)
    return torch.from_numpy((gain[:, None] * cosines)[gain > 1e-3]).float()
