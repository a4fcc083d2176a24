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

from torchspdhg.arrays.tensors import as_array, item_max, quotient, spread
from torchspdhg.functionals.interface import Functional, bands
from torchspdhg.monitors._terms import Terms
from torchspdhg.solver import natural_balance, plain_tgv, plain_tv

_ANCHORED_VIEWS, _EVEN = 150, 0.2  # the least coverage that will do, over the most


class Repair:
    """Knows which repairs a problem allows; `possible` is false if there is none."""

    def __init__(self, terms: Terms) -> None:
        self.terms, problem = terms, terms.problem
        self.lifts = self.spreads = self.possible = False
        self.has_field = problem.shape != problem.image_shape
        if self.has_field and not plain_tgv(terms.regularizers):
            return
        domain = terms.on_image.dual_domain()
        if domain is None or domain.coupled or not all(b.f.dual_domain() for b in terms.blocks):
            return
        low, high = (torch.as_tensor(end).to(problem.like) for end in (domain.lower, domain.upper))
        self.possible = bool(((low < 0) & (high > 0)).all())
        if self.possible:
            return
        sizes = [
            terms.max(
                getattr(b.f, "data", problem.like.new_ones(()))
                .abs()
                .expand(*problem.batch_shape, *b.A.range_shape)
            )
            for b in terms.data
        ]
        largest = torch.stack(sizes).amax(0)
        self._height = 100 * natural_balance(problem) * torch.where(largest > 0, largest, 1)
        rows = sum(block.A.range_shape[0] for block in terms.data)
        projected = all(block.A.spectrum() for block in terms.data)
        # A share of a scan's views covers the grid as evenly as all of them, if it covers it at all.
        for stride in dict.fromkeys((max(1, projected * rows // _ANCHORED_VIEWS), 1)):
            self._stride, self.coverage = stride, problem.zeros(problem.shape)
            for number in range(0, len(terms.data), self._stride):
                self.coverage += terms.data[number].A.T(self.anchor(number))
            covered = problem.image(self.coverage)
            if bool((terms.max(-covered) < -_EVEN * terms.max(covered)).all()):
                break
        inside = (low < -covered) & (-covered < high)
        if len(terms.blocks) == len(terms.data) and all(
            block.A.non_negative for block in terms.data
        ):
            # No term touches these entries.
            inside |= (self.coverage == 0) & (low <= 0) & (high >= 0)
        self.lifts = bool(inside.all())
        norm = plain_tv(terms.regularizers)
        has_tv = norm is not None and norm.ndim == len(problem.shape)
        self.spreads = has_tv and not self.lifts and bool(((low <= 0) & (high >= 0)).all())
        self.possible = self.lifts or self.spreads

    def anchor(self, number: int) -> Tensor:
        """A dual well inside a data block's domain, and not negative. `coverage` is `Aᵀ` of these."""
        block = self.terms.data[number]
        shape = (*self._height.shape, *block.A.range_shape)
        height = self._height.reshape(self._height.shape + (1,) * len(block.A.range_shape))
        return (block.f.nearest_dual(height * (number % self._stride == 0)) / 2).expand(shape)

    def lower_bound(self, duals: Sequence[Tensor], z: Tensor, x: Tensor) -> Tensor:
        """A bound from the duals and their `z = Aᵀy`, which is overwritten. `x` scales its rounding."""
        if self.has_field:
            duals = self._without_field(list(duals), z)
        if self.spreads:
            return self._by_spreading(list(duals), z)
        terms = self.terms
        share = spread(self._share_needed(z), z)
        z.mul_(share - 1)
        if self.lifts:
            z.addcmul_(share, self.coverage, value=-1)
        share = share.reshape(terms.problem.batch_shape)
        value = self._checked_conjugate(z, x)
        for number, (block, y) in enumerate(zip(terms.blocks, duals, strict=True)):
            if number >= len(terms.data) and not block.f.conjugate_convexity and plain_tv([block]):
                # Shrinking keeps a TV dual in its ball, so its copy is not needed.
                value = value + terms.conjugate_ceiling(block.f, y)
                continue
            target = (
                self.anchor(number) if self.lifts and number < len(terms.data) else y.new_zeros(())
            )
            value = value + terms.conjugate_ceiling(
                block.f, torch.lerp(y, target, spread(share, y))
            )
        return -value

    def _without_field(self, duals: list[Tensor], z: Tensor) -> list[Tensor]:
        """TGV's first dual takes up the field's part of `z`; then all shrink, with `z`, until it fits."""
        terms, first = self.terms, self.terms.regularizers[0]
        field = z.narrow(terms.batch_ndim, 1, len(terms.problem.image_shape))
        duals[-2] = duals[-2] + field
        z += first.A.T(field)
        field.zero_()
        scale = self._fitting_scale(duals)
        z *= spread(scale, z)
        return [spread(scale, y) * y for y in duals]

    def _fitting_scale(self, duals: Sequence[Tensor]) -> Tensor:
        """The largest factor, up to 1, that brings every dual into its domain."""
        fits = [
            fitting_scale(b.f, y, self.terms.batch_ndim)
            for b, y in zip(self.terms.blocks, duals, strict=True)
        ]
        return torch.stack(fits).amin(0)

    def cost(self, duals: Sequence[Tensor], z: Tensor, x: Tensor) -> Tensor:
        """About how much of the bound it takes to lift `z` until it is feasible."""
        if self.has_field:
            return -self.terms.conjugates(duals) - self.lower_bound(duals, z.clone(), x)
        return self._share_needed(z) * self.terms.dot(self.coverage, x)

    def _share_needed(self, z: Tensor) -> Tensor:
        """How far towards the anchor, or towards zero, the duals must move to be feasible."""
        terms, shares = self.terms, []
        for band, coverage in bands(
            terms.g, terms.batch_ndim, z, self.coverage if self.lifts else z
        ):
            room = terms.g.nearest_dual(-band)
            excess = room + band
            room.sub_(excess).add_(coverage if self.lifts else 0)
            shares.append(terms.max(excess.div_(room).neg_().nan_to_num_(0, 0, 0)))
        share = torch.stack(shares).amax(0)
        return (share * (1 + 64 * torch.finfo(z.dtype).eps)).clamp(0, 1)

    def _checked_conjugate(self, slope: Tensor, x: Tensor) -> Tensor:
        """`g*` at `slope`, forgiving only rounding, and charging for that."""
        terms, values, sizes, misses = self.terms, [], [], []
        for band, image in bands(terms.g, terms.batch_ndim, slope, x):
            nearest = terms.g.nearest_dual(band)
            values.append(terms.conjugate_ceiling(terms.g, nearest))
            sizes.append(terms.max(band.abs()))
            misses.append(terms.max(miss := (band - nearest).abs_()))
            values.append(2 * terms.sum(miss.mul_(image).abs_()))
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
        potential = solve_poisson(
            violation - spread(lift, z) * self.coverage, len(terms.problem.shape)
        )
        duals[-1] = duals[-1] + terms.blocks[-1].A(potential).to(z)
        duals[:-1] = [
            y + spread(lift, y) * self.anchor(number) for number, y in enumerate(duals[:-1])
        ]
        scale = self._fitting_scale(duals) * (total != 0)
        value = terms.conjugate_ceiling(terms.g, spread(scale, z) * nearest)
        for block, y in zip(terms.blocks, duals, strict=True):
            value = value + terms.conjugate_ceiling(block.f, spread(scale, y) * y)
        return -value


def fitting_scale(f: Functional, y: Tensor, batch_ndim: int) -> Tensor:
    """The largest factor, up to 1, that brings `y` into a dual domain which holds zero."""
    least = -item_max(-(f.nearest_dual(y) / y).nan_to_num(1, 1, 1), batch_ndim)
    return least.clamp(0, 1) * (1 - 8 * torch.finfo(y.dtype).eps)


def solve_poisson(source: Tensor, ndim: int) -> Tensor:
    """The `u` with `∇ᵀ∇u = source`, in float64 on the host. Cosines diagonalise `∇ᵀ∇`."""
    axes = tuple(range(-ndim, 0))
    waves = np.ix_(*(np.arange(size) / size for size in source.shape[-ndim:]))
    eigenvalues = np.asarray(sum(4 * np.sin(math.pi / 2 * wave) ** 2 for wave in waves))
    eigenvalues[(0,) * ndim] = math.inf
    spectrum = scipy.fft.dctn(as_array(source).astype(np.float64), axes=axes, overwrite_x=True)
    spectrum /= eigenvalues
    return torch.from_numpy(scipy.fft.idctn(spectrum, axes=axes, overwrite_x=True))
