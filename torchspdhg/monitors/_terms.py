"""A problem's terms as the gaps see them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspdhg._tensors import item_max, item_sum, spread
from torchspdhg.functionals import Functional, TVProx
from torchspdhg.functionals._base import Step
from torchspdhg.solver import SPDHG, Block


class Terms:
    """The blocks, `g` and the duals of a solver, with TV taken out of `g` if it is there.

    It must not keep the solver, which keeps its monitors: that cycle would hold on to every image.
    """

    def __init__(self, solver: SPDHG) -> None:
        self.problem = problem = solver.problem
        self.blocks, self.g, self.batch_ndim = (
            list(problem.blocks),
            solver._g,
            len(problem.batch_shape),
        )
        self.data = self.blocks[: problem._data_blocks]
        if isinstance(self.g, TVProx):
            self.blocks.append(Block(self.g.norm, self.g.gradient(solver.x)))
            self.g = self.g.constraint

    def duals(self, solver: SPDHG) -> list[Tensor]:
        """The current dual of each block."""
        duals, g = list(solver.y), solver._g
        if isinstance(g, TVProx):
            duals.append(
                solver.x.new_zeros(self.blocks[-1].A(solver.x).shape) if g.dual is None else g.dual
            )
        return duals

    def adjoint(self, duals: Sequence[Tensor], out: Tensor | None = None) -> Tensor:
        """A fresh `Σ Aᵢᵀyᵢ` over as many blocks as there are duals."""
        total = self.problem._zeros(self.problem.shape) if out is None else out.zero_()
        for block, dual in zip(self.blocks, duals, strict=False):
            total += block.A.T(dual)
        return total

    def sum(self, values: Tensor) -> Tensor:
        """The sum over each batch item."""
        return item_sum(values, self.batch_ndim)

    def max(self, values: Tensor) -> Tensor:
        """The largest entry of each batch item."""
        return item_max(values, self.batch_ndim)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product for each batch item."""
        bands = zip(left.chunk(4, -1), right.chunk(4, -1), strict=True)  # keeps the products small
        return torch.stack([self.sum(a * b) for a, b in bands]).sum(0)

    def conjugates(self, duals: Sequence[Tensor]) -> Tensor:
        """`Σ fᵢ*(yᵢ)`."""
        values = [
            block.f.conjugate(y, self.batch_ndim)
            for block, y in zip(self.blocks, duals, strict=True)
        ]
        return torch.stack(values).sum(0)

    def primal_response(self, slope: Tensor, radius: Tensor) -> Tensor:
        """The largest `⟨slope, x⟩ − g(x)` with no entry of `x` beyond `radius`."""
        step = self._endless_step(slope, radius)
        best = self.g.nearest(self._within(self.g.prox(step * slope, step), radius))
        return self.dot(slope, best) - self.g.value(best, self.batch_ndim)

    def dual_response(self, f: Functional, slope: Tensor, radius: Tensor) -> Tensor:
        """The largest `⟨slope, y⟩ − f*(y)` with no entry of `y` beyond `radius`."""
        step = self._endless_step(slope, radius)
        best = self._within(f.prox_conjugate(step * slope, step), radius)
        return self.dot(slope, best) - f.conjugate(best, self.batch_ndim)

    def _endless_step(self, slope: Tensor, radius: Tensor) -> Step:
        """A proximal step so long that it finds the unconstrained maximiser, or the way to it."""
        ratio = (radius / self.max(slope.abs())).nan_to_num(1.0, 1.0)
        return spread(
            torch.where(ratio > 0, ratio, 1) * torch.finfo(slope.dtype).eps ** -0.75, slope
        )

    def _within(self, values: Tensor, radius: Tensor) -> Tensor:
        return values.clamp(-spread(radius, values), spread(radius, values))
