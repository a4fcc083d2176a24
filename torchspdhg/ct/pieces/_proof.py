"""A lower bound on the whole volume's optimum, in passes over its slabs.

It follows `monitors.Gap`: a copy of the duals is polished, which needs no exactness, and then repaired.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.devices import return_freed_memory
from torchspdhg.ct.pieces._objective import Primal, divergence, summed
from torchspdhg.ct.pieces._shelf import SCRATCH
from torchspdhg.ct.pieces._slab import Slab
from torchspdhg.ct.pieces._steps import Steps
from torchspdhg.ct.pieces._volume import band_key
from torchspdhg.functionals import Functional
from torchspdhg.monitors import polishing
from torchspdhg.solver import per_item

# The copies of the duals; `Aᵀ` of the data's, and of the anchors; what to add to z, and to the duals.
_Y, _FIELD, _LIT, _COVERAGE, _WANTED, _CHANGE = (
    f"{SCRATCH}-{name}" for name in ("y", "field", "lit", "coverage", "wanted", "change")
)
_ANCHORED_VIEWS = 150


class Proof:
    """Aims at a bound within `aim` of the objective."""

    def __init__(self, steps: Steps, primal: Primal, aim: float) -> None:
        self._steps, self._volume, self._primal, self._aim = steps, steps.volume, primal, aim
        self._team = steps.volume.team
        self._g = steps.problem.g
        self._subsets = range(len(steps.problem.data))
        self._eps = torch.finfo(steps.volume.like.dtype).eps
        self._views = len(steps.volume.plan.geometry)
        self._lower, self._fields = float(steps.box.lower), [_FIELD] if steps.norm else []
        self._stride = max(1, self._views // _ANCHORED_VIEWS)
        self._height = 100 * float(steps.natural) * (steps.volume.plan.peak or 1.0)
        #: The gap that the duals would leave if they were feasible as they are.
        self.spent = math.inf

    def bound(self, enough: float) -> float:
        """The best bound found until one is within `enough` of the objective, or none will be."""
        try:
            self._copy_duals()
            self._absorb_in_tv()
            best = -math.inf
            for round_ in range(polishing.MOST_ROUNDS):
                self._absorb_in_data(round_)
                self._absorb_in_tv()
                if round_ + 1 < polishing.REFUNDING_ROUNDS:
                    continue
                best = max(best, self._repaired(enough))
                gap = self._primal.objective - best
                hopeless = self.spent > enough and (round_ + 1 >= polishing.ROUNDS or enough > 0)
                if gap <= enough or hopeless or gap <= 1.03 * self.spent:
                    break
            return best
        finally:
            self._volume.shelf.drop(SCRATCH)

    def _anchor(self, f: Functional, subset: int, y: Tensor) -> Tensor:
        """A dual well inside its domain, and not negative."""
        return (
            f.nearest_dual(y.new_full((), self._height * (subset % self._stride == 0))) / 2
        ).expand_as(y)

    def _duals(self, role: str = _Y) -> Iterator[tuple[int, str, Functional, Tensor]]:
        for subset in self._subsets:
            for rows, f in self._volume.fits(subset):
                yield subset, band_key(subset, rows), f, self._volume.band(role, subset, rows)

    def _chunks(
        self, read: Sequence[str] = (), write: Sequence[str] = (), shifted: bool = False
    ) -> Iterator[tuple[Slab, slice, dict[str, Tensor], Tensor]]:
        """Each chunk with its `z`, made afresh from the duals."""
        for slab, arrays in self._volume.through([_LIT, *self._fields, *read], write):
            for chunk in slab.chunks(shifted):
                return_freed_memory()
                z = arrays[_LIT][chunk]
                z = z + divergence(arrays[_FIELD], chunk) if self._fields else z.clone()
                yield slab, chunk, arrays, z

    def _transposed(self, role: str, into: str, subsets: range) -> None:
        self._volume.shelf.drop(into)
        for subset in subsets:
            self._volume.add_backprojection(into, subset, self._volume.joined(role, subset))

    def _copy_duals(self) -> None:
        """Shrink them a little, which leaves TV room, and lift them towards the anchors."""
        volume, shelf, covered, self._highest = self._volume, self._volume.shelf, 0.0, 0.0
        for subset, key, f, y in self._duals("y"):
            shelf.put(_Y, key, self._anchor(f, subset, y).clone())
        self._transposed(_Y, _COVERAGE, self._subsets[:: self._stride])
        for slab, arrays in volume.through(["x", _COVERAGE]):
            x = arrays["x"][slab.inner]
            covered += summed(x * arrays[_COVERAGE][slab.inner])
            self._highest = max(self._highest, float(x.max()) - self._lower)
        (covered,), (self._highest,) = self._team.total(covered), self._team.largest(self._highest)
        bounded, penalty = math.isfinite(self._lower), self._primal.penalty
        lift = min(polishing.LIFT * self._aim / covered, 0.1) if covered > 0 and bounded else 0.0
        kept = 1 - lift - (min(polishing.SHRINK * self._aim / penalty, 0.1) if penalty else 0.0)
        for subset, key, f, y in self._duals("y"):
            shelf.put(_Y, key, kept * y + lift * self._anchor(f, subset, y))
        for slab, arrays in volume.through(
            ["z", _COVERAGE, *["field"] * len(self._fields)], [_LIT], [_LIT]
        ):
            lit = torch.add(kept * arrays["z"], arrays[_COVERAGE], alpha=lift, out=arrays[_LIT])
            for chunk in slab.chunks() if self._fields else ():
                lit[chunk] -= kept * divergence(arrays["field"], chunk)
        for _, arrays in volume.through(["field"], [_FIELD], [_FIELD]) if self._fields else ():
            torch.mul(arrays["field"], kept, out=arrays[_FIELD])

    def _absorb_in_tv(self) -> None:
        """Each chunk sweeps alone. What that spills over its end is left to a second, shorter pass."""
        if (norm := self._steps.norm) is None or self._steps.box.upper.isfinite():
            return
        count = polishing.sweeps_for(self._views)
        least = 0.0 if math.isfinite(self._lower) else -math.inf
        momentum = 1 - polishing.DAMPING / count
        table = per_item(
            self._steps.problem, 1 / 12, 1.0, norm.weight, 1.0, least, math.inf, momentum, 1.0
        )
        for shifted, sweeps in ((False, 2 * count // 3), (True, count // 3)):
            for _, chunk, arrays, z in self._chunks(write=[_FIELD], shifted=shifted):
                push, field = torch.zeros_like(z), arrays[_FIELD][:, chunk].clone()
                for _ in range(sweeps):
                    push, field = self._volume.kernels(tuple(z.shape)).tv(
                        push, field, z, z, table, 0.0, True, True
                    )
                arrays[_FIELD][:, chunk] = field
            self._volume.refresh_halos(_FIELD)

    def _parts_of(self, z: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """What `z` lacks, and what it can spare where the image is above its bound."""
        if self._steps.norm is None or not 0 < self._highest < math.inf:
            return -z - self._g.nearest_dual(-z), torch.zeros_like(z)
        spare = (x - self._lower).mul_(self._steps.norm.weight / self._highest)
        return -z - self._g.nearest_dual(-z), torch.minimum(spare, z).clamp_(min=0)

    def _absorb_in_data(self, round_: int) -> None:
        """One filtered, exactly scaled gradient step. The first rounds win back what it costs the bound."""
        volume = self._volume
        refund = float(round_ == 0)
        overstep = polishing.OVERSTEP if round_ else 1.0
        if 0 < round_ < polishing.REFUNDING_ROUNDS:
            owed = spare = 0.0
            for _, chunk, arrays, z in self._chunks(["x"]):
                lack, extra = (
                    summed(part * arrays["x"][chunk])
                    for part in self._parts_of(z, arrays["x"][chunk])
                )
                owed, spare = owed + lack, spare + extra
            owed, spare = self._team.total(owed, spare)
            left = (
                polishing.SPENDABLE * self._aim
                - self._primal.objective
                - self._conjugates(lambda y, _: y)
            )
            refund = min(max((owed - left / overstep) / spare, 0.0), 1.0) if spare > 0 else 0.0
        squares = reached = 0.0
        for _, chunk, arrays, z in self._chunks(["x", _WANTED], [_WANTED]):
            missing, surplus = self._parts_of(z, arrays["x"][chunk])
            arrays[_WANTED][chunk] = wanted = missing.sub_(surplus, alpha=refund)
            squares += summed(wanted.double().square_())
        for subset, block in enumerate(self._steps.problem.data):
            projection = volume.project(_WANTED, subset)
            for rows in volume.bands:
                own = projection[:, rows.start : rows.stop]
                change = torch.stack(
                    [polishing.sharpened(block.A, view, self._views) for view in own]
                )
                reached += sum(summed(a.double() * b) for a, b in zip(own, change, strict=True))
                volume.shelf.put(_CHANGE, band_key(subset, rows), change)
        squares, reached = self._team.total(squares, reached)
        step = overstep * squares / reached if reached > 0 else 0.0
        for _, key, f, y in self._duals():
            volume.shelf.put(
                _Y, key, f.nearest_dual(y + step * volume.shelf.get(_CHANGE, key, y.shape))
            )
        for role in (_WANTED, _CHANGE):
            volume.shelf.drop(role)
        self._transposed(_Y, _LIT, self._subsets)

    def _ceiling(self, f: Functional, y: Tensor) -> float:
        terms = f.conjugate_terms(y)
        return summed(terms.add(terms.abs(), alpha=polishing.ROUNDINGS * self._eps))

    def _conjugates(self, changed: Callable[[Tensor, Tensor], Tensor]) -> float:
        """`Σ f*` of the data's duals, each `changed` with its anchor."""
        values = (
            self._ceiling(f, changed(y, self._anchor(f, s, y))) for s, _, f, y in self._duals()
        )
        return self._team.total(sum(values))[0]

    def _repaired(self, enough: float) -> float:
        """Move the duals towards the anchors until they are feasible, or else spread what `z` lacks."""
        share = 0.0
        on_image = 0.0
        layers = torch.zeros(2, self._volume.plan.slabs[-1], dtype=torch.float64)
        for slab, chunk, arrays, z in self._chunks([_COVERAGE]):
            nearest, coverage = self._g.nearest_dual(-z), arrays[_COVERAGE][chunk]
            lack = -z - nearest
            needed = torch.where(lack < 0, 1, lack / (lack + coverage)).nan_to_num_(0)
            share = max(share, float(needed.max()))
            on_image = on_image + self._ceiling(self._g, nearest)
            layers[:, slab.slices_of(chunk)] = torch.stack(
                [v.sum(-1).double().sum(-1) for v in (lack, coverage)]
            ).cpu()
        share = min(self._team.largest(share)[0] * (1 + 64 * self._eps), 1.0)
        self.spent = (
            self._primal.objective
            + self._conjugates(lambda y, _: y)
            + self._team.total(on_image)[0]
        )
        bound = self._by_lifting(share) if share < 1 else -math.inf
        if self._fields and self._primal.objective - bound > max(enough, 1.03 * self.spent):
            return max(bound, self._by_spreading(*self._team.summed(layers).numpy()))
        return bound

    def _by_lifting(self, share: float) -> float:
        value = size = miss = 0.0
        for _, chunk, arrays, z in self._chunks(["x", _COVERAGE]):
            slope = z.mul_(share - 1).sub_(arrays[_COVERAGE][chunk], alpha=share)
            off = (slope - (nearest := self._g.nearest_dual(slope))).abs_()
            size, miss = max(size, float(slope.abs().max())), max(miss, float(off.max()))
            value += self._ceiling(self._g, nearest) + 2 * summed(
                off.mul_(arrays["x"][chunk]).abs_()
            )
            if self._fields:  # its conjugate only falls as it shrinks
                value += self._ceiling(self._steps.problem.blocks[-1].f, arrays[_FIELD][:, chunk])
        size, miss = self._team.largest(size, miss)
        value = self._team.total(value)[0] + self._conjugates(
            lambda y, anchor: torch.lerp(y, anchor, share)
        )
        return -value if miss <= 64 * self._eps * size and not math.isnan(value) else -math.inf

    def _by_spreading(self, lacks: np.ndarray, coverages: np.ndarray) -> float:
        """The data take up the mean, an even flux each chunk's total, and a potential within it the rest."""
        if not coverages.sum() > 0:
            return -math.inf
        lift, f = float(lacks.sum() / coverages.sum()), self._steps.problem.blocks[-1].f
        area = math.prod(self._volume.plan.model.grid[1:])
        flux = np.append(0, -np.cumsum(lacks - lift * coverages) / area)
        scale = 1.0
        on_image = 0.0
        on_field = 0.0
        for slab, chunk, arrays, z in self._chunks([_COVERAGE]):
            nearest, ends = self._g.nearest_dual(-z), slab.slices_of(chunk)
            on_image += self._ceiling(self._g, nearest)
            source = z.neg_().sub_(nearest).sub_(arrays[_COVERAGE][chunk], alpha=lift)
            source[0] -= flux[ends.start]
            source[-1] += flux[ends.stop]
            field = _plus_gradient(arrays[_FIELD][:, chunk], polishing.solve_poisson(source, 3))
            field[0, -1] += flux[ends.stop]
            planes = field.split(1, 1)
            own = min(float(polishing.fitting_scale(f, plane, 0)) for plane in planes)
            on_field += sum(self._ceiling(f, plane.mul_(own)) for plane in planes)
            scale = min(scale, own)
            del nearest, source, field, planes  # before the next chunk's are made
        for subset, _, fit, y in self._duals():
            scale = min(
                scale,
                float(polishing.fitting_scale(fit, y + lift * self._anchor(fit, subset, y), 0)),
            )
        scale = -self._team.largest(-scale)[0]
        value = self._team.total(scale * on_image + on_field)[0]
        value += self._conjugates(lambda y, anchor: scale * (y + lift * anchor))
        return -math.inf if math.isnan(value) else -value


def _plus_gradient(field: Tensor, potential: Tensor) -> Tensor:
    """One axis at a time, since the potential has double precision."""
    field = field.clone()
    for axis, part in enumerate(field):
        slope = potential.diff(dim=axis).to(field)
        part.narrow(axis, 0, slope.shape[axis]).add_(slope)
    return field
