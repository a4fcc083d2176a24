"""A problem whose volume is in slabs, and the engine that takes its steps in passes over them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.errors import InputError
from torchspdhg.functionals import L2, Functional, Regularizer
from torchspdhg.functionals.forms import BoxForm, fit_form
from torchspdhg.functionals.interface import restricted
from torchspdhg.kernels import StepKernels, step_kernels
from torchspdhg.operators import LinearOperator
from torchspdhg.operators.differences import on_slices
from torchspdhg.solver._fused import FusedEngine
from torchspdhg.solver._problem import Block, Problem
from torchspdhg.solver._state import State
from torchspdhg.storage import Array, InSlabs, SlabPart, SlabTerms

_RAYS_AT_ONCE = 2**16


class _StoredBlock(Block):
    """A data block whose term is read each time that it is asked for, so that the scan need not fit
    in memory.
    """

    def __init__(self, terms: SlabTerms, number: int, A: LinearOperator) -> None:
        self._terms, self._number = terms, number
        self.A, self.given_norm, self.by_rows = A, None, False

    @property
    def f(self) -> Functional:  # type: ignore[override]
        return self._terms.fit(self._number, None)


class SlabProblem(Problem):
    """The data terms and the constraint of `storage`, with TV, Huber-TV, TGV or no regulariser.

    Its own `g` has only the bounds. A support, which has the size of the volume, is in the storage's parts.
    """

    storage: InSlabs

    def __init__(
        self, storage: InSlabs, regularizer: Regularizer | None, bounds: Functional
    ) -> None:
        like = storage.store.like
        stand_in = L2(like.new_ones(1))  # which brings the type and the device
        super().__init__([Block(stand_in, A) for A in storage.terms.operators], regularizer, bounds)
        self.data = [_StoredBlock(storage.terms, n, block.A) for n, block in enumerate(self.data)]
        self.blocks, self.storage = [*self.data, *self.regularizers], storage

    def image(self, x: Array) -> Array:
        return super().image(x) if isinstance(x, Tensor) else x

    def objective(self, x: Array) -> Tensor:
        values = [rays.f.value(projection) for rays, projection in self.storage.projections(x)]
        for part in self.storage.grid(x):
            values.append(part.g.value(part[x]))
            values += [block.f.value(part.apply(block.A, x)) for block in self.regularizers]
        return self.storage.total(values)


def _proximal_step(
    f: Functional, y: Tensor, projection: Tensor, sigma: Tensor, scales: Tensor | None
) -> None:
    """Step a band's dual in place, by `sigma` times each ray's `scales`; `projection` becomes its change.

    It takes a few views at a time, since a proximal map may need a dozen temporaries.
    """
    count = max(1, _RAYS_AT_ONCE // y[0].numel())
    for first in range(0, len(y), count):
        views = slice(first, first + count)
        own = f if count >= len(y) else restricted(f, range(len(y))[views], y.ndim)
        step = sigma if scales is None else sigma * scales[views]
        new = own.prox_conjugate(y[views] + step * projection[views], step)
        torch.sub(new, y[views], out=projection[views])
        y[views] = new


class SlabEngine(FusedEngine):
    """The steps of `Engine`, at one pass over the slabs for a step that draws one data block.

    A pass finishes one step and begins the next: it back-projects the change of the data's dual, takes
    the regulariser's step and the next primal step, and adds the slab's share to the next projection.
    Only `x` needs its halos, since the halo below takes the same dual step as the slab that owns it.
    """

    problem: SlabProblem

    def prepare(self, backend: str) -> None:
        sizes, like = self.sizes, self.problem.like
        if not (sizes.theta == 1 and sizes.constant_within_epoch and sizes.tau.numel() == 1):
            raise InputError(
                "a volume in slabs needs one primal step that changes only between epochs"
            )
        self._storage, self._compiled = self.problem.storage, backend != "torch"
        self._fused = self._compiled and len(self.problem.regularizers) < 2
        self._one, self._reach = like.new_ones(()), like.new_full((), 1 / self.chances[-1])
        # Triton's kernels keep spare arrays, so only those of one shape are kept.
        self._kernels_for = functools.lru_cache(1)(
            functools.partial(step_kernels, backend, like, 1)
        )
        self._varying = sizes.stored is not None
        if sizes.stored is not None and self.problem.regularizers:
            # The halo below needs its owner's steps, which never change.
            for part in self._storage.slabs(sigma := sizes.stored.sigmas[-1]):
                part.keep(sigma)

    def run(
        self, state: State, draws: np.ndarray, observers: Sequence[Callable[[], None]] = ()
    ) -> None:
        storage, fits = self._storage, len(self.problem.data)
        if self._fused:
            self._table = self._image_table()
        steps = [(*drawn, *self.schedule.always) for drawn in draws.tolist()]
        data = [[index for index in step if index < fits] for step in steps]
        projection = self._zero_projection(data[0])
        for part in storage.slabs():
            self._primal_step(part, state)
            self._confine_and_project(part, state, data[0], projection)
        for step, drawn, following in zip(steps, data, [*data[1:], None], strict=True):
            change = self._data_steps(state, drawn, storage.group.summed(projection))
            projection = self._zero_projection(following or [])
            regularizers = [index for index in step if index >= fits]
            # Blocks that are drawn together have the same probability.
            reach = 1 / self.chances[drawn[0]] if drawn else 0.0
            for part in storage.slabs(*([state.x] if regularizers else [])):
                self._load_change(part, state, drawn, change)
                self._finish_slab(part, state, regularizers, reach, following is not None)
                if following is not None:
                    self._confine_and_project(part, state, following, projection)
        state.steps += len(draws)
        if self._varying:  # or they would hold a slab's steps while the certificate needs the room
            self._kernels_for.cache_clear()

    def _kernels_on(self, part: SlabPart, with_tv: bool = False) -> StepKernels:
        """The kernels for a slab, with its voxels' steps if those differ."""
        kernels = self._kernels_for(part.slab.shape)
        if (stored := self.sizes.stored) is not None:
            tau = part.window(stored.tau)
            kernels.vary(tau, part.window(stored.sigmas[-1]) if with_tv else tau)
        return kernels

    def _zero_projection(self, drawn: list[int]) -> Tensor:
        shape = self.problem.data[drawn[0]].A.range_shape if drawn else (1,)
        return self.problem.like.new_zeros(shape)

    def _primal_step(self, part: SlabPart, state: State) -> None:
        x, ahead, tau = part.keep(state.x), part.window(state.z_ahead), self.sizes.tau
        if self._fused:
            self._kernels_on(part).primal(x, ahead, self._table)
        else:
            if (stored := self.sizes.stored) is not None:
                tau = tau * part.window(stored.tau)
            x.addcmul_(tau, ahead, value=-1)

    def _confine_and_project(
        self, part: SlabPart, state: State, drawn: list[int], projection: Tensor
    ) -> None:
        """The kernels know only two numbers for bounds, and the plain step knows none."""
        image, terms = part.image(state.x), self._storage.terms
        box = terms.box(part.slab.slices).fused_form()
        assert isinstance(box, BoxForm)
        if not (self._fused and box.uniform):
            image.clamp_(box.lower, box.upper)
        if drawn:
            terms.crossing(drawn[0], part.slab).add_projection(image, projection)

    def _data_steps(self, state: State, drawn: list[int], projection: Tensor) -> Tensor | None:
        """Returns the change of a lone block's dual. Several would not fit, so their `Aᵀ` go to `z_ahead`."""
        if len(drawn) < 2:
            return self._data_step_in_bands(state, drawn[0], projection) if drawn else None
        self._storage.clear(state.z_ahead)
        for count, number in enumerate(drawn):
            own = self._storage.project(state.x, number) if count else projection
            change = self._data_step_in_bands(state, number, own)
            self._storage.add_backprojection(change, number, state.z_ahead)
        return None

    def _data_step_in_bands(self, state: State, number: int, projection: Tensor) -> Tensor:
        sigma, ramp = self.sizes.sigma(number), self.sizes.ramps[number]
        stored = self.sizes.stored

        def stepped(rays: Array) -> Tensor:
            y, own = rays[state.y], projection[:, rays.rows.start : rays.rows.stop].contiguous()
            fit = fit_form(rays.f.fused_form(), "squares")
            filtering = ramp.for_fit(fit) if ramp and fit else None
            if fit is not None and self._compiled and stored is None:
                none = sigma.new_zeros(0, 0)
                metric = (
                    (filtering.basis, filtering.coupling(sigma).contiguous())
                    if filtering
                    else (none, none)
                )
                kernels = self._kernels_for(self._storage.last_slab.shape)
                kernels.fit(own, y, fit.data, fit.weights, sigma, *metric)
                rays[state.y] = y
                return own
            if filtering is not None:
                rays[state.y] = new = y + filtering.change(y, own, sigma)
                return new - y
            _proximal_step(rays.f, y, own, sigma, None if stored is None else rays[stored.sigmas])
            rays[state.y] = y
            return own

        return self._storage.joined(number, stepped)

    def _load_change(
        self, part: SlabPart, state: State, drawn: list[int], change: Tensor | None
    ) -> None:
        """`z_ahead` is needed only between epochs, so meanwhile it holds the data's change of `z`."""
        ahead, inner = part.window(state.z_ahead, blank=len(drawn) < 2), part.slab.inner
        if len(drawn) > 1:
            return
        if change is not None and self._fused:
            ahead[: inner.start] = ahead[inner.stop :] = 0
        else:
            ahead.zero_()
        if change is not None:
            crossing = self._storage.terms.crossing(drawn[0], part.slab)
            crossing.backproject(change, part.image(state.z_ahead))

    def _finish_slab(
        self, part: SlabPart, state: State, regularizers: list[int], reach: float, more: bool
    ) -> None:
        """Take the regularisers' steps, and update `z`. If `more`, take the next primal step too."""
        x, z, ahead = part.window(state.x), part.keep(state.z), part.window(state.z_ahead)
        part.keep(state.x if more else state.z_ahead)
        if self._fused:
            kernels = self._kernels_on(part, with_tv=bool(regularizers))
            if not regularizers:
                return kernels.drift(x, z, ahead, self._table, reach, more)
            dual = part.window(state.y[-1])
            moved, dual = kernels.tv(x, dual, z, ahead, self._table, reach, self._isotropic, more)
            part.keep(state.y[-1], dual)
            if moved is not x:
                part.keep(state.x, moved)
            return
        z += ahead
        ahead *= reach
        for number in regularizers:
            block, sigma = self.problem.blocks[number], self.sizes.sigma(number)
            if (stored := self.sizes.stored) is not None:
                sigma = sigma * part.window(stored.sigmas[number])
            K, y = on_slices(block.A, len(part.slab.window)), part.keep(state.y[number])
            new = block.f.prox_conjugate(torch.addcmul(y, sigma, K(x)), sigma)
            change = K.T(y.neg_().add_(new))
            y.copy_(new)
            z += change
            ahead.add_(change, alpha=1 / self.chances[number])
            del new, change
        ahead += z
        if more:
            self._primal_step(part, state)
