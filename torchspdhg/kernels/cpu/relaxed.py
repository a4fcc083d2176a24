"""The over-relaxed dual step of TV and a box on slices, in one pass. `kernels.relaxed` is its reference."""

from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.kernels.cpu._compile import kernel, vector_lanes
from torchspdhg.kernels.cpu._memory import load, store
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import filled, leading, maximum, minimum, shifted_in, sqrt

_LANES = vector_lanes()


def dual_step(
    x: Tensor, field: Tensor, slack: Tensor, z: Tensor, out: Tensor, down: Tensor, table: Tensor
) -> None:
    """As `RelaxedDuals.step`, but `out` lacks the flux from the row above, which is left in `down`."""
    arrays = [tensor.numpy().reshape(-1) for tensor in (x, field, slack, z, out, down)]
    items, height, width = x.shape
    share_out(_rows, items * height, 4 * x.numel(), *arrays, table.numpy(), height, width)


@kernel()
def _rows(
    first: int,
    last: int,
    x: Any,
    field: Any,
    slack: Any,
    z: Any,
    out: Any,
    down: Any,
    table: Any,
    height: int,
    width: int,
) -> None:
    area = height * width
    for index in range(first, last):
        item, row = divmod(index, height)
        weight, sigma, mu, lower, upper, relaxation = table[item]
        least, below = max(weight, np.finfo(x.dtype).tiny), width if row + 1 < height else 0
        left = filled(x, 0, _LANES)
        for column in range(0, width, _LANES):
            at, count = index * width + column, width - column
            own, here = at + item * area, load(x, at, count, _LANES)
            old_0, old_1 = load(field, own, count, _LANES), load(field, own + area, count, _LANES)
            onward = leading(load(x, at + 1, count - 1, _LANES) - here, min(count - 1, _LANES))
            new_0 = old_0 + (load(x, at + below, count, _LANES) - here) * sigma
            new_1 = old_1 + onward * sigma
            scale = weight / maximum(sqrt(new_0 * new_0 + new_1 * new_1), least)
            change_0, change_1 = new_0 * scale - old_0, new_1 * scale - old_1
            old = load(slack, at, count, _LANES)
            moved = old + here * mu
            change = moved - minimum(maximum(moved, lower * mu), upper * mu) - old
            store(field, own, count, old_0 + change_0 * relaxation)
            store(field, own + area, count, old_1 + change_1 * relaxation)
            store(slack, at, count, old + change * relaxation)
            ahead_0, ahead_1 = old_0 + change_0 + change_0, old_1 + change_1 + change_1
            gained = shifted_in(left, ahead_1) - ahead_1 - ahead_0 + old + change + change
            store(out, at, count, load(z, at, count, _LANES) + gained)
            store(down, at, count, ahead_0)
            left = ahead_1
