"""Letting the regulariser's duals absorb what they can of a violation."""

import math

import torch
from torch import Tensor

from torchspdhg.functionals.forms import FieldForm
from torchspdhg.kernels import generalized_steps, step_kernels
from torchspdhg.monitors._terms import Terms
from torchspdhg.solver import per_item, plain_tgv, plain_tv

DAMPING = 1.3  # e-folds of the momentum in a round


class Sweeps:
    """Damped PDHG on the search for fields, within their balls, that leave no violation.

    Its primal variable, the push, is at `least` this on the image, and zero where not `inside`.
    """

    def __init__(
        self, terms: Terms, backend: str, least: float, inside: Tensor | None, in_a_round: int
    ) -> None:
        self._terms, self._backend, self._least, self._inside = terms, backend, least, inside
        self._momentum = 1 - DAMPING / in_a_round

    def run(self, duals: list[Tensor], z: Tensor, count: int) -> None:
        """Change `z` in place, and the last of `duals`."""
        terms = self._terms
        tv, tgv = plain_tv(terms.regularizers), plain_tgv(terms.regularizers)
        if self._backend != "torch" and tv is not None:
            self._of_tv(tv, duals, z, count)
        elif self._backend == "numba" and tgv and tgv[0].ndim == 2:
            self._of_tgv(tgv, duals, z, count)
        else:
            self._of_any(duals, z, count)

    def _tau(self) -> float:
        return 1 / (
            sum(block.A.norm(self._terms.problem.like) ** 2 for block in self._terms.regularizers)
            or 1
        )

    def _masked(self, push: Tensor) -> Tensor:
        if self._inside is not None:
            self._terms.problem.image(push).mul_(self._inside)
        return push

    def _of_any(self, duals: list[Tensor], z: Tensor, count: int) -> None:
        terms, tau, push = self._terms, self._tau(), torch.zeros_like(z)
        for _ in range(count):
            change = torch.zeros_like(z)
            for number, block in enumerate(terms.regularizers, len(terms.data)):
                old = duals[number]
                duals[number] = block.f.nearest_dual(duals[number] + block.A(push))
                change += block.A.T(duals[number] - old)
            push = self._momentum * push - tau * (z.add_(change) + change)
            terms.problem.image(self._masked(push)).clamp_(min=self._least)

    def _of_tv(self, norm: FieldForm, duals: list[Tensor], z: Tensor, count: int) -> None:
        problem, push = self._terms.problem, torch.zeros_like(z)
        columns = (
            1 / (4 * norm.ndim),
            1.0,
            norm.weight,
            1.0,
            self._least,
            math.inf,
            self._momentum,
            1.0,
        )
        table = per_item(problem, *columns).repeat_interleave(
            math.prod(problem.shape[: -norm.ndim]), 0
        )
        kernels = step_kernels(self._backend, z, len(table), problem.shape[-norm.ndim :])
        for _ in range(count):
            push, duals[-1] = kernels.tv(
                self._masked(push), duals[-1], z, z, table, 0.0, norm.isotropic, True
            )

    def _of_tgv(self, norms: list[FieldForm], duals: list[Tensor], z: Tensor, count: int) -> None:
        problem, push = self._terms.problem, torch.zeros_like(z)
        table = per_item(
            problem, self._tau(), self._least, math.inf, 1.0, norms[0].weight, 1.0, norms[1].weight
        )
        kernels = generalized_steps(z, len(table), problem.image_shape)
        nothing = problem.zeros(problem.image_shape)
        for _ in range(count):
            kernels.step((self._masked(push), z, z, *duals[-2:]), nothing, table, 0.0, True)
            push *= self._momentum
