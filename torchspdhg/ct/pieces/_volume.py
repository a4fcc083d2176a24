"""One rank's slabs and rows, and the passes over them that act as if the arrays were whole."""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchspdhg.ct.pieces._plan import Plan, spans
from torchspdhg.ct.pieces._shelf import FIXED, Shelf
from torchspdhg.ct.pieces._slab import Crossing, Slab
from torchspdhg.ct.pieces._team import Team
from torchspdhg.functionals import Functional
from torchspdhg.functionals.interface import placed
from torchspdhg.kernels import StepKernels, choose_backend, step_kernels
from torchspdhg.operators import LinearOperator, Radon
from torchspdhg.operators.forms import Spectrum


def band_key(subset: int, rows: range) -> str:
    """Names a piece of an array over the rays."""
    return f"{subset}-{rows.start}"


class Volume:
    """A role names an array. Those that end in "field" have three components."""

    def __init__(self, plan: Plan, shelf: Shelf, team: Team, like: Tensor, backend: str) -> None:
        self.plan, self.shelf, self.team, self.like = plan, shelf, team, like
        self.backend = choose_backend(backend, like.device)
        self.voxel_size = plan.model.voxel_size or 1.0
        self.slabs = team.share(
            [Slab(str(own.start), own, plan.model.grid) for own in spans(plan.slabs)]
        )
        self.bands = team.share(spans(plan.bands))
        self._crossings: dict[tuple[str, int], Crossing] = {}
        # Triton's kernels keep spare arrays, so only those of one shape are kept.
        self.kernels = functools.lru_cache(1)(self._kernels)

    def _kernels(self, shape: tuple[int, ...]) -> StepKernels:
        return step_kernels(self.backend, self.like, 1, shape)

    def crossing(self, slab: Slab, subset: int) -> Crossing:
        """The rays of a subset through a slab."""
        if (slab.key, subset) not in self._crossings:
            views = self.plan.geometry[self.plan.subsets[subset]]
            self._crossings[slab.key, subset] = Crossing(views, slab, self.voxel_size, self.backend)
        return self._crossings[slab.key, subset]

    def through(
        self, read: Sequence[str], write: Sequence[str] = (), blank: Sequence[str] = ()
    ) -> Iterator[tuple[Slab, dict[str, Tensor]]]:
        """Each slab with some arrays, of which those to `write` are then kept. `blank` ones are not read."""
        self.shelf.free_buffers([*read, *blank])
        for slab in self.slabs:
            arrays = {role: self.shelf.get(role, slab.key, _shape(role, slab)) for role in read}
            arrays |= {role: self.shelf.blank(role, slab.key, _shape(role, slab)) for role in blank}
            yield slab, arrays
            for role in write:
                self.shelf.put(role, slab.key, arrays[role])
            arrays.clear()

    def refresh_halos(self, role: str) -> None:
        """Copy each slab's outer slices to its neighbours. Of a field, only the part along z is needed."""

        def end(slab: Slab, upper: bool) -> Tensor:
            index = slab.inner.stop - 1 if upper else slab.inner.start
            return self.shelf.layer(role, slab.key, slab.shape, index)

        slabs, rank = self.slabs, self.team.rank
        others = self.team.gathered(torch.stack([end(slabs[0], False), end(slabs[-1], True)]))
        for number, slab in enumerate(slabs):
            if slab.inner.start:
                below = end(slabs[number - 1], True) if number else others[rank - 1][1]
                self.shelf.set_layer(role, slab.key, 0, below)
            if slab.shape[0] > slab.inner.stop:
                above = (
                    end(slabs[number + 1], False) if slab is not slabs[-1] else others[rank + 1][0]
                )
                self.shelf.set_layer(role, slab.key, slab.inner.stop, above)

    def rays_shape(self, subset: int, rows: range | None = None) -> tuple[int, int, int]:
        """Of a subset, or of some of its rows."""
        height = self.plan.bands[-1] if rows is None else len(rows)
        return len(self.plan.subsets[subset]), height, self.plan.geometry.shape[-1]

    def project(self, role: str, subset: int) -> Tensor:
        """A subset's whole projection of an array."""
        total = self.like.new_zeros(self.rays_shape(subset))
        for slab, arrays in self.through([role]):
            self.crossing(slab, subset).add_projection(arrays[role][slab.inner], total)
        return self.team.summed(total)

    def add_backprojection(self, role: str, subset: int, values: Tensor) -> None:
        """Add the transpose, applied to a subset's whole `values`, to an array."""
        for slab, arrays in self.through([role], [role]):
            self.crossing(slab, subset).add_backprojection(values, arrays[role][slab.inner])

    def band(self, role: str, subset: int, rows: range) -> Tensor:
        """Some of this rank's rows of an array over the rays."""
        return self.shelf.get(role, band_key(subset, rows), self.rays_shape(subset, rows))

    def joined(self, role: str, subset: int) -> Tensor:
        """All of a subset's rows."""
        whole = self.like.new_zeros(self.rays_shape(subset))
        for rows in self.bands:
            whole[:, rows.start : rows.stop] = self.band(role, subset, rows)
        return self.team.summed(whole)

    def data(self, subset: int, rows: range | None = None) -> list[Tensor | None]:
        """The fit's arrays for a subset, or for some of this rank's rows of it."""

        def array(role: str) -> Tensor:
            return self.joined(role, subset) if rows is None else self.band(role, subset, rows)

        return [array(f"{FIXED}{n}") if has else None for n, has in enumerate(self.plan.present)]

    def fits(self, subset: int) -> Iterator[tuple[range, Functional]]:
        """This rank's bands, each with its data term."""
        for rows in self.bands:
            yield rows, placed(self.plan.model.data_term(self.data(subset, rows)), self.like)


def _shape(role: str, slab: Slab) -> tuple[int, ...]:
    return (3, *slab.shape) if role.endswith("field") else slab.shape


class InSlabs(LinearOperator):
    """A subset's operator, whose norm can be found with no whole volume in memory."""

    non_negative = exact_transpose = True

    def __init__(self, whole: Radon, volume: Volume, subset: int) -> None:
        super().__init__(whole.domain_shape, whole.range_shape)
        self._whole, self._volume, self._subset = whole, volume, subset

    def forward(self, x: Tensor) -> Tensor:
        return self._whole.forward(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._whole.transpose(y)

    def gram(self, y: Tensor) -> Tensor:
        total = y.new_zeros(self.range_shape)
        for slab in self._volume.slabs:
            crossing = self._volume.crossing(slab, self._subset)
            slices = y.new_empty(len(slab.slices), *slab.grid[1:])
            crossing.add_projection(crossing.backproject(y[0], slices), total)
        return self._volume.team.summed(total)[None]

    def spectrum(self) -> Spectrum:
        return self._whole.spectrum()
