"""Small, quick solves, which tell whether a geometry fits the data."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.noise import roughness
from torchspdhg.ct._center import estimate_center
from torchspdhg.ct._model import Model
from torchspdhg.ct._resampling import bin_pixels, select_views
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._trial import trial_solve
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.operators import Radon

_BINS, _VIEWS, _EPOCHS, _SUBSETS = 128, 150, 10, 8


def as_trial(planes: np.ndarray, geometry: Rotating, bins: int = _BINS) -> Scan:
    """Sinograms `(…, views, bins)` binned to at most about `bins`, each on its own."""
    factor = max(1, round(planes.shape[-1] / bins))
    each = [
        Scan(torch.tensor(plane, dtype=torch.float32), geometry)
        for plane in planes.reshape(-1, *geometry.shape)
    ]
    small = [bin_pixels(scan, factor) for scan in each]
    stack = torch.stack([scan.sinogram for scan in small])
    return small[0].replace(sinogram=stack.reshape(*planes.shape[:-1], -1))


@torch.no_grad()
def reprojection(scan: Scan, smoothing: float = 1.0) -> Tensor:
    """The projection of a rough reconstruction."""
    model = Model(smoothing=smoothing).settled(scan)
    problem = model.problem(scan, min(_SUBSETS, len(scan.geometry)))
    solver = trial_solve(problem, _EPOCHS, "shuffled", start=model.start(scan))
    return Radon(scan.geometry, model.grid, model.voxel_size)(solver.x)


def trial_misfit(plane: np.ndarray, geometry: Rotating, find_axis: bool) -> float:
    """The residual of a small solve, over the data's roughness."""
    scan = as_trial(plane, geometry)
    if find_axis:
        scan = scan.replace(geometry=scan.geometry.replace(center=estimate_center(scan)[0]))
    scan = select_views(scan, slice(None, None, math.ceil(len(geometry) / _VIEWS)))
    try:
        residual = float((reprojection(scan) - scan.sinogram).square().mean().sqrt())
    except InputError:  # such as a source inside the grid, which the run itself will report
        return math.inf
    return residual / max(
        float(roughness(scan.sinogram[None].double())), 1e-3 * float(scan.sinogram.std()), 1e-300
    )
