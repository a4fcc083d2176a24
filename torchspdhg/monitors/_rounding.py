"""The objective, and how far rounding may have moved it and the bounds beside it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_norm, item_sum
from torchspdhg.errors import InputError
from torchspdhg.functionals import Functional
from torchspdhg.functionals.forms import FitForm
from torchspdhg.functionals.interface import bands
from torchspdhg.monitors._terms import ROUNDINGS, Terms
from torchspdhg.solver import RunView, natural_balance


class Primal(NamedTuple):
    """The objective, the part of it that the regularisers have, and two allowances for rounding."""

    objective: Tensor
    penalty: Tensor
    own_error: Tensor
    dual_error: Tensor


def refuse_extreme_data(terms: Terms) -> None:
    """Beyond some scale the squares of the data leave the range of their type, unnoticed."""
    limits = torch.finfo(terms.problem.like.dtype)
    forms = [block.f.fused_form() for block in terms.data]
    peaks = [
        terms.max(form.data.abs().expand(*terms.problem.batch_shape, *block.A.range_shape))
        for block, form in zip(terms.data, forms, strict=True)
        if isinstance(form, FitForm)
    ]
    if not peaks:
        return
    peak = torch.stack(peaks).amax(0).cpu().double()
    energy = torch.minimum(natural_balance(terms.problem).cpu().double().log(), 0 * peak)
    energy = energy + 2 * peak.log()
    outside = (energy < math.log(limits.tiny / limits.eps)) | (peak > limits.max**0.5)
    if (outside & (peak > 0)).any():
        wider = "or pass float64" if limits.bits < 64 else "nearer to 1"
        raise InputError(
            f"data that peak at {float(peak[outside & (peak > 0)][0]):.3g}, with their weights, "
            f"leave the range in which float{limits.bits} can measure a gap; rescale them {wider}"
        )


def primal_side(
    terms: Terms, solver: RunView, duals: list[Tensor], note: Callable[[int, Tensor, Tensor], None]
) -> Primal:
    """Evaluate the objective at the solver's `x`, and `note` each block's projection and dual.

    An error in `Ax` or `Aᵀy` acts through the other variable. Where the operator's sums cancel,
    the error is relative to its norm, which the steps tell at no cost.
    """
    x, problem, ndim = solver.x, terms.problem, terms.batch_ndim
    objective = penalty = size = x.new_zeros(problem.batch_shape, dtype=terms.sum(x[..., :1]).dtype)
    reach = torch.zeros_like(objective)

    def evaluated(f: Functional, v: Tensor) -> Tensor:
        nonlocal objective, size
        value = torch.zeros_like(objective)
        for (band,) in bands(f, ndim, v):
            found = f.terms(band)
            value, size = value + item_sum(found, ndim), size + item_sum(found.abs(), ndim)
        objective = objective + value
        return value

    evaluated(terms.g, x)
    pairing, count = torch.zeros_like(objective), math.prod(problem.shape)
    for number, (block, projection) in enumerate(terms.projections(x)):
        note(number, projection, y := duals[number])
        value, count = evaluated(block.f, projection), count + math.prod(block.A.range_shape)
        penalty = penalty + value * (number >= len(terms.data))
        if not block.A.exact_transpose:
            pairing += terms.dot(projection, y) - terms.dot(x, block.A.T(y))
        if block.A.non_negative:
            reach += terms.sum((projection * y).abs_())
    reach += _reach_by_norms(terms, solver, duals)
    underflow = count * torch.finfo(x.dtype).tiny * (size > 0)
    shared = terms.eps * reach / 2 + underflow
    return Primal(
        objective, penalty, ROUNDINGS * terms.eps * size + shared, shared + 2 * pairing.abs()
    )


def _reach_by_norms(terms: Terms, solver: RunView, duals: list[Tensor]) -> Tensor:
    """`Σ ‖Aᵢ‖‖x‖‖yᵢ‖`, with `‖Aᵢ‖² ≤ pᵢ/τσᵢ`."""
    ndim, chances = terms.batch_ndim, terms.problem.per_block(solver.probabilities)
    least_tau = -terms.max(-solver.tau.expand(*terms.problem.batch_shape, *solver.tau.shape[ndim:]))
    norms = [
        terms.max((chance / sigma).expand(*terms.problem.batch_shape, *sigma.shape[ndim:]))
        / least_tau
        for chance, sigma in zip(chances, solver.sigma, strict=True)
    ]
    norms += [torch.full_like(least_tau, b.A.norm() ** 2) for b in terms.blocks[len(norms) :]]
    sizes = [norm.sqrt() * item_norm(y, ndim) for norm, y in zip(norms, duals, strict=True)]
    return (item_norm(solver.x, ndim) * torch.stack(sizes).sum(0)).nan_to_num(0, 0)
