"""The fused update of total generalised variation in 2D. A variable stacks the image on its field."""

from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.kernels._layout import require_size
from torchspdhg.kernels.cpu._compile import inline, kernel, vector_lanes
from torchspdhg.kernels.cpu._memory import load, store
from torchspdhg.kernels.cpu._pool import share_out
from torchspdhg.kernels.cpu._vector import filled, leading, maximum, minimum, shifted_in, sqrt

_LANES = vector_lanes()
_PIXEL_WORK = 6  # ray samples that cost as much as a pixel of one pass


class GeneralizedSteps:
    """A `table` has a row per item: `τ`, the image's bounds, and each dual's `σ` and weight."""

    def __init__(self, like: Tensor, items: int, shape: tuple[int, ...]) -> None:
        self._items, self._shape, self._like = items, shape, like.new_empty(0)
        self._changes = np.zeros(5 * items * shape[0] * shape[1], self._like.numpy().dtype)

    def step(
        self, variables: tuple[Tensor, ...], change: Tensor, table: Tensor, reach: float, more: bool
    ) -> None:
        """As `StepKernels.tv`, for `(x, z, z_ahead, first dual, second dual)` and the data's `change`."""
        size, rows = len(self._changes) // 5, self._items * self._shape[0]
        require_size("the table", table, 7 * self._items, self._like)
        for tensor, layers in zip((*variables, change), (3, 3, 3, 2, 4, 1), strict=True):
            require_size("a variable", tensor, layers * size, self._like)
        x, z, ahead, first, second, fit = (t.numpy().reshape(-1) for t in (*variables, change))
        shared, work = (self._changes, table.numpy(), *self._shape), _PIXEL_WORK * size
        share_out(_dual, rows, work, x, first, second, *shared)
        share_out(_primal, rows, work, x, z, ahead, fit, *shared, float(reach), more)


@inline
def _differences(x: Any, at: int, below: int, count: int) -> Any:
    here = load(x, at, count, _LANES)
    across = leading(load(x, at + 1, count - 1, _LANES) - here, min(count - 1, _LANES))
    return here, load(x, at + below, count, _LANES) - here, across


@inline
def _replace(dual: Any, at: int, changes: Any, to: int, count: int, new: Any) -> None:
    store(changes, to, count, new - load(dual, at, count, _LANES))
    store(dual, at, count, new)


@kernel()
def _dual(
    first: int, last: int, x: Any, p: Any, q: Any, changes: Any, table: Any, height: int, width: int
) -> None:
    area, tiny = height * width, np.finfo(x.dtype).tiny
    for index in range(first, last):
        item, row = divmod(index, height)
        p_step, p_weight, q_step, q_weight = (
            table[item, 3],
            table[item, 4],
            table[item, 5],
            table[item, 6],
        )
        below = width if row + 1 < height else 0
        for column in range(0, width, _LANES):
            spot, count = row * width + column, width - column
            at, to = 3 * item * area + spot, 5 * item * area + spot
            _, down, across = _differences(x, at, below, count)
            w0, w0_down, w0_across = _differences(x, at + area, below, count)
            w1, w1_down, w1_across = _differences(x, at + 2 * area, below, count)
            at = 2 * item * area + spot
            p0 = load(p, at, count, _LANES) + (down - w0) * p_step
            p1 = load(p, at + area, count, _LANES) + (across - w1) * p_step
            scale = p_weight / maximum(sqrt(p0 * p0 + p1 * p1), max(p_weight, tiny))
            _replace(p, at, changes, to, count, p0 * scale)
            _replace(p, at + area, changes, to + area, count, p1 * scale)
            at = 4 * item * area + spot
            q00 = load(q, at, count, _LANES) + w0_down * q_step
            q01 = load(q, at + area, count, _LANES) + (w0_across + w1_down) * (q_step / 2)
            q11 = load(q, at + 3 * area, count, _LANES) + w1_across * q_step
            scale = q_weight / maximum(
                sqrt(q00 * q00 + 2 * q01 * q01 + q11 * q11), max(q_weight, tiny)
            )
            _replace(q, at, changes, to + 2 * area, count, q00 * scale)
            _replace(q, at + area, changes, to + 3 * area, count, q01 * scale)
            store(q, at + 2 * area, count, q01 * scale)
            _replace(q, at + 3 * area, changes, to + 4 * area, count, q11 * scale)


@inline
def _transposed(
    changes: Any, down: int, across: int, row: int, column: int, height: int, width: int
) -> Any:
    """`∇ᵀ` of the field whose components are at `down` and `across`."""
    count = width - column
    own = load(changes, across, count - 1, _LANES)
    left = filled(changes, changes[across - 1] if column else 0, _LANES)
    gained = shifted_in(left, own) - own
    if row:
        gained += load(changes, down - width, count, _LANES)
    if row + 1 < height:
        gained -= load(changes, down, count, _LANES)
    return gained


@kernel()
def _primal(
    first: int,
    last: int,
    x: Any,
    z: Any,
    z_ahead: Any,
    fit: Any,
    changes: Any,
    table: Any,
    height: int,
    width: int,
    reach: float,
    more: bool,
) -> None:
    area = height * width
    for index in range(first, last):
        item, row = divmod(index, height)
        for layer in range(3):
            lower, upper = (
                (-np.inf, np.inf) if layer else (table[item, 1] + 0.0, table[item, 2] + 0.0)
            )
            for column in range(0, width, _LANES):
                spot, count = row * width + column, width - column
                at, own = (3 * item + layer) * area + spot, 5 * item * area + spot
                down = own + (layer + 1 if layer else 0) * area
                gained = _transposed(changes, down, down + area, row, column, height, width)
                pending = filled(x, 0, _LANES)
                if layer:
                    gained -= load(changes, own + (layer - 1) * area, count, _LANES)
                else:
                    pending = load(fit, item * area + spot, count, _LANES)
                summed = load(z, at, count, _LANES) + gained + pending
                store(z, at, count, summed)
                ahead = summed + gained + pending * reach
                if more:
                    moved = load(x, at, count, _LANES) - ahead * table[item, 0]
                    store(x, at, count, minimum(maximum(moved, lower), upper))
                else:
                    store(z_ahead, at, count, ahead)
