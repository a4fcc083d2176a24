"""The shapes of the automatic steps: scalar, ramp-filtered or diagonal, at a balance of 1."""

from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.errors import InputError
from torchspdhg.operators import iterated_norm
from torchspdhg.solver._problem import Block, Problem, without_zeros
from torchspdhg.solver._ramp import Ramp, ramps_of
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._strong_convexity import GAMMA

Sizes = tuple[Tensor, list[Tensor], list[Ramp | None]]

DATA_SHARE = 0.75  # of the step condition, when the regulariser is in every step
_SLACK = 0.25  # of a projector's squared norm, which one pass of the power method usually meets
_WIDEST_TAU = 4  # relative to the smallest; the regulariser's step must suit the largest


def step_allowances(schedule: Schedule) -> np.ndarray:
    """The value of `τσᵢ‖Aᵢ‖²` that each block may take."""
    return GAMMA**2 * schedule.probabilities * schedule.shares(DATA_SHARE)


def filtered_norms(
    blocks: Sequence[Block], ramps: Sequence[Ramp | None], like: Tensor
) -> list[np.ndarray]:
    """Each block's norm behind its filter. Turned copies share the bound of the widest of them."""
    spectra = [block.A.spectrum() if block.given_norm is None else None for block in blocks]

    def kin(number: int) -> Hashable:
        spectrum, ramp = spectra[number], ramps[number]
        if spectrum is None or spectrum.kin is None:
            return number
        return spectrum.kin, ramp and len(ramp.gains)

    def measured(number: int) -> np.ndarray:
        block, ramp = blocks[number], ramps[number]
        if ramp is not None:
            return np.array([ramp.norm()])
        if spectra[number] is None or block.by_rows:
            return block.norms(like)
        return np.array([iterated_norm(block.A, like, _SLACK)])

    found: dict[Hashable, np.ndarray] = {}
    reaches = [spectrum.reach if spectrum else 0.0 for spectrum in spectra]
    # With no filter a projector's bound is proven and cheap, so each block gets its own.
    keys = [kin(number) if ramp else number for number, ramp in enumerate(ramps)]
    for number in np.argsort(reaches, kind="stable")[::-1].tolist():
        if keys[number] not in found:
            found[keys[number]] = measured(number)
    return [found[key] for key in keys]


def scalar_sizes(problem: Problem, schedule: Schedule, filtered: bool) -> Sizes:
    """The largest steps at which a typical data block has `σ = 1`."""
    like = problem.like
    unfiltered: list[Ramp | None] = [None] * len(problem.blocks)
    ramps = ramps_of(problem.blocks, like) if filtered else unfiltered
    norms = np.concatenate(filtered_norms(problem.blocks, ramps, like))
    loads = without_zeros(norms) ** 2 / step_allowances(schedule)
    tau = 1 / loads[: problem.data_count].mean()
    return like.new_full((), tau), problem.per_block(1 / (tau * loads)), ramps


def diagonal_sizes(problem: Problem, schedule: Schedule) -> Sizes:
    """Steps inverse to the row and column sums of the data blocks."""
    like = problem.like
    data = problem.data
    allowances = step_allowances(schedule)
    for number, block in enumerate(data):
        if not block.A.non_negative or block.by_rows:
            raise InputError(
                f"diagonal steps need whole blocks with no negative entry, unlike block {number}"
            )
    ones = like.new_ones(problem.shape)
    sums = [block.A(ones) for block in data]
    typical = torch.stack([rows.sum() for rows in sums]).sum() / sum(
        (rows > 0).sum() for rows in sums
    )
    sigmas = [typical / torch.maximum(rows, typical / 100) for rows in sums]
    load = torch.zeros_like(ones)
    for block, rows, allowance in zip(data, sums, allowances, strict=False):
        load = torch.maximum(load, block.A.T(torch.ones_like(rows)) * typical / allowance)
    tau = 1 / torch.maximum(load, load.max() / _WIDEST_TAU)
    for block, allowance in zip(problem.blocks[len(data) :], allowances[len(data) :], strict=False):
        sigmas.append(allowance / (tau.max() * without_zeros(block.norms(like))[0] ** 2))
    return tau, sigmas, [None] * len(sigmas)


def natural_balance(problem: Problem) -> Tensor:
    """The data terms' typical curvature, for each batch item."""
    batch_ndim = len(problem.batch_shape)
    data = problem.data
    steps = [block.f.dual_step(problem.zeros(block.A.range_shape), batch_ndim) for block in data]
    mean = torch.stack(steps).mean(0).to(problem.like.dtype)
    return torch.where(mean > 0, mean, 1)
