"""Steps for each ray and pixel, for data terms whose curvature differs widely between rays.

Each ray's dual step `Sᵢ` follows its term's curvature, and each pixel takes the largest step that they allow:

    T = minᵢ aᵢ / (Aᵢᵀ Sᵢ Aᵢ 1)                      `aᵢ` is the value that `τσᵢ‖Aᵢ‖²` may take
    σ_TV(p) = a_TV / (2·ndim · max (T(p) + T(q)))    over the next pixel `q` along each axis

Since `Aᵢ` has no negative entry, `aᵢT⁻¹ − AᵢᵀSᵢAᵢ` is diagonally dominant, so `‖Sᵢ^½ Aᵢ T^½‖² ≤ aᵢ`. TV's
bound follows from Cauchy–Schwarz on each difference, since a pixel is in at most `2·ndim` of them. So the
convergence condition is proven with no iterated norm, at the price of one projection and its transpose.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_max, item_sum, spread, widest_float
from torchspdhg.functionals.forms import BoxForm, FitForm
from torchspdhg.solver._adaptive import Steering
from torchspdhg.solver._fused import plain_tv
from torchspdhg.solver._metrics import Sizes, natural_balance, step_allowances
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._ramp import Ramp
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._state import State
from torchspdhg.solver._step_sizes import StepSizes
from torchspdhg.storage import Whole

# All were tuned on the `FITTED` scans of scripts/benchmarks/emission.py.
_POWER = 0.7  # of the curvature; at 1 the duals of scans with no background lag
_LEAST_CURVATURE = 1e-3  # of the typical one
_WIDEST_TAU = 20  # relative to the smallest, for pixels that few rays see
_FIRST_BALANCE = 0.7
_LEAST_BALANCE, _LEAST_FORGETTING = 0.22, 10


def _suits(problem: Problem) -> bool:
    """Whether the volume is whole, the bounds above hold, and `g` takes a step for each pixel.

    Only projections have a `spectrum`. Deblurring and denoising gained nothing from these steps.
    """
    norm = plain_tv(problem.regularizers)
    return (
        isinstance(problem.storage, Whole)
        and isinstance(problem.g.fused_form(), BoxForm | FitForm)
        and (not problem.regularizers or (norm is not None and norm.ndim == len(problem.shape)))
        and all(b.A.non_negative and not b.by_rows and b.given_norm is None for b in problem.data)
        and all(block.A.spectrum() for block in problem.data)
    )


def curvature_sizes(problem: Problem, schedule: Schedule) -> Sizes | None:
    """The steps at a balance of 1, if every data term gives its `curvatures` and the problem suits them."""
    if not _suits(problem):
        return None
    batch_ndim, curvatures = len(problem.batch_shape), []
    for block in problem.data:
        if (own := block.f.curvatures(problem.zeros(block.A.range_shape), batch_ndim)) is None:
            return None
        curvatures.append(own)
    natural, allowances = natural_balance(problem), step_allowances(schedule)
    sigmas = [_ray_steps(own / spread(natural, own), batch_ndim) for own in curvatures]
    ones, load = problem.like.new_ones(problem.shape), problem.zeros(problem.shape)
    for block, sigma, allowance in zip(problem.data, sigmas, allowances, strict=False):
        load = torch.maximum(load, block.A.T(sigma * block.A(ones) / allowance))
    heaviest = spread(item_max(load, batch_ndim), load)
    tau = 1 / torch.maximum(load, torch.where(heaviest > 0, heaviest / _WIDEST_TAU, 1))
    if problem.regularizers:
        ndim = len(problem.shape)
        sigma = allowances[-1] / (2 * ndim * (tau + _largest_next(tau, ndim)))
        sigmas.append(sigma.unsqueeze(batch_ndim))
    return tau, sigmas, [None] * len(sigmas)


def _ray_steps(curvatures: Tensor, batch_ndim: int) -> Tensor:
    """From curvatures relative to the typical one. A masked ray has none, and takes the smallest step."""
    least = -item_max(-torch.where(curvatures > 0, curvatures, 1), batch_ndim)
    return curvatures.maximum(spread(least, curvatures).clamp(min=_LEAST_CURVATURE)) ** _POWER


def _largest_next(image: Tensor, ndim: int) -> Tensor:
    """The largest of each pixel's next neighbours along the last `ndim` axes, or zero if it has none."""
    largest = torch.zeros_like(image)
    for axis in range(-ndim, 0):
        first, rest = image.tensor_split([1], axis)
        largest = torch.maximum(largest, torch.cat([rest, torch.zeros_like(first)], axis))
    return largest


class CurvatureSizes(StepSizes):
    """The steps of `curvature_sizes`, whose balance follows `Steering` in each batch item's own metric."""

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        tau: Tensor,
        sigmas: Sequence[Tensor],
        ramps: Sequence[Ramp | None],
    ) -> None:
        super().__init__(problem, tau, sigmas, ramps)
        self._natural, self._wide = natural_balance(problem), widest_float(tau.device)
        self._steering = Steering(problem, schedule, self._natural, ramps)
        self.remember({"balance": _FIRST_BALANCE * self._natural})
        duals = []
        for number, (block, sigma) in enumerate(zip(problem.blocks, sigmas, strict=True)):
            counted = 1.0 if number < len(problem.data) else self._steering.ratio
            step = self._sample([sigma.expand(*problem.batch_shape, *block.A.range_shape)])
            duals.append(step.to(self._wide) * (schedule.probabilities[number] / counted))
        self._sampled_steps = {"x": self._sample([tau]).to(self._wide), "y": torch.cat(duals, -1)}

    def _sample(self, variables: Sequence[Tensor]) -> Tensor:
        storage, stride = self.problem.storage, self._steering.stride
        return torch.cat([storage.sampled(variable, stride) for variable in variables], -1)

    def after_epoch(self, state: State) -> None:
        if not self._steering.due(state.epoch):
            return
        balance = self.memory["balance"]
        now = {"x": self._sample([state.x]), "y": self._sample(state.y)}
        # A checkpoint may hold a sample at another stride.
        if "x" in self.memory and self.memory["x"].shape == now["x"].shape:
            primal, dual = (
                item_sum((now[name] - self.memory[name]).to(self._wide) ** 2 / steps, balance.ndim)
                for name, steps in self._sampled_steps.items()
            )
            balance = self._steering.steered(balance.to(self._wide), primal, dual, state.epoch)
            # In this metric the terms are smooth near the minimiser, so a dual forgets its errors at a
            # rate of the balance an epoch. Left to fall, the balance collapses.
            least = min(_LEAST_BALANCE, _LEAST_FORGETTING / state.epoch)
            balance = balance.maximum(least * self._natural)
        self.remember({"balance": balance} | now)
