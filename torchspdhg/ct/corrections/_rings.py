"""Stripes too wide for a filter to tell from the object, estimated together with a rough image."""

from dataclasses import dataclass

import numpy as np
import scipy
import torch

from torchspdhg.arrays.noise import NORMAL_MEDIAN
from torchspdhg.base.notes import Note
from torchspdhg.ct._center import estimate_center, one_plane
from torchspdhg.ct._model import Model
from torchspdhg.ct._resampling import select_views
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._trial import trial_solve
from torchspdhg.ct.checks.levels import large_enough
from torchspdhg.ct.checks.trials import as_trial
from torchspdhg.ct.corrections._detector import suppress_rings
from torchspdhg.ct.corrections._steps import Step
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.operators import Radon

_NARROW = 7  # bins: enough to steady the axis finder, and too few to move the object's edges
_BINS, _VIEWS, _SUBSETS = 160, 150, 8
_ROUNDS, _EPOCHS, _SMOOTHING, _MOMENTUM = 30, 2, 2.5, 0.8
_STEP_COST, _SIZE_COST = 1.0, 0.3  # of the offsets, relative to the TV weight
_NEAR, _MIRRORED = 3.0, 6.0  # bins; and a round object's mirrored energy over the rest
_GROUPS = 64  # of views
_CLEAR = 4.0  # noise deviations by which a partial stripe must change


def can_remove_rings(geometry: Geometry) -> bool:
    """Whether each row is about a sinogram of its own, and large enough."""
    return geometry.rows_are_sinograms and large_enough(geometry.shape)


@dataclass(frozen=True)
class RemoveRings(Step):
    """Subtract the offset of each column that leaves a rough image with the least variation.

    Stripes finer than that image's pixels go by `suppress_rings`. It needs the right axis: what is
    mirrored about the axis may be a round object, and stays.
    """

    def apply(self, scan: Scan) -> Scan:
        geometry = scan.geometry.central_slice()
        if geometry is None or not can_remove_rings(scan.geometry):
            raise InputError("RemoveRings needs a circular scan of some size; use SuppressRings")
        lines = scan.by_rows(scan.filled())
        planes = lines.detach().cpu().numpy().reshape(-1, *geometry.shape)
        found = np.stack([_stripes(plane, geometry) for plane in planes])
        stripes = scan.by_rows(torch.from_numpy(found).to(lines).reshape(lines.shape))
        return scan.replace(
            Note("removed rings (--rings)", "step"), sinogram=scan.sinogram - stripes
        )


def center_despite_rings(scan: Scan) -> tuple[float, str | None]:
    """As `estimate_center`. Wide stripes move the axis finder, and removing them needs the axis."""
    found = estimate_center(suppress_rings(scan, min(_NARROW, scan.geometry.shape[-1])))
    if can_remove_rings(scan.geometry):
        plane, geometry = one_plane(scan)
        for _ in range(2):
            placed = Scan(torch.from_numpy(plane).float(), geometry.replace(center=found[0]))
            found = estimate_center(RemoveRings().apply(placed))
    return found


def _stripes(plane: np.ndarray, geometry: Rotating) -> np.ndarray:
    partial = _partial_stripes(plane)
    plane, fine = plane - partial, np.zeros_like(plane)
    if (factor := round(plane.shape[1] / _BINS)) > 1:
        fine = (
            plane
            - suppress_rings(
                Scan(torch.from_numpy(plane), geometry), min(4 * factor + 3, 31)
            ).sinogram.numpy()
        )
        fine *= ~_mirrored(fine.mean(0), geometry.center)
    return partial + fine + _offsets(plane - fine, geometry).astype(plane.dtype)


def _partial_stripes(plane: np.ndarray) -> np.ndarray:
    """The changing part of thin stripes that last for a quarter of the views or more, but not for all."""
    groups = np.array_split(plane, min(len(plane), _GROUPS))
    means = np.stack([group.mean(0) for group in groups])
    # A median would take the side of a slope for the top of a ridge, so the slope goes first.
    means -= scipy.ndimage.median_filter(np.diff(means, prepend=means[:, :1]), (1, 7)).cumsum(1)
    means -= scipy.ndimage.median_filter(means, (1, 5), mode="nearest")
    lasting = scipy.ndimage.median_filter(means, (len(means) // 4 * 2 + 1, 1), mode="reflect")
    noise = np.median(np.abs(np.diff(plane, 2, 0))) / (NORMAL_MEDIAN * 6**0.5)
    lasting = (lasting - np.median(lasting, 0)) * (np.ptp(lasting, 0) > _CLEAR * noise)
    return np.repeat(lasting, [len(group) for group in groups], 0)


@torch.no_grad()
def _offsets(plane: np.ndarray, geometry: Rotating) -> np.ndarray:
    """By turns, TV takes some of the rings out of the image, and the offsets take over what it left."""
    scan = select_views(
        as_trial(plane, geometry, _BINS), slice(None, None, -(-len(plane) // _VIEWS))
    )
    model, bins = Model(smoothing=_SMOOTHING).settled(scan), scan.geometry.shape[1]
    A, start = Radon(scan.geometry, model.grid, model.voxel_size), model.start(scan)
    factor, offsets, ahead, before = plane.shape[1] // bins, np.zeros(bins), np.zeros(bins), None
    for _ in range(_ROUNDS):
        cleaned = scan.replace(sinogram=scan.sinogram - torch.tensor(ahead).float())
        solver = trial_solve(model.problem(cleaned, _SUBSETS), _EPOCHS, "shuffled", start, before)
        means = (scan.sinogram - A(solver.x)).mean(0).numpy().astype(float)
        found = _stripes_in(
            means, float(torch.tensor(model.weight)) / A.voxel_size / len(scan.geometry)
        )
        offsets, ahead, before = found, found + _MOMENTUM * (found - offsets), solver
    offsets *= ~_mirrored(offsets, (geometry.center + 0.5) / factor - 0.5)
    return np.interp((np.arange(plane.shape[1]) + 0.5) / factor - 0.5, np.arange(bins), offsets)


def _stripes_in(means: np.ndarray, price: float) -> np.ndarray:
    """The proximal map of the offsets' cost: TV in 1D, through its dual, and then a shrinking."""
    dual = ahead = np.zeros(len(means) - 1)
    for step in range(150):
        moved = ahead + np.diff(means + np.diff(ahead, prepend=0, append=0)) / 4
        moved = moved.clip(-_STEP_COST * price, _STEP_COST * price)
        dual, ahead = moved, moved + step / (step + 3) * (moved - dual)
    flat = means + np.diff(dual, prepend=0, append=0)
    return flat - flat.clip(-_SIZE_COST * price, _SIZE_COST * price)


def _mirrored(offsets: np.ndarray, center: float) -> np.ndarray:
    """The stretches that both sides of the axis share."""
    bins = np.arange(len(offsets))
    mirror = np.interp(2 * center - bins, bins, offsets, 0, 0)
    even, odd = (
        scipy.ndimage.gaussian_filter1d((offsets + sign * mirror) ** 2, _NEAR) for sign in (1, -1)
    )
    return even > _MIRRORED * odd
