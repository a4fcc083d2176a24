"""Lower bounds on the optimum, from duals that are not quite feasible.

Weak duality needs `−Aᵀy` in the domain of `g*`, and iterates almost never have it. Each repair moves
`y` until it holds, and a bound counts only once that has been checked.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, spread
from torchspdhg.functionals._base import quotient
from torchspdhg.monitors._terms import Terms
from torchspdhg.solver import Block
from torchspdhg.solver._fused import plain_tv
from torchspdhg.solver._metrics import natural_balance


class Repair:
    """Knows which repairs a problem allows; `possible` is false if there is none."""

    def __init__(self, terms: Terms) -> None:
        self.terms, problem = terms, terms.problem
        far = torch.full_like(
            problem._zeros((1,) * len(problem.shape)), torch.finfo(problem._like.dtype).max
        )
        low, high = (
            terms.g.nearest_dual(-far.expand(*problem.batch_shape, *problem.shape)),
            terms.g.nearest_dual(far.expand(*problem.batch_shape, *problem.shape)),
        )
        self.lifts = self.spreads = False
        self.possible = bool(((low < 0) & (high > 0)).all())
        if self.possible:
            return
        sizes = [
            terms.max(
                getattr(b.f, "data", far.new_ones(()))
                .abs()
                .expand(*problem.batch_shape, *b.A.range_shape)
            )
            for b in terms.data
        ]
        largest = torch.stack(sizes).amax(0)
        self._height = 100 * natural_balance(problem) * torch.where(largest > 0, largest, 1)
        self.coverage = terms.adjoint([self.anchor(block) for block in terms.data])
        inside = (low < -self.coverage) & (-self.coverage < high)
        if len(terms.blocks) == len(terms.data) and all(
            block.A.non_negative for block in terms.data
        ):
            inside |= (
                (self.coverage == 0) & (low <= 0) & (high >= 0)
            )  # no term touches these entries
        self.lifts = bool(inside.all())
        has_tv = plain_tv(terms.blocks[len(terms.data) :]) is not None
        self.spreads = has_tv and not self.lifts and bool(((low <= 0) & (high >= 0)).all())
        self.possible = self.lifts or self.spreads

    def anchor(self, block: Block) -> Tensor:
        """A positive dual well inside the block's domain. `coverage` is `Aᵀ` of these."""
        shape = (*self._height.shape, *block.A.range_shape)
        height = self._height.reshape(self._height.shape + (1,) * len(block.A.range_shape))
        return (block.f.nearest_dual(height) / 2).expand(shape)

    def lower_bound(self, duals: Sequence[Tensor], z: Tensor) -> Tensor:
        """A bound from the duals and their `z = Aᵀy`, which is overwritten."""
        if self.spreads:
            return self._by_spreading(list(duals), z)
        terms = self.terms
        share = spread(self._share_needed(z), z)
        z.mul_(share - 1)
        if self.lifts:
            z.addcmul_(share, self.coverage, value=-1)
        share = share.reshape(terms.problem.batch_shape)
        value = self._checked_conjugate(z)
        for number, (block, y) in enumerate(zip(terms.blocks, duals, strict=True)):
            if number >= len(terms.data) and not block.f.conjugate_convexity and plain_tv([block]):
                # Shrinking keeps a TV dual in its ball, so its copy is not needed.
                value = value + block.f.conjugate(y, terms.batch_ndim)
                continue
            target = (
                self.anchor(block) if self.lifts and number < len(terms.data) else y.new_zeros(())
            )
            value = value + block.f.conjugate(
                torch.lerp(y, target, spread(share, y)), terms.batch_ndim
            )
        return -value

    def cost(self, z: Tensor, x: Tensor) -> Tensor:
        """About how much of the bound it takes to lift `z` until it is feasible."""
        return self._share_needed(z) * self.terms.dot(self.coverage, x)

    def _share_needed(self, z: Tensor) -> Tensor:
        """How far towards the anchor, or towards zero, the duals must move to be feasible."""
        terms, shares = self.terms, []
        for band, coverage in terms.g._bands(
            terms.batch_ndim, z, self.coverage if self.lifts else z
        ):
            room = terms.g.nearest_dual(-band)
            excess = room + band
            room.sub_(excess).add_(coverage if self.lifts else 0)
            shares.append(terms.max(excess.div_(room).neg_().nan_to_num_(0, 0, 0)))
        share = torch.stack(shares).amax(0)
        return (share * (1 + 64 * torch.finfo(z.dtype).eps)).clamp(0, 1)

    def _checked_conjugate(self, slope: Tensor) -> Tensor:
        """`g*` at `slope`, forgiving only rounding."""
        terms, values, sizes, misses = self.terms, [], [], []
        for (band,) in terms.g._bands(terms.batch_ndim, slope):
            nearest = terms.g.nearest_dual(band)
            values.append(terms.g.conjugate(nearest, terms.batch_ndim))
            sizes.append(terms.max(band.abs()))
            misses.append(terms.max((band - nearest).abs_()))
        rounding = 64 * torch.finfo(slope.dtype).eps * torch.stack(sizes).amax(0)
        return torch.where(
            torch.stack(misses).amax(0) <= rounding, torch.stack(values).sum(0), math.inf
        )

    def _by_spreading(self, duals: list[Tensor], z: Tensor) -> Tensor:
        """The data take up the violation's mean and the TV dual the rest; then all shrink to fit."""
        terms = self.terms
        nearest = terms.g.nearest_dual(-z)
        violation = -z - nearest
        total = terms.sum(self.coverage)
        lift = quotient(terms.sum(violation), total)
        potential = _solve_poisson(
            violation - spread(lift, z) * self.coverage, len(terms.problem.shape)
        )
        duals[-1] = duals[-1] + terms.blocks[-1].A(potential).to(z)
        duals[:-1] = [
            y + spread(lift, y) * self.anchor(b) for b, y in zip(terms.data, duals, strict=False)
        ]
        fits = [
            -terms.max(-(b.f.nearest_dual(y) / y).nan_to_num(1, 1, 1))
            for b, y in zip(terms.blocks, duals, strict=True)
        ]
        scale = (torch.stack(fits).amin(0) * (total != 0)).clamp(0, 1) * (
            1 - 8 * torch.finfo(z.dtype).eps
        )
        value = terms.g.conjugate(spread(scale, z) * nearest, terms.batch_ndim)
        return -value - terms.conjugates([spread(scale, y) * y for y in duals])


def _solve_poisson(source: Tensor, ndim: int) -> Tensor:
    """The `u` with `∇ᵀ∇u = source`, in float64 on the host. Cosines diagonalise `∇ᵀ∇`."""
    axes = tuple(range(-ndim, 0))
    waves = np.ix_(*(np.arange(size) / size for size in source.shape[-ndim:]))
    eigenvalues = np.asarray(sum(4 * np.sin(math.pi / 2 * wave) ** 2 for wave in waves))
    eigenvalues[(0,) * ndim] = math.inf
    spectrum = scipy.fft.dctn(as_array(source).astype(np.float64), axes=axes, overwrite_x=True)
    return torch.from_numpy(scipy.fft.idctn(spectrum / eigenvalues, axes=axes, overwrite_x=True))
