"""The objective, and how far rounding may have moved it and the bounds beside it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_norm
from torchspdhg.certificate._terms import ROUNDINGS, Terms
from torchspdhg.functionals import Functional
from torchspdhg.functionals.interface import bands
from torchspdhg.solver import RunView
from torchspdhg.storage import Array, RayPart


class Primal(NamedTuple):
    """The objective, the regularisers' part of it, and the most that rounding moves it and a lower bound."""

    objective: Tensor
    penalty: Tensor
    own_error: Tensor
    dual_error: Tensor


def primal_side(
    terms: Terms,
    solver: RunView,
    duals: list[Array],
    note: Callable[[RayPart, Tensor, Tensor], None],
) -> Primal:
    """Evaluate the objective at the solver's `x`, and `note` each part's projection and dual.

    An error in `Ax` or `Aᵀy` acts through the other variable, so it is at most about `ε·‖A‖‖x‖‖y‖`, or
    `ε·Σ|Ax||y|` for each entry's own rounding. Terms too small for the type may be lost altogether.
    """
    x, storage, ndim = solver.x, terms.storage, terms.batch_ndim
    zero = terms.sum(terms.problem.zeros((1,)))
    objective = penalty = size = reach = pairing = zero
    squares = [zero] * (len(duals) + 1)  # of each dual's norm, and then of the variable's

    def evaluated(f: Functional, v: Tensor) -> Tensor:
        nonlocal objective, size
        value = zero
        for (band,) in bands(f, ndim, v):
            found = f.terms(band)
            value, size = value + terms.sum(found), size + terms.sum(found.abs())
        objective = objective + value
        return value

    def paired(number: int, projection: Tensor, y: Tensor) -> None:
        nonlocal reach, pairing
        A, squares[number] = terms.blocks[number].A, squares[number] + item_norm(y, ndim).square()
        if not A.exact_transpose:  # which only a whole volume can have
            pairing = pairing + terms.dot(projection, y) - terms.dot(x, A.T(y))
        if A.non_negative:
            reach = reach + terms.sum((projection * y).abs_())

    for rays, projection in storage.projections(x):
        note(rays, projection, y := rays[duals])
        evaluated(rays.f, projection)
        paired(rays.number, projection, y)
    for part in storage.grid(x):
        evaluated(part.g, part[x])
        squares[-1] = squares[-1] + item_norm(part[x], ndim).square()
        for number, (block, dual) in enumerate(terms.priors(duals), len(terms.data)):
            for differences, y in terms.applied(part, block, x, dual):
                penalty = penalty + evaluated(block.f, differences)
                paired(number, differences, y)
    sums = storage.total([torch.stack([objective, penalty, size, reach, *squares])])
    (objective, penalty, size, reach), norms = sums[:4], sums[4:].sqrt()
    reach = reach + (norms[-1] * (_operator_norms(terms, solver) * norms[:-1]).sum(0)).nan_to_num(
        0, 0
    )
    count = math.prod(terms.problem.shape) + sum(math.prod(b.A.range_shape) for b in terms.blocks)
    underflow = count * torch.finfo(terms.problem.like.dtype).tiny * (size > 0)
    shared = terms.eps * reach / 2 + underflow
    return Primal(
        objective, penalty, ROUNDINGS * terms.eps * size + shared, shared + 2 * pairing.abs()
    )


def _operator_norms(terms: Terms, solver: RunView) -> Tensor:
    """Each block's `‖Aᵢ‖ ≤ √(pᵢ/τσᵢ)`, which the steps tell at no cost.

    Where they differ between pixels, that bound is far too loose, and the operator's own is taken.
    """
    ndim, batch = terms.batch_ndim, terms.problem.batch_shape
    probabilities = terms.problem.per_block(solver.probabilities)
    tau = terms.max(solver.tau.expand((*batch, *solver.tau.shape[ndim:])))
    uniform = solver.sizes.stored is None and math.prod(solver.tau.shape[ndim:]) == 1
    steps = zip(probabilities, solver.sigma, strict=True)
    squares = [
        terms.max((probability / sigma).expand((*batch, *sigma.shape[ndim:]))) / tau
        for probability, sigma in (steps if uniform else ())
    ]
    others = range(len(squares), len(terms.blocks))
    squares += [torch.full_like(tau, terms.rough_norm(number) ** 2) for number in others]
    return torch.stack(squares).sqrt()
