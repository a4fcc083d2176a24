"""Signs that long paths read too low, because the beam hardens: in the bulk, or behind metal.

Each function takes one `(views, bins)` plane whose air reads zero. The constants were set on seeds
below 2,000 of tests/population, and on the measured scans of the tests.
"""

import math

import numpy as np
import scipy
import torch

from torchspdhg.ct._fbp import fbp
from torchspdhg.ct._resampling import select_views
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.checks.findings import Finding, finding
from torchspdhg.ct.checks.trials import as_trial
from torchspdhg.geometry import ParallelBeam
from torchspdhg.geometry.rotating import Rotating

_BINS, _VIEWS = 96, 120  # of the rough images
_LEAST_LOSS, _LEAST_MATCH = 0.04, 0.8  # of the longest path's value; and a correlation
_STRENGTHS = np.linspace(-0.3, 0.8, 45)  # the square's share of the longest path, once corrected
_CUPPED, _FLATTER, _FEWEST_VOXELS = 0.15, 1.6, 200
_DENSE, _SMALL = 6.0, 0.25  # metal over the bulk's attenuation, and over its area
_THICK, _STARVED, _OPAQUE = 1.5, 5.0, 16.0  # line integrals; no detector measures beyond the last


def _hardens(evidence: str) -> list[Finding]:
    text = f"{evidence}: the beam hardens, which cups the image"
    return [finding("beam-hardening", text, "--beam-hardening auto")]


def _loss(plane: np.ndarray, mass: np.ndarray, explained: np.ndarray) -> tuple[float, float]:
    """By what share the longest path reads too low, and the correlation that says so.

    If `p` reads as `p − c·p²`, a view's `mass` falls by `c·Σp²`. The columns of `explained` may change
    it too.
    """
    squares = np.square(scipy.ndimage.uniform_filter1d(plane, 3)).sum(1)
    both = np.stack([mass, squares], 1)
    mass, squares = (both - explained @ np.linalg.lstsq(explained, both)[0]).T
    if not (mass.any() and squares.any()):
        return 0.0, 0.0
    loss = -(mass @ squares) / (squares @ squares) * np.quantile(plane, 0.99)
    return loss, -(mass @ squares) / np.linalg.norm(mass) / np.linalg.norm(squares)


def lost_mass(plane: np.ndarray, mass: np.ndarray, *explained: np.ndarray) -> list[Finding]:
    """Whether the views with longer paths have less `mass` than the series `explained` allow."""
    loss, match = _loss(plane, mass, np.stack([np.ones(len(plane)), *explained], 1))
    if loss < _LEAST_LOSS or match < _LEAST_MATCH or match**2 * len(plane) < 25 * (1 - match**2):
        return []
    return _hardens(f"views with longer paths have smaller sums (correlation {match:.2f})")


def _rebinned(scan: Scan) -> Scan:
    """A stack of fan sinograms as a parallel beam's, whose FBP takes far less time and memory.

    The ray at the fan angle γ in the view β is that at `R·sin γ` in the parallel view `β − γ`.
    """
    fan = scan.geometry.rotating()
    if fan is None or not fan.divergent:
        return scan
    views, bins = fan.shape
    sines = (np.arange(bins) - fan.center) * fan.voxel_size / fan.source_radius
    gammas = np.arcsin(sines.clip(-1, 1))
    turn = np.sort(np.mod(fan.angles, 2 * math.pi))
    start = turn[(np.diff(turn, append=turn[0] + 2 * math.pi).argmax() + 1) % views]
    betas = np.mod(fan.angles - start + 1e-9, 2 * math.pi)
    order = np.argsort(betas)
    lost = 0.0 if fan.full_turn else min(np.ptp(gammas), fan.arc / 2)
    thetas = np.arange(views) * (fan.arc - lost) / views - gammas.min()
    wanted = thetas[:, None] + gammas
    wanted = np.mod(wanted, 2 * math.pi) if fan.full_turn else wanted
    rows = np.interp(wanted, betas[order], np.arange(views))
    columns = np.interp(gammas, fan.fan_angles(), np.arange(bins)) + 0 * rows
    planes = [
        scipy.ndimage.map_coordinates(plane[order], [rows, columns], order=1, mode="nearest")
        for plane in scan.sinogram.numpy()
    ]
    parallel = ParallelBeam(start + thetas, bins, fan.center, fan.voxel_size)
    return Scan(torch.from_numpy(np.stack(planes)), parallel)


def _rough_images(planes: np.ndarray, geometry: Rotating) -> tuple[np.ndarray, np.ndarray]:
    """A smooth, small FBP of each plane, and the voxels that lie within the field of view."""
    scan = select_views(
        as_trial(planes, geometry, _BINS), slice(None, None, max(1, len(geometry) // _VIEWS))
    )
    images = fbp(_rebinned(scan), window="hann").numpy().astype(float)
    across = np.arange(side := images.shape[-1]) - (side - 1) / 2
    inside = np.hypot(across[:, None], across) < side / 2 - 2
    return scipy.ndimage.gaussian_filter(images, (0, 1, 1)), inside


def cupping(plane: np.ndarray, geometry: Rotating) -> list[Finding]:
    """Whether adding some of `p²` makes the main material much flatter. A round sample shows only this."""
    longest = float(np.quantile(plane, 0.99))
    if longest <= 0 or geometry.arc < 0.97 * math.pi:
        return []
    (first, second), inside = _rough_images(
        np.stack([plane, plane.clip(0) ** 2 / longest]), geometry
    )
    if not inside.any():
        return []
    solid = inside & (first > 0.3 * np.quantile(first[inside], 0.97))
    solid = scipy.ndimage.binary_erosion(solid, iterations=3)
    if 0.6 * solid.sum() < _FEWEST_VOXELS:
        return []
    slope = np.hypot(*np.gradient(first))
    flat = solid & (slope <= np.quantile(slope[solid], 0.6))
    widths = [unevenness(((1 - share) * first + share * second)[flat], 0.6) for share in _STRENGTHS]
    best, plain = int(np.argmin(widths)), unevenness(first[flat], 0.6)
    if not _CUPPED <= _STRENGTHS[best] < _STRENGTHS[-1] or plain < _FLATTER * widths[best]:
        return []
    return _hardens(
        f"the main material varies by {plain:.0%}, and is lowest where paths are longest"
    )


def unevenness(values: np.ndarray, share: float) -> float:
    """The relative width of the narrowest range that holds this share of the values."""
    values, count = np.sort(values), int(len(values) * share)
    starts = np.arange(int(len(values) * (1 - share)))
    return float(
        ((values[starts + count] - values[starts]) / np.abs(values[starts + count // 2])).min()
    )


def metal(plane: np.ndarray, geometry: Rotating) -> list[Finding]:
    """Whether small parts, far denser than the rest, harden or starve the beam that crosses them."""
    peaks = scipy.ndimage.median_filter(plane, (1, 3)).max(1)
    peak = float(np.quantile(peaks, 0.2))
    if not _THICK < peak - np.median(np.quantile(plane, 0.6, 1)) < _OPAQUE:
        return []
    (image,), inside = _rough_images(plane[None], geometry)
    dense = inside & (image > 0.5 * image.max())
    near = scipy.ndimage.binary_dilation(dense, iterations=4)
    if not dense.any() or (dense & ~scipy.ndimage.binary_erosion(inside, iterations=2)).any():
        return []  # what is brightest at the rim lies outside the view
    rest = image[inside & ~near]
    bulk = float(np.quantile(rest, 0.8)) if len(rest) else math.inf
    if image.max() < _DENSE * bulk or dense.sum() > _SMALL * (rest > bulk / 2).sum():
        return []
    # Where two parts line up, a hard beam loses mass within a few views.
    trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(plane)), len(plane) // 8)
    loss, match = _loss(plane, plane.sum(1), trend)
    starved = float(np.quantile(peaks, 0.9)) > _STARVED
    if not (starved or (loss > _LEAST_LOSS / 4 and match > 0.5)):
        return []
    text = (
        f"small parts attenuate over {_DENSE:g} times as much as the rest, and pass {math.exp(-peak):.2g} "
        "of the beam or less: metal hardens and starves the beam, which makes streaks"
    )
    return [finding("metal", text, "--fit huber")]
