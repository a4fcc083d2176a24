"""The objective of a volume in slabs, and the forecast of its gap."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_norm, item_sum
from torchspdhg.ct.pieces._steps import Steps
from torchspdhg.monitors import polishing
from torchspdhg.operators import Gradient


def summed(values: Tensor) -> float:
    """With the rounding that the whole volume's gap allows for."""
    return float(item_sum(values, 0))


def differences(x: Tensor, chunk: slice) -> Tensor:
    """`∇x` on some slices of a slab."""
    window = x[chunk.start : chunk.stop + 1]
    return Gradient(tuple(window.shape))(window)[:, : chunk.stop - chunk.start]


def divergence(field: Tensor, chunk: slice) -> Tensor:
    """`∇ᵀ` of a field, likewise."""
    first = max(chunk.start - 1, 0)
    window = field[:, first : chunk.stop + 1]
    return Gradient(tuple(window.shape[1:])).T(window)[chunk.start - first : chunk.stop - first]


class Primal(NamedTuple):
    """The objective, TV's part of it, and how far rounding may have moved it and a bound together."""

    objective: float
    penalty: float
    error: float


def primal_side(steps: Steps) -> Primal:
    """With the allowances of `monitors.Gap`."""
    volume = steps.volume
    value = 0.0
    penalty = 0.0
    reach = 0.0
    squares = [0.0] * (steps.problem.count + 1)
    for subset in range(len(volume.plan.subsets)):
        projection = volume.project("x", subset)
        for rows, f in volume.fits(subset):
            own, y = projection[:, rows.start : rows.stop], volume.band("y", subset, rows)
            value, reach = value + float(f.value(own)), reach + summed((own * y).abs_())
            squares[subset] += float(item_norm(y, 0)) ** 2
    for slab, arrays in volume.through(["x", "field"] if steps.norm else ["x"]):
        squares[-1] += float(item_norm(arrays["x"][slab.inner], 0)) ** 2
        for chunk in slab.chunks() if steps.norm else ():
            penalty += float(steps.problem.blocks[-1].f.value(differences(arrays["x"], chunk)))
            squares[-2] += float(item_norm(arrays["field"][:, chunk], 0)) ** 2
    value, penalty, reach, *squares = volume.team.total(value, penalty, reach, *squares)
    reach += sum(
        steps.norm_of(n) * math.sqrt(own * squares[-1]) for n, own in enumerate(squares[:-1])
    )
    error = torch.finfo(volume.like.dtype).eps * (
        polishing.ROUNDINGS * abs(value + penalty) + reach
    )
    return Primal(value + penalty, penalty, error)


def forecast(steps: Steps, subset: int) -> float:
    """About the gap that a proof would reach, from one subset. It is NaN if the run has diverged."""
    volume, gap, objective, lower = steps.volume, 0.0, 0.0, float(steps.box.lower)
    projection, count = volume.project("x", subset), len(volume.plan.subsets)
    for rows, f in volume.fits(subset):
        own, y = projection[:, rows.start : rows.stop], volume.band("y", subset, rows)
        objective += count * (value := float(f.value(own)))
        gap += count * (value + float(f.conjugate(y)) - summed(own * y))
    for slab, arrays in volume.through(["x", "z", "field"] if steps.norm else ["x", "z"]):
        for chunk in slab.chunks():
            x = arrays["x"][chunk]
            room = x - lower if math.isfinite(lower) else x
            gap += polishing.VIOLATION * summed((arrays["z"][chunk] * room).abs_())
            if steps.norm is not None:
                f = steps.problem.blocks[-1].f
                slope = differences(arrays["x"], chunk)
                y = arrays["field"][:, chunk]
                objective += (value := float(f.value(slope)))
                gap += (
                    value
                    - summed(slope.mul_(y))
                    + (float(f.conjugate(y)) if steps.norm.threshold else 0)
                )
    gap, objective = volume.team.total(gap, objective)
    return 0.0 if gap <= 0 else 1.0 if objective in (0, math.inf) else min(gap / objective, 1e3)
