"""The over-relaxed dual step of TV and a box on slices, for the start that brings duals."""

import torch
from torch import Tensor


class RelaxedDuals:
    """The duals of `λ·TV` and of a box, for slices of `(items, H, W)`: the `field` and the `slack`.

    `table` has a row for each item: `λ`, the steps `σ` of TV's dual and `μ` of the box's, and the box's ends.
    """

    def __init__(self, field: Tensor, table: Tensor, backend: str) -> None:
        self.field, self.slack = field, field.new_zeros(len(field), *field.shape[2:])
        self._table, self._compiled = table, backend == "numba"
        self._down = torch.empty_like(self.slack) if self._compiled else self.slack

    def step(self, x: Tensor, z: Tensor, relaxation: float, out: Tensor) -> None:
        """With `p' = Π(p + σ∇x)` and `s' = v − μ·clamp(v/μ)` for `v = s + μx`, set
        `out = z + ∇ᵀ(2p' − p) + 2s' − s`. Then move `p` and `s` by `relaxation` times their change.
        """
        if self._compiled:
            from torchspdhg.kernels.cpu.relaxed import dual_step

            table = torch.nn.functional.pad(self._table, (0, 1), value=relaxation)
            dual_step(x, self.field, self.slack, z, out, self._down, table)
            out[:, 1:] += self._down[:, :-1]
            return
        weight, sigma, mu, lower, upper = self._table.T[..., None, None]
        new = self.field.clone()
        new[:, 0, :-1].addcmul_(x.diff(dim=1), sigma)
        new[:, 1, :, :-1].addcmul_(x.diff(dim=2), sigma)
        length = torch.hypot(new[:, 0], new[:, 1]).clamp_(min=torch.finfo(x.dtype).tiny)
        new *= (weight / length).clamp_(max=1).unsqueeze(1)
        moved = torch.addcmul(self.slack, x, mu)
        moved -= moved.clamp(lower * mu, upper * mu)
        ahead = torch.lerp(self.field, new, 2.0)
        torch.sub(z, ahead.sum(1), out=out).add_(torch.lerp(self.slack, moved, 2.0))
        out[:, 1:] += ahead[:, 0, :-1]
        out[:, :, 1:] += ahead[:, 1, :, :-1]
        self.field.lerp_(new, relaxation)
        self.slack.lerp_(moved, relaxation)
