"""Choosing the prior's weight by views that the solve has not seen."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchspdhg.ct._resampling import select_views
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._trial import trial_solve
from torchspdhg.errors import InputError
from torchspdhg.solver import SPDHG, Problem

_EVERY, _FEWEST_VIEWS = 6, 12
_FIRST, _LEAST, _MOST = 1.0, 2.0**-4, 2.0**4  # of the automatic weight
_FIRST_EPOCHS, _EPOCHS = 14, 9
_PUT_BACK = 1.25  # the best weight for all the views, over that for the fewer


def split(scan: Scan) -> tuple[Scan, Scan]:
    """The views to solve with, and those to hold out."""
    if len(scan.geometry) < _FEWEST_VIEWS:
        raise InputError(
            f"validation needs {_FEWEST_VIEWS} views, but the scan has {len(scan.geometry)}"
        )
    held = np.arange(len(scan.geometry)) % _EVERY == _EVERY // 2
    return select_views(scan, np.flatnonzero(~held)), select_views(scan, np.flatnonzero(held))


def held_out_error(held: Scan, projection: Tensor) -> float:
    """The root mean square of the residual behind the ramp's root, which follows the image's error.

    The upper half of the frequencies is left out, since it holds mostly the grid's own error.
    """
    residual = held.sinogram - projection.to(held.sinogram)
    if held.weights is not None:
        residual = residual * (held.weights / held.weights.mean()).sqrt()
    size = 2 * residual.shape[-1]
    energy = torch.fft.rfft(residual.double(), size, norm="ortho").abs().square()
    frequency = torch.fft.rfftfreq(size).to(energy)
    return math.sqrt(32 * float((energy * frequency * (frequency < 0.25)).mean()))


@torch.no_grad()
def best_factor(
    problem_for: Callable[[float], Problem],
    start: Tensor | None,
    error_of: Callable[[SPDHG], float],
) -> float:
    """The factor on the automatic weight whose trial solve has the least error on held-out views.

    It walks by factors of two while the error falls. Each solve goes on from its neighbour's iterates.
    """
    errors: dict[float, float] = {}

    def solved(factor: float, before: SPDHG | None) -> SPDHG:
        epochs = _FIRST_EPOCHS if before is None else _EPOCHS
        solver = trial_solve(problem_for(factor), epochs, start=start, after=before)
        errors[factor] = error_of(solver)
        return solver

    first = solved(_FIRST, None)
    for ratio in (0.5, 2.0):
        factor, solver = _FIRST, first
        while min(errors, key=errors.__getitem__) == factor and _LEAST < factor < _MOST:
            factor *= ratio
            solver = solved(factor, solver)
    best = min(errors, key=errors.__getitem__)
    if best / 2 in errors and best * 2 in errors:
        below, here, above = (errors[best * ratio] ** 2 for ratio in (0.5, 1, 2))
        best *= 2 ** ((below - above) / (2 * (below - 2 * here + above) or 1.0))
    return best * _PUT_BACK
