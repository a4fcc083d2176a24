"""Lower bounds on the optimum, from duals that are not quite feasible.

Weak duality needs `−Aᵀy` in the domain of `g*`, and iterates almost never have it. There are two ways
to get there. *Lifting* moves the duals a little way towards an anchor, which is strictly feasible; it
needs rays through every voxel and a bound on the image. *Spreading* hands the violation to the dual of
TV or TGV, and then shrinks all the duals until each is within its domain again.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_max, item_sum, quotient, spread
from torchspdhg.certificate._spreading import Spreading
from torchspdhg.certificate._terms import Terms
from torchspdhg.functionals.interface import Functional, bands
from torchspdhg.solver import natural_balance, plain_tgv, plain_tv
from torchspdhg.storage import Array, GridPart, RayPart

_ANCHORED_VIEWS, _EVEN = 150, 0.2  # the least coverage that will do, over the most


class Repair:
    """Knows which repairs a problem allows; `possible` is false if there is none.

    `coverage` is the image `Aᵀ` of the anchors, if the problem needs any repair.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, storage = terms, terms.storage
        self.lifts = self.spreads = self.possible = False
        domain = terms.constraint(terms.g).dual_domain()
        if domain is None or domain.coupled or not all(b.f.dual_domain() for b in terms.blocks):
            return
        if terms.has_field and not plain_tgv(terms.regularizers):
            return
        self.possible = storage.everywhere(
            (low < 0) & (high > 0) for low, high in map(self._domain, storage.grid())
        )
        if self.possible:  # `g*` is finite about zero, so shrinking the duals is enough
            return
        self._cover()
        self.lifts = storage.everywhere(map(self._lifted_inside, storage.grid()))
        norm = plain_tv(terms.regularizers)
        has_flux = terms.has_field or (norm is not None and norm.ndim == len(terms.problem.shape))
        self.spreads = (
            has_flux
            and not self.lifts
            and storage.everywhere(
                (low <= 0) & (high >= 0) for low, high in map(self._domain, storage.grid())
            )
        )
        self.possible = self.lifts or self.spreads

    def _domain(self, part: GridPart) -> tuple[Tensor, Tensor]:
        """The least and the greatest slope at which `g*` is finite."""
        domain, like = self.terms.constraint(part.g).dual_domain(), self.terms.problem.like
        assert domain is not None
        return torch.as_tensor(domain.lower).to(like), torch.as_tensor(domain.upper).to(like)

    def _cover(self) -> None:
        terms, storage = self.terms, self.terms.storage
        largest = storage.largest(map(terms.peak_datum, storage.rays()))
        self._height = 100 * natural_balance(terms.problem) * torch.where(largest > 0, largest, 1)
        views = sum(block.A.range_shape[0] for block in terms.data)
        projected = all(block.A.spectrum() for block in terms.data)
        self.coverage = storage.zeros(terms.problem.image_shape)
        # A share of a scan's views covers the grid as evenly as all of them, if it covers it at all.
        for self._stride in dict.fromkeys((max(1, projected * views // _ANCHORED_VIEWS), 1)):
            storage.backproject(self.anchor, self.coverage, range(0, len(terms.data), self._stride))
            shares = (part[self.coverage] for part in storage.grid())
            negated_least, most = storage.largest(
                torch.stack([terms.max(-share), terms.max(share)]) for share in shares
            )
            if bool((-negated_least > _EVEN * most).all()):
                break

    def _lifted_inside(self, part: GridPart) -> Tensor:
        """Where the anchors are strictly feasible, or no term touches the image."""
        (low, high), coverage, terms = self._domain(part), part[self.coverage], self.terms
        inside = (low < -coverage) & (-coverage < high)
        if not terms.regularizers and all(block.A.non_negative for block in terms.data):
            inside |= (coverage == 0) & (low <= 0) & (high >= 0)
        return inside

    def anchor(self, rays: RayPart) -> Tensor:
        """A dual well inside a data term's domain, and not negative."""
        height = self._height.reshape(
            self._height.shape + (1,) * (len(rays.shape) - self._height.ndim)
        )
        chosen = rays.number % self._stride == 0
        return (rays.f.nearest_dual(height * chosen) / 2).expand(rays.shape)

    def lower_bound(self, duals: Sequence[Array], z: Array, x: Array) -> Tensor:
        """A bound from the duals and their `z = Aᵀy`, which is overwritten. `x` scales its rounding."""
        if self.terms.has_field:
            duals = self._without_field(list(duals), z)
        return self._by_spreading(duals, z) if self.spreads else self._by_lifting(duals, z, x)

    def cost(self, duals: Sequence[Array], z: Array, x: Array) -> Tensor:
        """About how much of the bound it takes to make the duals feasible."""
        terms = self.terms
        if terms.has_field:
            return -terms.conjugates(duals) - self.lower_bound(duals, terms.storage.copy(z), x)
        return self._share_needed(z) * self.covered(x)

    def covered(self, x: Array) -> Tensor:
        """`⟨coverage, x⟩`: what the bound loses for each unit of the way to the anchors."""
        terms = self.terms
        return terms.storage.total(
            terms.dot(part[self.coverage], terms.image(part, x)) for part in terms.storage.grid()
        )

    def _without_field(self, duals: list[Array], z: Array) -> list[Array]:
        """TGV's field is free, so its part of `z` must vanish. The first-order dual takes that up."""
        terms, storage, K = self.terms, self.terms.storage, self.terms.regularizers[0].A
        change = storage.zeros(K.range_shape)
        for part in storage.grid():
            part.edit(change).copy_(part[z].narrow(terms.batch_ndim, 1, K.range_shape[0]))
        for part in storage.grid(change):
            part.edit(z).add_(part.transpose(K, change))
        for part in storage.grid():
            part.edit(change).add_(part[duals[-2]])
        return [*duals[:-2], change, duals[-1]]

    def _by_lifting(self, duals: Sequence[Array], z: Array, x: Array) -> Tensor:
        """Move the duals towards the anchors, or towards zero if `g*` is finite about it."""
        terms, storage = self.terms, self.terms.storage
        if terms.has_field:  # whose first dual may have left its ball
            scale = -storage.largest(
                terms.over_duals(duals, lambda f, y: -fitting_scale(f, y, terms.batch_ndim))
            )
            duals = terms.scaled(duals, scale)
            for part in storage.grid():
                part.edit(z).mul_(spread(scale, part[z]))
        share = self._share_needed(z)
        values, misses = [], []
        for part in storage.grid():
            # The part's `z` is not needed again, so it need not be stored.
            slope = terms.image(part, z)
            slope.mul_(spread(share, slope) - 1)
            if self.lifts:
                slope.addcmul_(spread(share, slope), part[self.coverage], value=-1)
            value, miss = self._checked_conjugate(
                terms.constraint(part.g), slope, terms.image(part, x)
            )
            values.append(value)
            misses.append(miss)
            for block, dual in terms.priors(duals):
                y = part[dual]
                # Shrinking keeps a TV dual in its ball, where its conjugate is zero: that spares a copy.
                if block.f.conjugate_convexity or not plain_tv([block]):
                    y = torch.lerp(y, y.new_zeros(()), spread(share, y))
                values.append(terms.conjugate_ceiling(block.f, y))
        for rays in storage.rays():
            y = rays[duals]
            target = self.anchor(rays) if self.lifts else y.new_zeros(())
            values.append(terms.conjugate_ceiling(rays.f, torch.lerp(y, target, spread(share, y))))
        miss, size = storage.largest(misses)
        return torch.where(miss <= 64 * terms.eps * size, -storage.total(values), -math.inf)

    def _share_needed(self, z: Array) -> Tensor:
        """How far towards the anchors, or towards zero, the duals must move to be feasible."""
        terms, shares = self.terms, []
        for part in terms.storage.grid():
            g, image = terms.constraint(part.g), terms.image(part, z)
            covered = part[self.coverage] if self.lifts else image
            for band, coverage in bands(g, terms.batch_ndim, image, covered):
                room = g.nearest_dual(-band)
                excess = room + band
                room.sub_(excess).add_(coverage if self.lifts else 0)
                shares.append(terms.max(excess.div_(room).neg_().nan_to_num_(0, 0, 0)))
        return (terms.storage.largest(shares) * (1 + 64 * terms.eps)).clamp(0, 1)

    def _checked_conjugate(self, g: Functional, slope: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """`g*` at the feasible point nearest to `slope`, with a charge for the way there.

        Also the longest such way and the largest slope, stacked. Only a way as short as rounding is forgiven.
        """
        terms, values, extremes = self.terms, [], []
        for band, image in bands(g, terms.batch_ndim, slope, x):
            nearest = g.nearest_dual(band)
            values.append(terms.conjugate_ceiling(g, nearest))
            miss = (band - nearest).abs_()
            extremes.append(torch.stack([terms.max(miss), terms.max(band.abs())]))
            values.append(2 * terms.sum(miss.mul_(image).abs_()))
        return torch.stack(values).sum(0), torch.stack(extremes).amax(0)

    def _by_spreading(self, duals: Sequence[Array], z: Array) -> Tensor:
        """The data take up the violation's mean, and the regulariser's duals the rest; then all
        shrink to fit.
        """
        terms, storage, ndim = self.terms, self.terms.storage, self.terms.batch_ndim

        def slopes(part: GridPart) -> tuple[Tensor, Tensor]:
            """The feasible slope nearest to `−z`, and what `z` lacks to have it."""
            slope = -terms.image(part, z)
            nearest = terms.constraint(part.g).nearest_dual(slope)
            return nearest, slope.sub_(nearest)

        layers = terms.sum(terms.problem.zeros((1,))).new_zeros(
            2, *terms.problem.batch_shape, terms.problem.image_shape[0]
        )
        for part in storage.grid():
            for sums, image in zip(layers, (slopes(part)[1], part[self.coverage]), strict=True):
                sums[..., part.slices] = item_sum(image, ndim + 1)
        lacking, covering = storage.total([layers])
        lift = quotient(lacking.sum(-1), covering.sum(-1))
        spreading = Spreading(lacking - lift.unsqueeze(-1) * covering, terms.problem.image_shape)

        def lifted(rays: RayPart) -> Tensor:
            return rays[duals] + spread(lift, rays[duals]) * self.anchor(rays)

        scales = [fitting_scale(rays.f, lifted(rays), ndim) for rays in storage.rays()]
        values = []
        for part in storage.grid():
            source = slopes(part)[1]
            source.addcmul_(spread(lift, source), part[self.coverage], value=-1)
            fields = [part[y].clone() for _, y in terms.priors(duals)]
            spreading.absorb(source, part.slices, fields)
            for block, field in zip(terms.regularizers, fields, strict=True):
                for (band,) in bands(block.f, ndim, field):
                    # This conjugate only falls as its argument shrinks, so the band's own scale bounds it.
                    scales.append(fitting_scale(block.f, band, ndim))
                    values.append(terms.conjugate_ceiling(block.f, band * spread(scales[-1], band)))
            del source, fields, field, band  # before the next part's are made
        scale = -storage.largest(-own for own in scales) * (covering.sum(-1) != 0)
        for part in storage.grid():
            nearest = slopes(part)[0]
            values.append(
                terms.conjugate_ceiling(
                    terms.constraint(part.g), nearest.mul_(spread(scale, nearest))
                )
            )
        for rays in storage.rays():
            y = lifted(rays)
            values.append(terms.conjugate_ceiling(rays.f, spread(scale, y) * y))
        return -storage.total(values)


def fitting_scale(f: Functional, y: Tensor, batch_ndim: int) -> Tensor:
    """The largest factor, up to 1, that brings `y` into a dual domain which holds zero."""
    least = -item_max(-(f.nearest_dual(y) / y).nan_to_num(1, 1, 1), batch_ndim)
    return least.clamp(0, 1) * (1 - 8 * torch.finfo(y.dtype).eps)
