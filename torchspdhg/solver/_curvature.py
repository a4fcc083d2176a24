"""Steps for each ray and pixel, for data terms whose curvature differs widely between rays.

Each ray's dual step `Sᵢ` follows its term's curvature, and each pixel takes the largest step that they allow:

    T = minᵢ aᵢ / (Aᵢᵀ Sᵢ Aᵢ 1)                      `aᵢ` is the value that `τσᵢ‖Aᵢ‖²` may take
    σ_TV(p) = a_TV / (2·ndim · max (T(p) + T(q)))    over the next pixel `q` along each axis

Since `Aᵢ` has no negative entry, `aᵢT⁻¹ − AᵢᵀSᵢAᵢ` is diagonally dominant, so `‖Sᵢ^½ Aᵢ T^½‖² ≤ aᵢ`. TV's
bound follows from Cauchy–Schwarz on each difference, since a pixel is in at most `2·ndim` of them. So the
convergence condition is proven with no iterated norm, at the price of one projection and its transpose.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_max, item_sum, spread
from torchspdhg.functionals.forms import BoxForm, FitForm
from torchspdhg.solver._adaptive import SteeredSizes
from torchspdhg.solver._fused import plain_tv
from torchspdhg.solver._metrics import Sizes, natural_balance, step_allowances
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._ramp import Ramp
from torchspdhg.solver._schedule import Schedule
from torchspdhg.storage import Array, GridPart

# All were tuned on the `FITTED` scans of scripts/benchmarks/emission.py.
_POWER = 0.7  # of the curvature; at 1 the duals of scans with no background lag
_LEAST_CURVATURE = 1e-3  # of the typical one
_WIDEST_TAU = 20  # relative to the smallest, for pixels that few rays see
_FIRST_BALANCE = 0.7
_LEAST_BALANCE, _LEAST_FORGETTING = 0.22, 10


def _suits(problem: Problem) -> bool:
    """Whether the bounds above hold, and `g` takes a step for each pixel.

    Only projections have a `spectrum`. Deblurring and denoising gained nothing from these steps.
    """
    norm = plain_tv(problem.regularizers)
    return (
        isinstance(problem.g.fused_form(), BoxForm | FitForm)
        and (not problem.regularizers or (norm is not None and norm.ndim == len(problem.shape)))
        and all(b.A.non_negative and not b.by_rows and b.given_norm is None for b in problem.data)
        and all(block.A.spectrum() for block in problem.data)
    )


def curvature_sizes(problem: Problem, schedule: Schedule) -> Sizes | None:
    """The steps at a balance of 1, if every data term gives its `curvatures` and the problem suits them.

    They are arrays of the problem's storage.
    """
    if not _suits(problem):
        return None
    storage, batch_ndim = problem.storage, len(problem.batch_shape)
    natural, sigmas = None, []
    for number, block in enumerate(problem.data):
        if (own := block.f.curvatures(problem.zeros(block.A.range_shape), batch_ndim)) is None:
            return None
        natural = natural_balance(problem) if natural is None else natural
        sigmas.append(storage.on_rays(number, _ray_steps(own / spread(natural, own), batch_ndim)))
        del own
    allowances = step_allowances(schedule)
    tau = _pixel_steps(problem, sigmas, allowances)
    if problem.regularizers:
        sigmas.append(_tv_steps(problem, tau, allowances[-1]))
    return tau, sigmas, [None] * len(sigmas)


def _ray_steps(curvatures: Tensor, batch_ndim: int) -> Tensor:
    """From curvatures relative to the typical one. A masked ray has none, and takes the smallest step."""
    least = -item_max(-torch.where(curvatures > 0, curvatures, 1), batch_ndim)
    return curvatures.maximum(spread(least, curvatures).clamp(min=_LEAST_CURVATURE)) ** _POWER


def _pixel_steps(problem: Problem, sigmas: Sequence[Array], allowances: np.ndarray) -> Array:
    """`T`, from the data blocks' steps."""
    storage, shape, batch_ndim = problem.storage, problem.shape, len(problem.batch_shape)
    ones = storage.computed(shape, lambda part: problem.like.new_ones(part.shape_of(shape)))
    weighted = [*map(storage.zero_duals, range(len(sigmas)))]
    for rays, lengths in storage.projections(ones):
        rays[weighted] = rays[sigmas] * lengths / allowances[rays.number]
    del ones

    def raised(load: Array, number: int) -> Array:
        """A new array, since autograd may need the old."""
        own = storage.zeros(shape)
        storage.backproject(lambda rays: rays[weighted], own, [number])
        return storage.computed(shape, lambda part: torch.maximum(part[load], part[own]))

    load = functools.reduce(raised, range(len(sigmas)), storage.zeros(shape))
    heaviest = storage.largest(item_max(part[load], batch_ndim) for part in storage.grid())
    least = torch.where(heaviest > 0, heaviest / _WIDEST_TAU, 1)
    return storage.computed(shape, lambda part: 1 / part[load].maximum(spread(least, part[load])))


def _tv_steps(problem: Problem, tau: Array, allowance: float) -> Array:
    """`σ_TV`, which the components of a pixel's dual share. A pixel with no next one counts as its own."""
    ndim, gradient = len(problem.shape), problem.regularizers[0].A

    def on_part(part: GridPart) -> Tensor:
        rise = part.apply(gradient, tau).amax(-1 - ndim)
        return (allowance / (2 * ndim * (2 * part[tau] + rise))).unsqueeze(-1 - ndim)

    return problem.storage.computed((1, *problem.shape), on_part, tau)


class CurvatureSizes(SteeredSizes):
    """The steps of `curvature_sizes`, which are steered in each batch item's own metric."""

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        tau: Array,
        sigmas: Sequence[Array],
        ramps: Sequence[Ramp | None],
    ) -> None:
        super().__init__(problem, schedule, tau, sigmas, ramps)
        self.remember({"balance": _FIRST_BALANCE * self._natural})
        duals = []
        for number, (block, sigma) in enumerate(zip(problem.blocks, sigmas, strict=True)):
            share = schedule.probabilities[number]
            if number >= len(problem.data):
                share /= self._steering.ratio
                sigma = problem.storage.computed(block.A.range_shape, operator.itemgetter(sigma))
            duals.append(self._sample([sigma]).to(self._wide) * share)
        self._sampled_steps = {"x": self._sample([tau]).to(self._wide), "y": torch.cat(duals, -1)}

    def _squared(self, name: str, move: Tensor) -> Tensor:
        return item_sum(move**2 / self._sampled_steps[name], len(self.problem.batch_shape))

    def _limited(self, balance: Tensor, epoch: int) -> Tensor:
        # In this metric the terms are smooth near the minimiser, so a dual forgets its errors at a
        # rate of the balance an epoch. Left to fall, the balance collapses.
        return balance.maximum(min(_LEAST_BALANCE, _LEAST_FORGETTING / epoch) * self._natural)
