"""The recipe that polishing follows, whether the volume is whole or in slabs."""

import math

import torch
from torch import Tensor

from torchspdhg.monitors._forecast import GOAL, PATIENCE, VIOLATION, epochs_to
from torchspdhg.monitors._repair import fitting_scale, solve_poisson
from torchspdhg.monitors._sweeps import DAMPING
from torchspdhg.monitors._terms import ROUNDINGS
from torchspdhg.operators import LinearOperator

__all__ = [
    "DAMPING",
    "GOAL",
    "PATIENCE",
    "ROUNDINGS",
    "VIOLATION",
    "epochs_to",
    "fitting_scale",
    "solve_poisson",
]

ROUNDS, MOST_ROUNDS, REFUNDING_ROUNDS = 4, 8, 2  # more only while the aim is within reach
SHRINK, LIFT, SPENDABLE = 0.2, 0.05, 0.8  # shares of the gap that is aimed at
OVERSTEP = 1.3  # a filtered step on the violation falls short, as it spills onto feasible pixels
_SWEEPS = 60, 240
_FINE_BOOST = 15.0  # interpolation and the grid weaken the highest frequencies about this much


def sweeps_for(views: int) -> int:
    """The TV sweeps in a round: as many as cost about one projection pair."""
    return min(max(views // 2, _SWEEPS[0]), _SWEEPS[1])


def sharpened(A: LinearOperator, projection: Tensor, views: int) -> Tensor:
    """The ramp filter of all the `views` together, on a projection by the subset `A`."""
    shape, bins = A.spectrum(), projection.shape[-1]
    if shape is None:
        return projection
    modes = torch.arange(bins + 1, device=projection.device)
    ramp = modes.clamp(2 / math.pi**2, max(len(shape.gains), 1) * views / A.range_shape[0])
    spectrum = torch.fft.rfft(projection, 2 * bins)
    spectrum *= ramp * (1 + _FINE_BOOST * (modes / bins).square())
    return torch.fft.irfft(spectrum).narrow(-1, 0, bins).contiguous()
