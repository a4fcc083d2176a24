"""Any data terms with total variation and a box, in a few kernel calls a step and no temporaries.

Each pass over the image finishes one step (its TV dual and `z`) and begins the next (its `x`).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import quotient
from torchspdhg.functionals.forms import BoxForm, FieldForm, fit_form
from torchspdhg.kernels import step_kernels
from torchspdhg.operators.forms import DifferenceForm
from torchspdhg.solver._dual_tables import DualTables
from torchspdhg.solver._engine import Engine
from torchspdhg.solver._problem import Block, Problem
from torchspdhg.solver._state import State


def plain_tv(blocks: Sequence[Block]) -> FieldForm | None:
    """The function of `blocks` if they are one TV or Huber-TV term in 2D or 3D."""
    if len(blocks) != 1:
        return None
    norm, differences = blocks[0].f.fused_form(), blocks[0].A.fused_form()
    if isinstance(norm, FieldForm) and isinstance(differences, DifferenceForm):
        # The weight may differ from one batch item to the next, but not within one.
        inner = norm.weight.shape[-len(blocks[0].A.range_shape) :]
        return norm if norm.ndim == differences.ndim > 1 and math.prod(inner) == 1 else None
    return None


def per_item(problem: Problem, *values: Tensor | float) -> Tensor:
    """A table with one row for each batch item, of values that are constant over the item."""
    like, batch = problem.like, problem.batch_shape

    def column(value: Tensor | float) -> Tensor:
        own = value.to(like) if isinstance(value, Tensor) else like.new_full((), value)
        return own.reshape(own.shape[: len(batch)]).expand(batch)

    return torch.stack([column(value) for value in values], -1).reshape(-1, len(values))


class FusedEngine(Engine):
    """Works in place, on Numba's or Triton's kernels."""

    _varying = False

    def suits(self) -> bool:
        """Whether the kernels can run this problem."""
        problem, sizes, box = self.problem, self.sizes, self._box()
        return (
            self._knows_regularizer()
            and (problem.shape == problem.image_shape or not self._varies())
            and sizes.theta == 1
            and sizes.constant_within_epoch
            and math.prod(problem.batch_shape) > 0
            and not any(block.by_rows for block in problem.data)
            and box is not None
            and box.cost is None
        )

    def _box(self) -> BoxForm | None:
        form = self.g.fused_form()
        return form if isinstance(form, BoxForm) else None

    def _knows_regularizer(self) -> bool:
        problem = self.problem
        if not problem.regularizers:
            return len(problem.shape) in (2, 3) and bool(
                problem.data[0].A.backend_for(problem.like)
            )
        norm = plain_tv(problem.regularizers)
        if norm is None or norm.ndim != len(problem.shape):
            return False
        # The components of a pixel's dual must share their step.
        return self.sizes.sigma(len(problem.data)).shape[-1 - norm.ndim] == 1

    def _varies(self) -> bool:
        """Whether the primal step or TV's differs from pixel to pixel."""
        problem, sizes = self.problem, self.sizes
        steps = [sizes.tau, *map(sizes.sigma, range(len(problem.data), len(problem.blocks)))]
        return any(step.numel() > math.prod(problem.batch_shape) for step in steps)

    def _pixel_steps(self) -> tuple[Tensor, Tensor]:
        """`τ` and TV's `σ` at a balance of 1, as images."""
        problem, tau = self.problem, self.sizes.unbalanced_tau
        shape = (*problem.batch_shape, *problem.shape)
        sigma = tau = tau.expand(shape).contiguous()
        if problem.regularizers:
            field = (*problem.batch_shape, 1, *problem.shape)
            sigma = self.sizes.unbalanced(len(problem.data)).expand(field).contiguous()
        return tau, sigma

    def prepare(self, backend: str) -> None:
        """Allocate all that the steps need."""
        problem = self.problem
        self._items = items = math.prod(problem.batch_shape)
        self._varying = self._varies()
        self._kernels = step_kernels(backend, problem.like, items, problem.image_shape)
        if self._varying:
            self._kernels.vary(*self._pixel_steps())
        sizes = [items * math.prod(block.A.range_shape) for block in problem.data]
        shared = problem.like.new_empty(max(sizes))
        self._buffers = [
            shared.narrow(0, 0, size).view(items, *block.A.range_shape)
            for block, size in zip(problem.data, sizes, strict=True)
        ]
        self._squares = [self._squares_of(number) for number in range(len(problem.data))]
        self._ready_for: object = None
        self._one, self._reach = (problem.like.new_full((), v) for v in (1.0, 1 / self.chances[-1]))
        weights = {n: own[1] for n, own in enumerate(self._squares) if own is not None}
        self._dual_tables = DualTables(self.sizes, weights)

    def _squares_of(self, number: int) -> tuple[Tensor, Tensor] | None:
        """The data and weights of a block that the least-squares kernel can step."""
        block = self.problem.data[number]
        fit = fit_form(block.f.fused_form(), "squares")
        if fit is None or self.sizes.sigma(number).numel() != self._items:
            return None
        shape = (*self.problem.batch_shape, *block.A.range_shape)
        weights = fit.weights.expand(shape).contiguous() if fit.weights.ndim else fit.weights
        return fit.data.expand(shape).contiguous(), weights

    def _update_tables(self) -> None:
        self._table, self._ready_for = self._image_table(), self.sizes.memory
        self._metrics = self._dual_tables.updated()

    def _holds_images(self) -> bool:
        """Whether the steps in `sizes` are images, which the kernels have at a balance of 1."""
        return self._varying and self.sizes.stored is None

    def _tau_factor(self) -> Tensor:
        return 1 / self.sizes.memory["balance"] if self._holds_images() else self.sizes.tau

    def _sigma_factor(self) -> Tensor:
        if not self._holds_images():
            return self.sizes.sigma(len(self.problem.data))
        balance = self.sizes.memory["balance"]
        return balance.reshape(*balance.shape, *[1] * (1 + len(self.problem.shape)))

    def _image_table(self) -> Tensor:
        problem, tau = self.problem, self._tau_factor()
        tv: list[Tensor | float] = [self._one] * 3
        if (norm := plain_tv(problem.regularizers)) is not None:
            self._isotropic, sigma, huber = norm.isotropic, self._sigma_factor(), self._one
            if self._varying:
                huber = quotient(sigma * norm.threshold, norm.weight)
            elif norm.threshold:
                huber = norm.weight / (norm.weight + sigma * norm.threshold)
            tv = [sigma, norm.weight, huber]
        return per_item(problem, tau, *tv, *self._ends(), self._one, self._reach)

    def _ends(self) -> tuple[Tensor | float, Tensor | float]:
        """The bounds for the kernels, which know only two numbers. `_confine` applies any others."""
        box = self._box()
        assert box is not None
        return (box.lower, box.upper) if box.uniform else (-math.inf, math.inf)

    def _confine(self, state: State) -> None:
        if (box := self._box()) is not None and not box.uniform:
            self.problem.image(state.x).clamp_(box.lower, box.upper)

    def run(
        self, state: State, draws: np.ndarray, observers: Sequence[Callable[[], None]] = ()
    ) -> None:
        if self._ready_for is not self.sizes.memory:
            self._update_tables()
        fits, always = len(self.problem.data), tuple(self.schedule.always)
        self._begin(state)
        for step, drawn in enumerate(draws.tolist(), 1):
            self._confine(state)
            data = [index for index in drawn if index < fits]
            others = [index - fits for index in (*drawn, *always) if index >= fits]
            for count, index in enumerate(data):
                self._data_step(state, index, adding=count > 0)
            # Blocks that are drawn together have the same chance.
            self._finish(
                state, others, 1 / self.chances[data[0]] if data else 0.0, step < len(draws)
            )
        state.steps += len(draws)

    def _begin(self, state: State) -> None:
        self._kernels.primal(state.x, state.z_ahead, self._table)

    def _image(self, state: State) -> Tensor:
        return state.x.view(self._items, *self.problem.image_shape)

    def _change(self, state: State) -> Tensor:
        # z_ahead is needed only between runs, so meanwhile it holds each step's change of z.
        return state.z_ahead.view(self._items, *self.problem.image_shape)

    def _data_step(self, state: State, index: int, adding: bool) -> None:
        A, buffer, y = self.problem.image_operators[index], self._buffers[index], state.y[index]
        A.forward_into(self._image(state), buffer)
        if (squares := self._squares[index]) is not None:
            self._kernels.fit(buffer, y, *squares, *self._metrics[index])
        else:
            state.y[index], change = self.proposal(index, y, buffer.view_as(y))
            buffer = change.contiguous().view_as(buffer)
        if adding:
            self._change(state).add_(A.transpose(buffer))
        else:
            A.transpose_into(buffer, self._change(state))

    def _finish(self, state: State, regularizers: list[int], reach: float, more: bool) -> None:
        if not regularizers:
            self._kernels.drift(state.x, state.z, state.z_ahead, self._table, reach, more)
            return
        state.x, state.y[-1] = self._kernels.tv(
            state.x, state.y[-1], state.z, state.z_ahead, self._table, reach, self._isotropic, more
        )
