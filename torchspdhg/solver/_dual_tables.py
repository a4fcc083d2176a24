"""What the least-squares kernel needs of the steps, for all blocks in a few calls."""

import math
from collections import defaultdict

import torch
from torch import Tensor

from torchspdhg.solver._ramp import inner_inverse
from torchspdhg.solver._step_sizes import StepSizes

#: A block's step for each batch item, its filter's modes, and their coupling.
Metric = tuple[Tensor, Tensor, Tensor]


class DualTables:
    """For the blocks whose `weights` are given. Those of like shape and rank are served together."""

    def __init__(self, sizes: StepSizes, weights: dict[int, Tensor]) -> None:
        alike, problem = defaultdict(list), sizes.problem
        for number, own in weights.items():
            ramp = sizes.ramps[number]
            alike[own.shape, 0 if ramp is None else len(ramp.gains)].append(number)
        self._groups: list[_Even | _Weighted] = []
        for (shape, _), numbers in alike.items():
            # Temporaries of an image's size fit in the room that is kept for the proof.
            most = max(1, math.prod((*problem.batch_shape, *problem.shape)) // shape.numel())
            for first in range(0, len(numbers), most):
                chosen = {number: weights[number] for number in numbers[first : first + most]}
                self._groups.append((_Weighted if shape else _Even)(sizes, chosen))

    def updated(self) -> dict[int, Metric]:
        """For the present balance."""
        return {n: metric for group in self._groups for n, metric in group.updated().items()}


class _Weighted:
    """Blocks with a weight for each ray, whose coupling is a matrix for each detector line."""

    def __init__(self, sizes: StepSizes, weights: dict[int, Tensor]) -> None:
        self._sizes, self._weights = sizes, weights
        batch, first = sizes.problem.batch_shape, next(iter(weights.values()))
        self._per_item = (*batch, *[1] * (first.ndim - len(batch)))
        self._unit = torch.stack([sizes.unbalanced(n).expand(self._per_item) for n in weights])
        self._basis = self._gains = first.new_zeros(0, 0)
        if ramps := [ramp for n in weights if (ramp := sizes.ramps[n]) is not None]:
            self._basis, gains = ramps[0].basis, torch.stack([ramp.gains for ramp in ramps])
            self._gains = gains.view(len(ramps), *[1] * (first.ndim - 1), -1)

    def updated(self) -> dict[int, Metric]:
        sigmas = self._unit * self._sizes.memory["balance"].reshape(self._per_item)
        couplings = sigmas.new_empty(len(sigmas), 0, 0)
        if len(self._basis):
            weights = torch.stack(list(self._weights.values()))
            couplings = inner_inverse(self._basis, self._gains, weights, sigmas).contiguous()
        return {
            number: (sigma, self._basis, coupling)
            for number, sigma, coupling in zip(self._weights, sigmas, couplings, strict=True)
        }


class _Even:
    """Blocks with one weight, whose coupling is diagonal. Each has views of tensors that change in place."""

    def __init__(self, sizes: StepSizes, weights: dict[int, Tensor]) -> None:
        like, ramps = sizes.problem.like, [sizes.ramps[number] for number in weights]
        self._sizes, items = sizes, sizes.memory["balance"].numel()
        gains = torch.stack([like if ramp is None else ramp.gains for ramp in ramps])
        self._inner, rank = (gains / (1 - gains)).unsqueeze(1), gains.shape[1]
        self._weights = torch.stack(list(weights.values())).reshape(-1, 1, 1)
        self._unit = torch.stack(
            [sizes.unbalanced(n).reshape(-1, 1).expand(items, 1) for n in weights]
        )
        self._sigmas = torch.empty_like(self._unit)
        self._couplings = like.new_zeros(len(weights), items, rank, rank)
        bases = [like.new_zeros(0, 0) if ramp is None else ramp.basis for ramp in ramps]
        metrics = zip(self._sigmas.unbind(), bases, self._couplings.unbind(), strict=True)
        self._metrics = dict(zip(weights, metrics, strict=True))

    def updated(self) -> dict[int, Metric]:
        torch.mul(self._unit, self._sizes.memory["balance"].reshape(-1, 1), out=self._sigmas)
        inner = torch.addcdiv(self._inner, self._weights, self._weights + self._sigmas)
        torch.reciprocal(inner, out=self._couplings.diagonal(0, -2, -1))
        return self._metrics
