"""A start that brings duals, for least squares with TV on a well-sampled slice.

SPDHG's duals lag behind its image, even from the minimiser. But where the views are dense, `AᵀA` is nearly a
convolution `C`, which the cosine transform diagonalises together with `∇ᵀ∇`. So each round takes the true
gradient `g = Aᵀ(Ax̃ − b)`, at the cost of one projection pair, and then nearly solves

    min ⟨g, x⟩ + ½‖x − x̃‖²_C + λ·TV(x)  within the bounds

by over-relaxed PDHG (Condat, 2013) in the metric `C + σ∇ᵀ∇ + μ`, with no projection at all. The residual and
the dual of that TV are the first duals of the ordinary loop, which then certifies the image or goes on.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.cosines import CosineTransform
from torchspdhg.arrays.tensors import item_max, quotient, upload
from torchspdhg.functionals.forms import BoxForm, fit_form
from torchspdhg.geometry import Geometry
from torchspdhg.kernels.relaxed import RelaxedDuals
from torchspdhg.solver import SPDHG, Problem, per_item, plain_tv

# All were tuned on photographs and heads of 256² to 1024² pixels, with 180 to 750 views.
_LEAST_VIEWS = 100  # with fewer, a round's transforms cost more than the epochs that they save
_VIEWS_PER_PIXEL, _WIDEST_GAP = 0.25, 3.0  # of the grid's side; between angles, over their mean gap
# The step of the box's dual, and the least of TV's, over the data term's curvature at a frequency of 1/π.
_BOX_STEP = 1.5
_TV_STEP = 30.0  # over the weight of TV divided by the image's height
_STEPS, _RELAXATION = 14, 1.7
_MOST_ROUNDS = 4
_SETTLED, _STALLED = 1.0, 0.25  # a round's gain over `tol`, and over the gain of the round before
_LONGEST_WAVE = 0.28  # cycles across the grid: the frequency whose gain a constant image has
_RAY_LENGTH = 0.8  # of a typical ray, in sides of the grid
_BALANCE = 1.4  # of the steps that follow, over that of a cold start


def has_dual_start(problem: Problem, geometry: Geometry) -> bool:
    """Whether the problem is of that kind, and its views fill a half turn or a whole one evenly."""
    norm, box, turning = plain_tv(problem.regularizers), problem.g.fused_form(), geometry.rotating()
    fits = [fit_form(block.f.fused_form(), "squares") for block in problem.data]
    if norm is None or norm.threshold or not norm.isotropic or len(problem.shape) != 2:
        return False
    if (
        not (isinstance(box, BoxForm) and box.uniform)
        or turning is None
        or turning.orbit != "circle"
    ):
        return False
    if not all(fit is not None and not fit.weights.ndim for fit in fits):
        return False
    views, side = len(geometry), max(problem.shape)
    period = math.tau if geometry.divergent else math.pi
    angles = np.sort(turning.angles % period)
    gaps = np.diff(angles, append=angles[0] + period)
    dense = views >= max(_LEAST_VIEWS, _VIEWS_PER_PIXEL * side)
    return dense and bool(gaps.max() < _WIDEST_GAP * period / views)


@torch.no_grad()
def bring_duals(
    solver: SPDHG, geometry: Geometry, voxel_size: float, tol: float, from_fbp: bool
) -> None:
    """Take a new solver from its first image to within about `tol` of the optimum, duals included.

    The rounds end early if they stall. If they raise the objective, the solver keeps its image, with zero
    duals. Otherwise `settings["start_rounds"]` counts them.
    """
    rounds = _Rounds(solver, geometry, voxel_size)
    # FBP's streaks beyond the field of view would be the last to go. A fan gained nothing from this.
    if from_fbp and not geometry.divergent:
        rounds.clear_beyond(geometry.image_shape[-1] * geometry.voxel_size / voxel_size / 2)
    first = objective = rounds.measure()
    gained = torch.full_like(first, math.inf)
    for count in range(1, _MOST_ROUNDS + 1):  # noqa: B007
        rounds.improve()
        before, objective = objective, rounds.measure()
        stalled, gained = before - objective > _STALLED * gained, before - objective
        if (stalled | (gained <= _SETTLED * tol * objective)).all():
            break
    if (objective <= first).all():
        rounds.hand_over()
        solver.settings["start_rounds"] = count
    else:
        for variable in (*solver.y, solver.z, solver.variables()["z_ahead"]):
            variable.zero_()


class _Rounds:
    """The `image` x̃ of `(items, H, W)`, which may leave its bounds a little, and the duals that go with it.

    It works in the solver's own duals and `z`, and goes on from its dual of TV.
    """

    def __init__(self, solver: SPDHG, geometry: Geometry, voxel_size: float) -> None:
        self._solver, self._problem = solver, (problem := solver.problem)
        fit, norm = (
            fit_form(problem.data[0].f.fused_form(), "squares"),
            plain_tv(problem.regularizers),
        )
        box = problem.g.fused_form()
        assert fit is not None and norm is not None and isinstance(box, BoxForm)
        level = float(fit.weights) * len(geometry) * voxel_size**3 / geometry.voxel_size
        self.image = solver.x.reshape(-1, *problem.shape).clone()
        like, waves = self.image, [np.arange(side) / (2 * side) for side in problem.shape]
        curvature = level * _gram_spectrum(waves[0], waves[1], len(geometry))
        laplacian = np.add.outer(*(4 * np.sin(math.pi * wave) ** 2 for wave in waves))
        self._curvature = upload(curvature, like.device, like.dtype)
        mu = _BOX_STEP * level
        table = per_item(problem, norm.weight, 0.0, mu, box.lower, box.upper)
        table[:, 1] = quotient(_TV_STEP * table[:, 0], item_max(like.abs(), 1)).clamp(min=mu)
        self._step = table[:, 1, None, None] * upload(laplacian, like.device, like.dtype)
        self._step.add_(self._curvature).add_(mu).reciprocal_()
        self._duals = RelaxedDuals(
            solver.y[-1].view(-1, 2, *problem.shape), table, solver.kernel_backend
        )
        self._transform = CosineTransform(like)
        self._gradient, self._residuals = solver.z, solver.y[:-1]
        self._spare = solver.variables()["z_ahead"]

    def clear_beyond(self, radius: float) -> None:
        """Bring the image as near zero as its bounds allow, beyond so many pixels from the axis."""
        offsets = [np.arange(side) - (side - 1) / 2 for side in self._problem.shape]
        inside = upload(np.hypot.outer(*offsets) <= radius, self.image.device, self.image.dtype)
        self.image = self._solver.g.nearest(self.image.mul_(inside))

    def measure(self) -> Tensor:
        """Project the image and back-project its residual. Returns each item's objective."""
        problem, ndim = self._problem, len(self._problem.batch_shape)
        x, prior = self.image.view_as(self._gradient), problem.regularizers[0]
        objective = prior.f.value(prior.A(x), ndim)
        for rays, projection in problem.storage.projections(x):
            fit = fit_form(rays.f.fused_form(), "squares")
            assert fit is not None
            objective = objective + rays.f.value(projection, ndim)
            torch.sub(projection, fit.data, out=rays[self._residuals]).mul_(fit.weights)
        problem.storage.backproject(lambda rays: rays[self._residuals], self._gradient)
        return objective.reshape(-1)

    def improve(self) -> None:
        """Nearly solve the model about the image."""
        x, gradient = self.image, self._gradient.view_as(self.image)
        moved, force = (
            torch.zeros_like(x),
            self._spare.view_as(x),
        )  # `moved` is the spectrum of x − x̃
        for left in reversed(range(_STEPS)):
            # The last step is plain, so that the duals lie within their domain.
            relaxation = _RELAXATION if left else 1.0
            self._duals.step(x, gradient, relaxation, force)
            step = self._transform(force).addcmul_(self._curvature, moved).mul_(self._step)
            moved.sub_(step, alpha=relaxation)
            x.sub_(self._transform(step, inverse=True), alpha=relaxation)

    def hand_over(self) -> None:
        """Give the solver the image, and a `z` that goes with the duals of the last `measure`."""
        solver, prior = self._solver, self._problem.regularizers[0]
        solver.x.copy_(solver.g.nearest(self.image.view_as(solver.x)))
        self._spare.copy_(solver.z.add_(prior.A.T(solver.y[-1])))
        solver.sizes.remember({"balance": _BALANCE * solver.sizes.memory["balance"]})


def _gram_spectrum(down: np.ndarray, across: np.ndarray, views: int) -> np.ndarray:
    """The gains of `AᵀA` for each view, at these frequencies of a grid of unit pixels.

    By the Fourier slice theorem they are `1/(π|ω|)` where the views overlap. Beyond that, each view acts alone
    with the length of its rays. Linear interpolation multiplies both by `sinc²`.
    """
    side = max(len(down), len(across))
    frequency = np.maximum(np.hypot.outer(down, across), _LONGEST_WAVE / side)
    aperture = np.outer(np.sinc(down) ** 2, np.sinc(across) ** 2)
    return np.maximum(1 / (math.pi * frequency), _RAY_LENGTH * side / views) * aperture
