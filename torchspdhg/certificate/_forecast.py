"""What a polished gap would be, from a small part of the work. It only times the certificate."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.certificate._slow_modes import SlowModes
from torchspdhg.certificate._terms import Terms, in_bands
from torchspdhg.functionals import Functional
from torchspdhg.solver import RunView

_SAMPLED_SHARE = 1 / 16  # of the data blocks
_VIOLATION = 0.015  # of ⟨|z|, x⟩: about what it costs to make the duals feasible
GOAL = 0.75  # of tol: the forecast that leaves room for the slack which polishing spends
PATIENCE = 1.1  # after polishing has failed, the epochs grow by this before it is tried again
_USUAL_POWER, _POWERS = 3.3, (1.5, 6.0)  # of the epoch, with which forecasts fall
_FAR, _EARLY_POWER = 10.0, 2.5  # this many times above the goal, they fall with at least this power


def forecast(terms: Terms, solver: RunView, slow: SlowModes, lower: float, upper: float) -> float:
    """The worst item's relative gap: each term's share of it, and the price of the repair."""
    x, duals, ndim, fits = solver.x, terms.duals(solver), terms.batch_ndim, len(terms.data)
    storage, z, count = (
        terms.storage,
        terms.running_adjoint(solver),
        math.ceil(_SAMPLED_SHARE * fits),
    )

    def shares(f: Functional, v: Tensor, y: Tensor, conjugate: Tensor | float) -> Tensor:
        """A term's part of the gap, by Fenchel and Young, and of the objective."""
        value = f.value(v, ndim)
        return torch.stack([value + conjugate - terms.dot(v, y), value])

    found, sample = [], [(solver.epoch + k * fits // count) % fits for k in range(count)]
    for rays, projection in storage.projections(x, sample):
        y = slow.foreseen(rays, projection, rays[duals])
        found.append(fits / count * shares(rays.f, projection, y, rays.f.conjugate(y, ndim)))
    for part in storage.grid(x):
        for own, slope in in_bands(ndim, part[x], part[z]):
            room = own if lower == -math.inf else own - lower
            room = room * slope if upper == math.inf else room * slope * (own < upper)
            price = _VIOLATION * terms.sum(room.abs_())
            found.append(torch.stack([price, torch.zeros_like(price)]))
        for block, dual in terms.priors(duals):
            for v, y in terms.applied(part, block, x, dual):
                # A TV dual lies in its ball, where the conjugate is zero, but for Huber's.
                conjugate = block.f.conjugate(y, ndim) if block.f.conjugate_convexity else 0.0
                found.append(shares(block.f, v, y, conjugate))
    gap, objective = storage.total(found)
    relative = torch.where(gap <= 0, 0, gap / objective.abs()).nan_to_num(1.0, 1.0)
    return float(relative.max())


def epochs_to(goal: float, trail: np.ndarray) -> float:
    """The epochs from the last of these rows of (epoch, forecast) until one is at `goal`."""
    epoch, now = trail[-1]
    if now <= goal:
        return 0.0
    if len(trail) > 1 and now > _FAR * goal:  # where a sample of the subsets is noisy
        now = max(min(now, trail[-2, 1] * (trail[-2, 0] / epoch) ** _EARLY_POWER), _FAR * goal)
    recent, power = np.log(trail[trail[:, 0] >= epoch / 3].clip(1e-30)), _USUAL_POWER
    if len(recent) > 2:
        seen = np.clip(-np.polyfit(recent[:, 0], recent[:, 1], 1)[0], *_POWERS)
        # The first epochs fall more slowly than later ones.
        power += (seen - power) * min(1, epoch / 30)
    left = float(epoch * ((now / goal) ** (1 / power) - 1))
    if len(trail) < 2 or (pace := math.log(max(trail[-2, 1], now) / now)) == 0:
        return left
    # A well-posed problem converges geometrically, which is sooner.
    steady = math.log(now / goal) / pace * (epoch - trail[-2, 0])
    return min(left, math.sqrt(left * steady))
