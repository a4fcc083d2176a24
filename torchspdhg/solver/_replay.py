"""Gradients of a finished run, by taking its epochs again from the last to the first.

The run itself keeps nothing. Going back holds one epoch's graph, and a snapshot for each halving of the epochs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.precision import full_precision
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._result import Result
from torchspdhg.solver._spdhg import SPDHG

Named = dict[str, Tensor]


@dataclass(frozen=True)
class Replay:
    """`build(values)` makes the run anew with these values of its `inputs`.

    `length(solver)` gives its epochs, and `parameters` are those of a denoiser that it calls.
    """

    inputs: Mapping[str, Tensor]
    build: Callable[[Named], SPDHG]
    length: Callable[[SPDHG], int]
    parameters: Sequence[Tensor] = ()

    def attach(self, result: Result, problem: Problem) -> None:
        """Give the run's image and objective their graphs. `problem` is made of the inputs themselves."""
        assert result.iterates is not None
        x = _Replayed.apply(result.iterates.x, self, *self.inputs.values(), *self.parameters)
        objective = problem.objective(x)
        result.image = problem.image(x)
        result.objective = result.objective + (objective - objective.detach()).nan_to_num(0)


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, replay: Replay, *leaves: Tensor) -> Tensor:
        ctx.replay = replay
        ctx.save_for_backward(*leaves)
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    @full_precision()
    def backward(ctx: Any, gradient: Tensor) -> Any:
        values = dict(zip(ctx.replay.inputs, ctx.saved_tensors, strict=False))
        return None, None, *_Reversal(ctx.replay, values).gradients(gradient)


class _Reversal:
    """One solver goes forward on the compiled kernels, and another takes single epochs under autograd."""

    def __init__(self, replay: Replay, values: Named) -> None:
        self._fast = replay.build({name: value.detach() for name, value in values.items()})
        self._first = self._snapshot()
        self._epochs = replay.length(self._fast)
        followed = {name: value.detach().requires_grad_() for name, value in values.items()}
        with torch.enable_grad():
            self._slow = replay.build(followed)
        self._leaves = [*followed.values(), *replay.parameters]
        self._sums = [torch.zeros_like(leaf) for leaf in self._leaves]

    def _snapshot(self) -> Named:
        return {name: value.clone() for name, value in self._fast.variables().items()}

    def gradients(self, of_x: Tensor) -> list[Tensor]:
        initial, self._carried = self._slow.variables(), {"x": of_x}
        self._through(self._first, 0, self._epochs)
        self._pull_back(initial, {})
        return self._sums

    def _through(self, snapshot: Named, first: int, last: int) -> None:
        while last > first + 1:
            middle = (first + last) // 2
            self._fast.resume_from(snapshot, first)
            for _ in range(first, middle):
                self._fast.advance()
            self._through(self._snapshot(), middle, last)
            last = middle
        if last > first:
            before = {name: value.detach().requires_grad_() for name, value in snapshot.items()}
            with torch.enable_grad():
                self._slow.resume_from(before, first)
                self._slow.advance()
            self._pull_back(self._slow.variables(), before)

    def _pull_back(self, after: Named, before: Named) -> None:
        names = [name for name in self._carried if after[name].requires_grad]
        if not names:
            return
        found = torch.autograd.grad(
            [after[name] for name in names],
            [*before.values(), *self._leaves],
            [self._carried[name] for name in names],
            retain_graph=True,  # every epoch shares the problem's part of it
            allow_unused=True,
        )
        self._carried = {
            name: own for name, own in zip(before, found, strict=False) if own is not None
        }
        for total, own in zip(self._sums, found[len(before) :], strict=True):
            total += 0 if own is None else own
