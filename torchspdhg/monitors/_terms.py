"""A problem's terms as the gaps see them."""

import copy
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_max, item_sum, spread
from torchspdhg.functionals import Functional, OnImage
from torchspdhg.functionals.interface import Step, summed
from torchspdhg.monitors._groups import grouped
from torchspdhg.solver import Block, RunView

ROUNDINGS = 4  # of its own size, the most that computing and adding up a term loses


class Terms:
    """The blocks, `g` and the duals of a solver, with `g` unfolded if it can be.

    It must not keep the solver, which keeps its monitors: that cycle would hold on to every image.
    """

    def __init__(self, solver: RunView) -> None:
        self.problem = problem = solver.problem
        self.blocks, self.data, self.g = list(problem.blocks), problem.data, solver.g
        self.batch_ndim, self.eps = len(problem.batch_shape), torch.finfo(problem.like.dtype).eps
        if (parts := self.g.unfolded(problem.shape)) is not None:
            self.blocks.append(Block(parts.f, parts.K))
            self.g = parts.rest
        self.regularizers = self.blocks[len(self.data) :]
        #: `g` as a function of the image, without the free field of TGV.
        self.on_image = self.g.inner if isinstance(self.g, OnImage) else self.g
        self.groups = grouped(self.data, self.batch_ndim)

    def duals(self, solver: RunView) -> list[Tensor]:
        """The current dual of each block."""
        duals, inner = list(solver.y), solver.g.dual
        if len(duals) < len(self.blocks):
            duals.append(
                self.problem.zeros(self.blocks[-1].A.range_shape) if inner is None else inner
            )
        return duals

    def adjoint(self, duals: Sequence[Tensor], out: Tensor | None = None) -> Tensor:
        """A fresh `Σ Aᵢᵀyᵢ` over as many blocks as there are duals."""
        total = self.problem.zeros(self.problem.shape) if out is None else out.zero_()
        for group in self.groups:
            total += group.A.T(group.join(duals))
        for block, y in zip(self.blocks[len(self.data) :], duals[len(self.data) :], strict=False):
            total += block.A.T(y)
        return total

    def projections(self, x: Tensor) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its `Ax`."""
        for group in self.groups:
            yield from zip(self.data[group.members], group.split(group.A(x)), strict=True)
        for block in self.blocks[len(self.data) :]:
            yield block, block.A(x)

    def running_adjoint(self, solver: RunView) -> Tensor:
        """The solver's own `Σ Aᵢᵀyᵢ`, which costs no projection but has drifted by rounding."""
        z = solver.z
        return z if self.g is solver.g else z + self.blocks[-1].A.T(self.duals(solver)[-1])

    def relaxed(self, x: Tensor, size: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The objective with each `Ax` moved into its constraints, and the summed `size` of the moves."""
        value = self.g.value(x, self.batch_ndim)
        moved = torch.zeros_like(value)
        for block, projection in self.projections(x):
            nearest = block.f.nearest(projection)
            value = value + block.f.value(nearest, self.batch_ndim)
            moved = moved + self.sum(size(projection - nearest))
        return value, moved

    def sum(self, values: Tensor) -> Tensor:
        """The sum over each batch item."""
        return item_sum(values, self.batch_ndim)

    def max(self, values: Tensor) -> Tensor:
        """The largest entry of each batch item."""
        return item_max(values, self.batch_ndim)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product for each batch item."""
        bands = zip(left.chunk(8, -1), right.chunk(8, -1), strict=True)  # keeps the products small
        return torch.stack([self.sum(a * b) for a, b in bands]).sum(0)

    def conjugates(self, duals: Sequence[Tensor]) -> Tensor:
        """`Σ fᵢ*(yᵢ)`."""
        values = [
            block.f.conjugate(y, self.batch_ndim)
            for block, y in zip(self.blocks, duals, strict=True)
        ]
        return torch.stack(values).sum(0)

    def ceiling(self, f: Functional, terms: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        """The sum of some terms of `f`, rounded up so that it holds however much they cancel."""

        def rounded_up(band: Tensor) -> Tensor:
            found = terms(band)
            return found.add(found.abs(), alpha=ROUNDINGS * self.eps)

        return summed(f, rounded_up, v, self.batch_ndim)

    def conjugate_ceiling(self, f: Functional, y: Tensor) -> Tensor:
        """`f*(y)`, rounded up."""
        return self.ceiling(f, f.conjugate_terms, y)

    def primal_response(self, slope: Tensor, radius: Tensor) -> Tensor:
        """The largest `⟨slope, x⟩ − g(x)` with no entry of `x` beyond `radius`."""
        step = self._endless_step(slope, radius)
        best = self.g.nearest(self._within(copy.copy(self.g).prox(step * slope, step), radius))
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
