"""What the least-squares kernel needs of the steps, for all blocks in a few calls."""

from collections import defaultdict

import torch
from torch import Tensor

from torchspdhg.solver._step_sizes import StepSizes

#: A block's step for each batch item, its filter's modes, and their coupling.
Metric = tuple[Tensor, Tensor, Tensor]


class DualTables:
    """For the blocks whose `weights` are given. Those with one weight are served together, by rank."""

    def __init__(self, sizes: StepSizes, weights: dict[int, Tensor]) -> None:
        self._sizes, self._none = sizes, sizes.problem.like.new_zeros(0, 0)
        self._weighted = {number: own for number, own in weights.items() if own.ndim}
        ranks = defaultdict(list)
        for number in weights.keys() - self._weighted.keys():
            ramp = sizes.ramps[number]
            ranks[0 if ramp is None else len(ramp.gains)].append(number)
        self._groups = [_Alike(sizes, {n: weights[n] for n in own}) for own in ranks.values()]

    def updated(self) -> dict[int, Metric]:
        """For the present balance."""
        metrics = {n: metric for group in self._groups for n, metric in group.updated().items()}
        for number, weights in self._weighted.items():
            sigma, basis, coupling = self._sizes.sigma(number), self._none, self._none
            if (ramp := self._sizes.ramps[number]) is not None:
                basis = ramp.basis
                coupling = ramp.coupling(sigma).expand(*weights.shape[:-1], -1, -1)
            metrics[number] = sigma.contiguous(), basis, coupling.contiguous()
        return metrics


class _Alike:
    """`Ramp.coupling` for several blocks at once. Each has views of tensors that change in place."""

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
