"""What a polished gap would be, from a small part of the work. It times the proof, and is none."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.monitors._slow_modes import SlowModes
from torchspdhg.monitors._terms import Terms
from torchspdhg.solver import RunView

_SAMPLED_SHARE = 1 / 16  # of the data blocks
VIOLATION = 0.045  # of ⟨|z|, x⟩: about what it costs to make the duals feasible
GOAL = 0.7  # of tol: the forecast that leaves room for the slack which polishing spends
PATIENCE = 1.2  # after polishing has failed, the epochs grow by this before it is tried again
_USUAL_POWER, _POWERS = 3.2, (1.5, 6.0)  # of the epoch, with which forecasts fall


def forecast(terms: Terms, solver: RunView, slow: SlowModes, lower: float) -> float:
    """The worst item's relative gap: each term's share of it, and the price of the repair."""
    x, duals, ndim, fits = solver.x, terms.duals(solver), terms.batch_ndim, len(terms.data)
    count = math.ceil(_SAMPLED_SHARE * fits)
    sample = [(solver.epoch + k * fits // count) % fits for k in range(count)]
    room = x if lower == -math.inf else x - lower
    gap: Tensor = VIOLATION * terms.dot(terms.running_adjoint(solver).abs(), room.abs())
    objective = torch.zeros_like(gap)
    for number in (*sample, *range(fits, len(duals))):
        block, y, scale = terms.blocks[number], duals[number], fits / count if number < fits else 1
        projection = block.A(x)
        y = slow.foreseen(number, projection, y) if number < fits else y
        value = block.f.value(projection, ndim)
        # A TV dual lies in its ball, where the conjugate is zero, but for Huber's.
        plain = number >= fits and not block.f.conjugate_convexity
        conjugate = 0 if plain else block.f.conjugate(y, ndim)
        gap += scale * (value + conjugate - terms.dot(projection, y))
        objective += scale * value
    relative = torch.where(gap <= 0, 0, gap / objective.abs()).nan_to_num(1.0, 1.0)
    return float(relative.max())


def epochs_to(goal: float, trail: np.ndarray) -> float:
    """The epochs from the last of these rows of (epoch, forecast) until one is at `goal`."""
    epoch, now = trail[-1]
    if now <= goal:
        return 0.0
    recent, power = np.log(trail[trail[:, 0] >= epoch / 3].clip(1e-30)), _USUAL_POWER
    if len(recent) > 2:
        seen = np.clip(-np.polyfit(recent[:, 0], recent[:, 1], 1)[0], *_POWERS)
        # The first epochs fall more slowly than later ones.
        power += (seen - power) * min(1, epoch / 30)
    return float(epoch * ((now / goal) ** (1 / power) - 1))
