"""The automatic weight. Its constants are fitted to the best PSNR; see docs/settings.md."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.noise import (
    NORMAL_MEDIAN,
    noise_level,
    nonzero_median,
    roughness,
    sample_lines,
)
from torchspdhg.ct._fbp import has_fbp
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._texture import texture
from torchspdhg.geometry import ParallelBeam

_EDGE_ERROR = 0.43  # of the roughness that is not noise: what a grid cannot fit at sharp edges
_MOST_ERROR = 0.6  # of the step between neighbouring bins; outliers would give more
_FLAT, _USUAL = 1.6, 0.8  # the weight over a voxel's error: for a flat object, and an unknown one
_TEXTURED = 0.09  # the typical step, over the error in a voxel, from which the weight falls
_DETAILED = 0.2  # likewise, from which it falls further if the noise is correlated
_GRID_SCALE, _MOST_VIEWS = 1.17, 6.0  # per voxel of a side, beyond which they add nothing new
_SIDES, _USUAL_SIDE = (64, 512), 128
_SPIKE = 10  # steps between neighbouring bins, beyond which a lone value is no edge
_TOLD_APART = (96, 160), (0.45, 1.0)  # sides, and how far texture counts at each
_SLICES, _LEAST_SHAPE = 4, (16, 24)
_MOST_CORRELATION = 1.3  # of the noise at low frequencies, over all that there is at middling ones


class Automatic(NamedTuple):
    """A weight, the least one that the grid's error calls for, and the errors of two rays."""

    weight: Tensor
    for_grid: Tensor
    error: Tensor  # at weight 1
    deviation: Tensor  # of a typical ray


def automatic_tv(
    scan: Scan, shape: tuple[int, ...], voxel_size: float, batch_ndim: int
) -> Automatic:
    """For each item, in proportion to the error that back-projection brings to a voxel."""
    geometry, lines = scan.geometry, sample_lines(scan.sinogram, batch_ndim)
    weights = None if scan.weights is None else sample_lines(scan.weights, batch_ndim)
    typical = harmonic = lines.new_ones(len(lines))
    if weights is not None:  # the mean over the object, so that the air around it does not matter
        mass = lines.abs() * (weights > 0)
        typical = ((weights * mass).sum((1, 2)) / mass.sum((1, 2))).nan_to_num(0)
        harmonic = (
            1 / (1 / weights.masked_fill(weights == 0, math.nan)).nanmean((1, 2))
        ).nan_to_num(0)
    noise, factor = noise_level(lines, weights), torch.full_like(typical, _USUAL)
    slope = _slope(lines, weights)
    edges = (
        (roughness(_without_spikes(lines, slope), weights).square() - noise.square())
        .clamp(min=0)
        .sqrt()
    )
    misfit = torch.minimum(_EDGE_ERROR * edges, _MOST_ERROR * slope * typical**0.5)
    views, bins = len(geometry), geometry.shape[-1]
    if large := views >= _LEAST_SHAPE[0] and bins >= _LEAST_SHAPE[1]:
        noise, whiteness = _noise_between_views(_planes(scan, batch_ndim), scan)
        noise = noise * harmonic.sqrt()
    ray = torch.hypot(noise, misfit)
    deviation = (ray / typical**0.5).nan_to_num(0, 0)
    if large and (found := _texture(scan, batch_ndim, voxel_size)) is not None:
        in_voxel = deviation / (views * voxel_size * geometry.voxel_size) ** 0.5
        step, mean_step = found
        # Texture is lost to TV as noise is; and the fewer the edges, the smaller their typical step.
        shrinking = (1 + (step / in_voxel / _TEXTURED).square()) ** -0.25 * (
            step / mean_step
        ) ** 0.28
        # Blurred noise spares the fine detail, which is then worth keeping.
        shrinking *= whiteness ** (3 / (1 + (_DETAILED * in_voxel / step).square()))
        # On a coarse grid most voxels are near an edge, which is easily taken for texture.
        trust = float(np.interp(max(shape[-2:]), *_TOLD_APART))
        factor = (_FLAT * shrinking**trust).nan_to_num(_USUAL)
    # Finer grids have wider flat regions, which bear more smoothing.
    fineness = min(max(*shape[-2:], _SIDES[0]), _SIDES[1]) / _USUAL_SIDE
    rays = views * (voxel_size / geometry.voxel_size) ** (geometry.ndim - 1)
    differences = max(2, sum(side > 1 for side in shape))  # TV has none along a side of one voxel
    gain = (2 / differences) * (typical * rays) ** 0.5 * voxel_size
    # The grid's error is alike in neighbouring views, so it adds up faster than noise.
    crowding = min(views / max(shape[-2:]), _MOST_VIEWS)
    for_grid = _GRID_SCALE * misfit * gain * crowding**0.6 * fineness**0.5
    weight = torch.hypot(factor * ray * gain * fineness**0.2, for_grid)
    batch = scan.sinogram.shape[:batch_ndim]
    return Automatic(*(values.reshape(batch) for values in (weight, for_grid, ray, deviation)))


def _without_spikes(lines: Tensor, slope: Tensor) -> Tensor:
    if lines.shape[-1] < 4:
        return lines
    inner, medians = lines[..., 1:-1], lines.unfold(-1, 3, 1).median(-1).values
    spikes = (inner - medians).abs() > _SPIKE * slope[:, None, None]
    return torch.cat([lines[..., :1], torch.where(spikes, medians, inner), lines[..., -1:]], -1)


def _slope(lines: Tensor, weights: Tensor | None) -> Tensor:
    """The root mean square of the step between neighbouring bins, with lone outliers taken out."""
    if lines.shape[-1] < 4:
        return lines.new_zeros(len(lines))
    steps = lines.unfold(-1, 3, 1).median(-1).values.diff()
    if weights is not None:
        steps = steps * (weights > 0).unfold(-1, 4, 1).all(-1)
    return steps.square().mean((1, 2)).sqrt()


def _planes(scan: Scan, batch_ndim: int, row: int | None = None) -> Tensor:
    """A few of each item's sinograms, or only those of one `row`: `(items, slices, views, bins)`."""
    items, (views, *_, bins) = math.prod(scan.sinogram.shape[:batch_ndim]), scan.geometry.shape

    def chosen(values: Tensor) -> Tensor:
        values = scan.by_rows(values.detach())
        values = values if row is None else values.select(-3, row)
        values = values.reshape(items, -1, views, bins)
        count = values.shape[1]
        return values[
            :, sorted({(2 * k + 1) * count // (2 * _SLICES) for k in range(_SLICES)})
        ].cpu()

    line = ParallelBeam(np.zeros(views), bins)
    return scan.mapped(chosen, line).filled()


def _texture(scan: Scan, batch_ndim: int, voxel_size: float) -> tuple[Tensor, Tensor] | None:
    geometry, row = scan.geometry, None
    if not geometry.rows_are_sinograms or (plane := geometry.central_slice()) is None:
        return None
    if geometry.ndim == 3:
        row = min(max(round(geometry.central_row(0)), 0), geometry.shape[1] - 1)
    return texture(_planes(scan, batch_ndim, row), plane, voxel_size)


def _noise_between_views(planes: Tensor, scan: Scan) -> tuple[Tensor, Tensor]:
    """The noise at low frequencies along the detector, which no blur hides, and its share at higher ones.

    An object's low frequencies change slowly from view to view, so a high difference leaves only noise.
    Uneven angles and motion break that; the middling frequencies then set a limit.
    """
    values, arc = planes.double().numpy(), 2 * math.pi
    if (geometry := scan.geometry.rotating()) is not None and has_fbp(geometry):
        order, arc = np.argsort(np.mod(geometry.angles, arc)), max(geometry.arc, 0.1)
        values = values[:, :, order]
    views, bins = values.shape[-2:]
    slow = min(max(int(0.8 * views / arc), 6), bins // 2, 128)
    modes = values @ np.cos(math.pi / bins * np.outer(np.arange(bins) + 0.5, np.arange(2, slow)))
    low = _deviation(np.diff(modes, 8, 2) * (2 / bins) ** 0.5, 8)
    some = np.diff(values[:, :, views // 2 - min(views // 2, 64) :][:, :, :128], 4, 2)
    middling, high = (_deviation(_band(some, share), 4) for share in (0.36, 0.6))
    noise = torch.minimum(low, _MOST_CORRELATION * middling)
    # Motion raises the lowest band, and an object the middle one. Only a blur lowers each in turn.
    return noise, torch.maximum(middling / noise, high / middling).nan_to_num(1).clamp(max=1)


def _band(lines: np.ndarray, share: float) -> np.ndarray:
    """What lies near that share of the highest frequency, with white noise at its own size."""
    lags = np.arange(-8, 9)
    bell, wave = np.exp(-((lags / 1.6) ** 2) / 2), np.cos(share * math.pi * lags)
    taps = bell * (wave - bell @ wave / bell.sum())
    return scipy.ndimage.convolve1d(lines, taps / np.linalg.norm(taps))[..., 8:-8]


def _deviation(differences: np.ndarray, order: int) -> Tensor:
    median = nonzero_median(torch.from_numpy(np.abs(differences)).flatten(1))
    return median / (NORMAL_MEDIAN * math.comb(2 * order, order) ** 0.5)
