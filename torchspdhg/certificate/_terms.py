"""A problem's terms as the gaps see them, with sums over whole arrays wherever those are stored."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_max, item_sum, spread
from torchspdhg.functionals import Box, Functional, OnImage
from torchspdhg.functionals.forms import BoxForm
from torchspdhg.functionals.interface import Step, summed
from torchspdhg.operators import Gradient, iterated_norm
from torchspdhg.solver import Block, RunView, plain_tv
from torchspdhg.storage import Array, GridPart, RayPart

_BAND = 2**18  # entries
ROUNDINGS = 4  # of its own size, the most that computing and adding up a term loses


def in_bands(batch_ndim: int, *arrays: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Arrays of one shape, a band of their first own axis at a time, which keeps temporaries small."""
    count = _band_count(arrays[0]) if arrays[0].ndim > batch_ndim else 1
    return (
        iter([arrays])
        if count == 1
        else zip(*(a.chunk(count, batch_ndim) for a in arrays), strict=True)
    )


def _band_count(array: Tensor) -> int:
    """On a CPU a band should stay in the cache. On a GPU each costs launches."""
    return max(1, min(array.numel() // _BAND, 64 if array.device.type == "cpu" else 8))


def on_image(g: Functional) -> Functional:
    """`g` as a function of the image, without the free field of TGV."""
    return g.inner if isinstance(g, OnImage) else g


class Terms:
    """The blocks, `g` and the duals of a solver. If `g` hides a term behind an iterative proximal map, that
    term becomes one more regulariser. Every number that a method returns is one for each batch item.

    It must not keep the solver, which keeps its monitors: that cycle would hold on to every image.
    """

    def __init__(self, solver: RunView) -> None:
        self.problem = problem = solver.problem
        self.blocks, self.data, self.g = list(problem.blocks), problem.data, solver.g
        self.batch_ndim, self.eps = len(problem.batch_shape), torch.finfo(problem.like.dtype).eps
        self._norms: dict[int, float] = {}
        self.storage, self._open_above = problem.storage, False
        if (parts := self.g.unfolded(problem.shape)) is not None:
            self.blocks.append(Block(parts.f, parts.K))
            self.g = parts.rest
            self.storage = dataclasses.replace(self.storage, g=self.g)  # type: ignore[type-var]
        self.regularizers = self.blocks[len(self.data) :]
        #: Whether the variable stacks the image on a field, as for TGV.
        self.has_field = problem.shape != problem.image_shape

    def rough_norm(self, number: int) -> float:
        """A bound on the norm of a block's operator, which seldom takes more than one pass to find."""
        if number not in self._norms:
            A = self.blocks[number].A
            self._norms[number] = A.norm_bound() or iterated_norm(A, self.problem.like, 1.0)
        return self._norms[number]

    def without_upper_bound(self) -> "Terms":
        """The terms of the problem whose box is open above, but where it fixes the image."""
        relaxed = copy.copy(self)
        vars(relaxed).update(_open_above=True)
        return relaxed

    def constraint(self, g: Functional) -> Functional:
        """The problem's `g`, or a part's, as a function of the image."""
        box = on_image(g).fused_form() if self._open_above else None
        if not isinstance(box, BoxForm):
            return on_image(g)
        return Box(box.lower, box.upper.masked_fill(box.upper > box.lower, math.inf))

    def duals(self, solver: RunView) -> list[Array]:
        """The current dual of each block."""
        duals, inner = list(solver.y), solver.g.dual
        if len(duals) < len(self.blocks):
            duals.append(
                self.problem.zeros(self.blocks[-1].A.range_shape) if inner is None else inner
            )
        return duals

    def priors(self, duals: Sequence[Array]) -> Iterator[tuple[Block, Array]]:
        """Each regulariser with its dual, out of those of all the blocks."""
        return zip(self.regularizers, duals[len(self.data) :], strict=True)

    def applied(
        self, part: GridPart, block: Block, x: Array, dual: Array
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """A part's share of a regulariser's `Kx` and of its dual. For TV on a whole image, in bands."""
        norm, shape, axis = plain_tv([block]), self.problem.shape, self.batch_ndim
        if norm is None or norm.ndim != len(shape) or part.slices != slice(None):
            yield part.apply(block.A, x), part[dual]
            return
        height = math.ceil(shape[0] / _band_count(x))
        for first in range(0, shape[0], height):
            own, with_next = (min(height + more, shape[0] - first) for more in (0, 1))
            differences = Gradient((with_next, *shape[1:]))(x.narrow(axis, first, with_next))
            yield differences.narrow(axis + 1, 0, own), dual.narrow(axis + 1, first, own)

    def adjoint(self, duals: Sequence[Array], out: Array | None = None) -> Array:
        """A fresh `z = Σ Aᵢᵀyᵢ`."""
        out = self.storage.zeros(self.problem.shape) if out is None else out
        self.storage.adjoint(duals, [block.A for block in self.regularizers], out)
        return out

    def lent(self, solver: RunView, array: Array) -> AbstractContextManager[Array]:
        """`Storage.lent`, for one of the solver's arrays."""
        if solver.kernel_backend == "torch":  # autograd may have kept the array itself
            return nullcontext(self.storage.copy(array))
        return self.storage.lent(array)

    def running_adjoint(self, solver: RunView) -> Array:
        """The solver's own `z`, which costs no projection but has drifted by rounding."""
        z = solver.z
        return z if self.g is solver.g else z + self.blocks[-1].A.T(self.duals(solver)[-1])

    def scaled(self, duals: Sequence[Array], factor: Tensor) -> list[Array]:
        """A copy of the duals, times each item's factor."""
        storage = self.storage
        copies = [storage.zero_duals(number) for number in range(len(self.data))]
        for rays in storage.rays():
            rays[copies] = spread(factor, y := rays[duals]) * y
        for block, y in self.priors(duals):
            copies.append(storage.zeros(block.A.range_shape))
            for part in storage.grid():
                torch.mul(part[y], spread(factor, part[y]), out=part.edit(copies[-1]))
        return copies

    def over_duals(
        self, duals: Sequence[Array], measure: Callable[[Functional, Tensor], Tensor]
    ) -> Iterator[Tensor]:
        """`measure(f, y)` on every part of every block's dual."""
        for rays in self.storage.rays():
            yield measure(rays.f, rays[duals])
        for part in self.storage.grid():
            yield from (measure(block.f, part[y]) for block, y in self.priors(duals))

    def conjugates(self, duals: Sequence[Array]) -> Tensor:
        """`Σ fᵢ*(yᵢ)`."""
        return self.storage.total(
            self.over_duals(duals, lambda f, y: f.conjugate(y, self.batch_ndim))
        )

    def relaxed(self, x: Array, size: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The objective with each `Ax` moved into its constraints, and the summed `size` of the moves."""

        def measured(f: Functional, v: Tensor) -> Tensor:
            nearest = f.nearest(v)
            return torch.stack([f.value(nearest, self.batch_ndim), self.sum(size(v - nearest))])

        found = [measured(rays.f, projection) for rays, projection in self.storage.projections(x)]
        for part in self.storage.grid(x):
            value = part.g.value(part[x], self.batch_ndim)
            found.append(torch.stack([value, torch.zeros_like(value)]))
            found += [measured(block.f, part.apply(block.A, x)) for block in self.regularizers]
        value, moved = self.storage.total(found)
        return value, moved

    def image(self, part: GridPart, array: Array) -> Tensor:
        """A part's share of the image, in an array of the solver's variable."""
        return self.problem.image(part[array])

    def peak_datum(self, rays: RayPart) -> Tensor:
        """The size of a part's largest datum, or 1 for a term that has no data."""
        data = getattr(rays.f, "data", self.problem.like.new_ones(()))
        return self.max(data.abs().expand(rays.shape))

    def sum(self, values: Tensor) -> Tensor:
        """The sum of a tensor."""
        return item_sum(values, self.batch_ndim)

    def max(self, values: Tensor) -> Tensor:
        """The largest entry of a tensor."""
        return item_max(values, self.batch_ndim)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product of two tensors."""
        bands = in_bands(self.batch_ndim, *torch.broadcast_tensors(left, right))
        return torch.stack([self.sum(a * b) for a, b in bands]).sum(0)

    def conjugate_ceiling(self, f: Functional, y: Tensor) -> Tensor:
        """`f*(y)`, rounded up so that it holds however much its terms cancel."""

        def rounded_up(band: Tensor) -> Tensor:
            found = f.conjugate_terms(band)
            return found.add(found.abs(), alpha=ROUNDINGS * self.eps)

        return summed(f, rounded_up, y, self.batch_ndim)

    def primal_response(self, z: Array, radius: Tensor) -> Tensor:
        """The largest `⟨−z, x⟩ − g(x)` with no entry of `x` beyond `radius`."""

        def response(g: Functional, slope: Tensor) -> Tensor:
            step = self._endless_step(slope, radius)
            best = g.nearest(self._within(copy.copy(g).prox(step * slope, step), radius))
            return self.dot(slope, best) - g.value(best, self.batch_ndim)

        return self.storage.total(response(part.g, -part[z]) for part in self.storage.grid())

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
