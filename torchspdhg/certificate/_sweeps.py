"""Letting the regulariser's duals absorb what they can of a violation."""

import functools
import math

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import spread
from torchspdhg.certificate._terms import Terms, on_image
from torchspdhg.functionals import Functional
from torchspdhg.functionals.forms import BoxForm, FieldForm
from torchspdhg.kernels import generalized_steps, step_kernels
from torchspdhg.operators.differences import on_slices
from torchspdhg.solver import per_item, plain_tgv, plain_tv

_DAMPING = 1.3  # e-folds of the momentum in a round


def support_of(g: Functional) -> Tensor | None:
    """Where a box that can be polished lets the image rise, unless that is everywhere."""
    box = on_image(g).fused_form()
    assert isinstance(box, BoxForm)
    return None if box.uniform else box.upper > 0


class Sweeps:
    """Damped PDHG on the search for fields, within their balls, that leave no violation. A `storage.Sweep`.

    Its primal variable, the push, is zero outside any support, and not negative if the image has a
    `lower` bound. The damping makes it solve `min ⟨z, u⟩ + R(u) + ½c‖u‖²` for a small `c`, where `R` is the
    regulariser.

    From a push of zero, the fields go wherever they are needed, whatever that costs. But let `z` be
    lowered by `stiffness·(x − lower)`, and let the sweeps begin at `first(x)`. They then solve
    `min ⟨z, u⟩ + R(u) + ½·stiffness·‖u − x‖²`, so the fields stay aligned with the image's edges.
    """

    def __init__(
        self, terms: Terms, backend: str, lower: float, in_a_round: int, stiffness: Tensor
    ) -> None:
        self._terms, self._backend, self._lower, self._stiffness = terms, backend, lower, stiffness
        self._least, self._momentum = 0.0 if lower > -math.inf else lower, 1 - _DAMPING / in_a_round

    def add_pull(self, z: Tensor, x: Tensor, factor: float) -> Tensor:
        """Add `factor·stiffness·(x − lower)` to `z`, where an open end counts as zero."""
        rate = factor * spread(self._stiffness, x)
        z.addcmul_(x, rate)
        return z.sub_(self._lower * rate) if self._lower and self._lower > -math.inf else z

    def first(self, x: Tensor) -> Tensor:
        return self.add_pull(torch.zeros_like(x), x, self._tau / (1 - self._momentum))

    def __call__(
        self,
        z: Tensor,
        push: Tensor,
        duals: list[Tensor],
        g: Functional,
        count: int,
        hold_last: bool = False,
    ) -> Tensor:
        regularizers, self._inside = self._terms.regularizers, support_of(g)
        tv, tgv = plain_tv(regularizers), plain_tgv(regularizers)
        if self._backend != "torch" and tv is not None:
            return self._of_tv(tv, z, push, duals, count, hold_last)
        if self._backend == "numba" and tgv and tgv[0].ndim == 2:
            return self._of_tgv(tgv, z, push, duals, count)
        return self._of_any(z, push, duals, count, hold_last)

    @functools.cached_property
    def _tau(self) -> float:
        if (norm := plain_tv(self._terms.regularizers)) is not None:
            return 1 / (4 * norm.ndim)
        like = self._terms.problem.like
        return 1 / (sum(block.A.norm(like) ** 2 for block in self._terms.regularizers) or 1)

    def _masked(self, push: Tensor) -> Tensor:
        if self._inside is not None:
            self._terms.problem.image(push).mul_(self._inside)
        return push

    def _of_any(
        self, z: Tensor, push: Tensor, duals: list[Tensor], count: int, hold_last: bool
    ) -> Tensor:
        terms = self._terms
        whole = z.shape[terms.batch_ndim :] == terms.problem.shape
        operators = [b.A if whole else on_slices(b.A, z.shape[-3]) for b in terms.regularizers]
        for _ in range(count):
            change = torch.zeros_like(z)
            for number, (block, K) in enumerate(zip(terms.regularizers, operators, strict=True)):
                old = duals[number]
                duals[number] = block.f.nearest_dual(old + K(push))
                if hold_last:
                    duals[number].select(-3, -1).copy_(old.select(-3, -1))
                change += K.T(duals[number] - old)
            z += change
            push.mul_(self._momentum).sub_(change.add_(z), alpha=self._tau)
            terms.problem.image(self._masked(push)).clamp_(min=self._least)
        return push

    def _of_tv(
        self,
        norm: FieldForm,
        z: Tensor,
        push: Tensor,
        duals: list[Tensor],
        count: int,
        hold_last: bool,
    ) -> Tensor:
        problem = self._terms.problem
        bounds = self._least, math.inf
        no_huber = 0.0 if hold_last else 1.0  # as the kernels take it with and without `vary`
        table = per_item(
            problem, self._tau, 1.0, norm.weight, no_huber, *bounds, self._momentum, 1.0
        )
        table = table.repeat_interleave(math.prod(problem.shape[: -norm.ndim]), 0)
        kernels = step_kernels(self._backend, z, len(table), tuple(z.shape[-norm.ndim :]))
        if hold_last:
            # Two views of one array: every primal step is 1, and the last slice's dual step is 0.
            steps = torch.cat([torch.ones_like(z), torch.zeros_like(z[:1])])
            kernels.vary(steps[:-1], steps[1:])
        for _ in range(count):
            push, duals[0] = kernels.tv(
                self._masked(push), duals[0], z, z, table, 0.0, norm.isotropic, True
            )
        return self._masked(push)

    def _of_tgv(
        self, norms: list[FieldForm], z: Tensor, push: Tensor, duals: list[Tensor], count: int
    ) -> Tensor:
        problem = self._terms.problem
        table = per_item(
            problem, self._tau, self._least, math.inf, 1.0, norms[0].weight, 1.0, norms[1].weight
        )
        kernels = generalized_steps(z, len(table), problem.image_shape)
        nothing = problem.zeros(problem.image_shape)
        for _ in range(count):
            kernels.step((self._masked(push), z, z, *duals), nothing, table, 0.0, True)
            push *= self._momentum
        return push
