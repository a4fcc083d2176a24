"""Least squares with total variation and a box, in four kernel calls a step and no temporaries.

Each pass over the image finishes one step (its TV dual and `z`) and begins the next (its `x`).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.functionals import Box, LeastSquares
from torchspdhg.functionals.field_norm import FieldNorm
from torchspdhg.kernels import step_kernels
from torchspdhg.operators import Gradient
from torchspdhg.solver._engine import Engine
from torchspdhg.solver._problem import Block, Problem
from torchspdhg.solver._state import State


def plain_tv(blocks: Sequence[Block]) -> FieldNorm | None:
    """The function of `blocks` if they are one TV or Huber-TV term in 2D or 3D."""
    if len(blocks) == 1 and type(blocks[0].A) is Gradient and len(blocks[0].A.domain_shape) > 1:
        return blocks[0].f if type(blocks[0].f) is FieldNorm else None
    return None


def per_item(problem: Problem, *values: Tensor | float) -> Tensor:
    """A table with one row for each batch item, of values that are constant over the item."""
    ones = problem._like.new_ones(problem.batch_shape)
    columns = [
        value.reshape(value.shape[: ones.ndim]) if isinstance(value, Tensor) else value
        for value in values
    ]
    return torch.stack([ones * column for column in columns], -1).reshape(-1, len(values))


class FusedEngine(Engine):
    """Works in place, on Numba's or Triton's kernels."""

    def suits(self) -> bool:
        """Whether the kernels can run this problem."""
        problem, g, schedule, sizes = self.problem, self.g, self.schedule, self.sizes
        data = problem.blocks[: problem._data_blocks]
        items = math.prod(problem.batch_shape)
        return (
            plain_tv(problem.blocks[len(data) :]) is not None
            and (len(schedule.always), schedule.per_step, sizes.theta) == (1, 1, 1.0)
            and sizes.constant_within_epoch
            and sizes.tau.numel() == items > 0
            and all(type(block.f) is LeastSquares and not block._by_rows for block in data)
            and isinstance(g, Box)
            and g.cost is None
            and g.lower.ndim == g.upper.ndim == 0
        )

    def prepare(self, backend: str) -> None:
        """Allocate all that the steps need."""
        problem = self.problem
        self._items = items = math.prod(problem.batch_shape)
        self._kernels = step_kernels(backend, problem._like, items, problem.shape)
        data = problem.blocks[: problem._data_blocks]
        sizes = [items * math.prod(block.A.range_shape) for block in data]
        shared = problem._like.new_empty(max(sizes))
        self._fits = []
        for block, size in zip(data, sizes, strict=True):
            assert isinstance(block.f, LeastSquares)
            shape = (*problem.batch_shape, *block.A.range_shape)
            weights = (
                block.f.weights.expand(shape).contiguous()
                if block.f.weights.ndim
                else block.f.weights
            )
            buffer = shared.narrow(0, 0, size).view(items, *block.A.range_shape)
            self._fits.append((block.A, buffer, block.f.data.expand(shape).contiguous(), weights))
        self._ready_for: object = None

    def _update_tables(self) -> None:
        sizes, norm, g = self.sizes, self.problem.blocks[-1].f, self.g
        assert isinstance(norm, FieldNorm) and isinstance(g, Box)
        sigma = sizes.sigma(len(self._fits))
        shrink = norm.weight / (norm.weight + sigma * norm.threshold) if norm.threshold else 1.0
        self._table = per_item(
            self.problem, sizes.tau, sigma, norm.weight, shrink, g.lower, g.upper, 1.0
        )
        self._isotropic, self._ready_for = norm.isotropic, sizes.memory
        self._metrics = []
        for number, ramp in enumerate(sizes.ramps[:-1]):
            sigma, (_, buffer, _, weights) = sizes.sigma(number), self._fits[number]
            basis = coupling = buffer.new_zeros(0, 0)
            if ramp is not None:
                basis, coupling = ramp.basis, ramp.coupling(sigma)
                if weights.ndim:
                    coupling = coupling.expand(*weights.shape[:-1], -1, -1).contiguous()
            self._metrics.append((sigma.contiguous(), basis, coupling))

    def run(
        self, state: State, draws: np.ndarray, observers: Sequence[Callable[[], None]] = ()
    ) -> None:
        if self._ready_for is not self.sizes.memory:
            self._update_tables()
        kernels, shape = self._kernels, (self._items, *self.problem.shape)
        # z_ahead is needed only between runs, so meanwhile it holds each step's change of z.
        x, change, dual = state.x, state.z_ahead, state.y[-1]
        kernels.primal(x, change, self._table)
        for step, (index,) in enumerate(draws.tolist(), 1):
            A, buffer, data, weights = self._fits[index]
            A._forward_into(x.view(shape), buffer)
            kernels.fit(buffer, state.y[index], data, weights, *self._metrics[index])
            A._transpose_into(buffer, change.view(shape))
            reach, more = 1 / self.chances[index], step < len(draws)
            x, dual = kernels.tv(
                x, dual, state.z, change, self._table, reach, self._isotropic, more
            )
        state.x, state.y[-1], state.steps = x, dual, state.steps + len(draws)
