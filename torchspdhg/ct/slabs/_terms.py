"""A scan's data terms, operators and constraint, a band or a slab at a time, from its work folder."""

import functools

import torch
from torch import Tensor

from torchspdhg.ct._model import box_of
from torchspdhg.ct._priors import PRIORS
from torchspdhg.ct._support import unpacked
from torchspdhg.ct.slabs._crossing import Crossing
from torchspdhg.ct.slabs._folder import StoredPlan, piece_name
from torchspdhg.functionals import Functional, OnImage
from torchspdhg.functionals.interface import placed
from torchspdhg.operators import LinearOperator, Radon
from torchspdhg.operators.forms import Spectrum
from torchspdhg.storage import DATA, ProcessGroup, Slab, SlabTerms, Store, spans


class ScanTerms(SlabTerms):
    """The terms of a stored plan, on the device of the `store`, with the kernels of this `backend`."""

    def __init__(self, plan: StoredPlan, store: Store, group: ProcessGroup, backend: str) -> None:
        self.plan, self.backend, self._store = plan, backend, store
        self.voxel_size, grid = plan.model.voxel_size or 1.0, plan.model.grid
        whole = Radon(plan.geometry, grid, self.voxel_size, backend=backend)
        slabs = group.share([Slab(slices, grid) for slices in spans(plan.slabs)])
        self._subsets = [_Subset(whole.restrict(views), slabs, group) for views in plan.subsets]
        self.operators = self._subsets
        self._bounds = placed(plan.model.replace(support=None).constrained(), store.like)
        self._support = (
            unpacked(plan.model.support) if isinstance(plan.model.support, str) else None
        )
        self._has_field = PRIORS[plan.model.prior].has_field and bool(plan.model.weight)

    def array(self, name: str, number: int, rows: range | None) -> Tensor:
        """One of the scan's stored arrays, for a subset's views on one band of rows or on all."""
        views, _, bins = self.operators[number].range_shape
        if rows is not None:
            return self._store.data(piece_name(name, number, rows), (views, len(rows), bins))
        bands = [
            self._store.data(piece_name(name, number, band), (views, len(band), bins), keep=False)
            for band in spans(self.plan.bands)
        ]
        return bands[0] if len(bands) == 1 else torch.cat(bands, 1)

    def fit(self, number: int, rows: range | None) -> Functional:
        arrays = [
            self.array(f"{DATA}{index}", number, rows) if present else None
            for index, present in enumerate(self.plan.present)
        ]
        return placed(self.plan.model.data_term(arrays), self._store.like)

    def crossing(self, number: int, slab: Slab) -> Crossing:
        return self._subsets[number].crossing(slab)

    def box(self, slices: range) -> Functional:
        if self._support is None:
            return self._bounds
        return placed(box_of(self.plan.model, self._support, slices), self._store.like)

    def constraint(self, slices: range) -> Functional:
        return OnImage(self.box(slices), 3) if self._has_field else self.box(slices)


class _Subset(LinearOperator):
    """A subset's operator, whose norm is found a slab at a time.

    `forward` and `transpose` take whole volumes. A norm asks for them only if a volume is smaller than
    the data.
    """

    non_negative = exact_transpose = True

    def __init__(self, whole: Radon, slabs: list[Slab], group: ProcessGroup) -> None:
        super().__init__(whole.domain_shape, whole.range_shape)
        self._whole, self._slabs, self._group = whole, slabs, group
        self.crossing = functools.cache(
            functools.partial(
                Crossing, whole.geometry, voxel_size=whole.voxel_size, backend=whole.backend
            )
        )

    def forward(self, x: Tensor) -> Tensor:
        return self._whole.forward(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._whole.transpose(y)

    def gram(self, y: Tensor) -> Tensor:
        total = y.new_zeros(self.range_shape)
        for slab in self._slabs:
            crossing, slices = self.crossing(slab), y.new_empty(len(slab.slices), *slab.grid[1:])
            crossing.add_projection(crossing.backproject(y[0], slices), total)
        return self._group.summed(total)[None]

    def spectrum(self) -> Spectrum:
        return self._whole.spectrum()

    def identity(self) -> object:
        return self._whole.identity()

    def backend_for(self, like: Tensor) -> str:
        return self._whole.backend_for(like)
