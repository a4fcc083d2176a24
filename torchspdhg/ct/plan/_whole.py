"""Running a plan in one solver, with plain tensors that monitors and autograd can follow."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, needs_gradient
from torchspdhg.certificate import Gap
from torchspdhg.ct._defaults import default_subsets
from torchspdhg.ct._dual_start import bring_duals, has_dual_start
from torchspdhg.ct._judge import judge
from torchspdhg.ct._model import Model
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.plan._plan import Plan
from torchspdhg.errors import TorchspdhgWarning
from torchspdhg.functionals import Denoiser, PlugAndPlay
from torchspdhg.solver import SPDHG, Callback, Monitor, Problem, Replay, Result, solve_saving
from torchspdhg.solver.sampling import Joint
from torchspdhg.solver.sampling import resolve as resolve_sampling
from torchspdhg.solver.steps import Auto
from torchspdhg.solver.steps import resolve as resolve_rule


@dataclass(frozen=True)
class Followed:
    """What autograd follows: `inputs` in place of the scan's arrays, "weight" or "start", and a `denoiser`.

    The denoiser, of this `denoiser_weight`, stands in for the model's prior.
    """

    inputs: Mapping[str, Tensor] = field(default_factory=dict)
    denoiser: Denoiser | None = None
    denoiser_weight: Tensor | None = None


@dataclass(frozen=True)
class _Recipe:
    """How the solver is made, as a value, so that a gradient can make it again with other tensors."""

    plan: Plan
    scan: Scan
    weight: Tensor
    start: object
    denoiser: Denoiser | None

    def problem(self) -> Problem:
        model, method, g = self.plan.model, self.plan.method, None
        if self.denoiser is not None:
            g = PlugAndPlay(self.denoiser, self.weight, len(model.grid), model.constrained())
        split = method.subsets, method.partition, method.seed
        device = self.plan.resources.device
        return model.problem(self.scan, *split, device, method.backend, weight=self.weight, g=g)

    def solver(self) -> SPDHG:
        problem, model, method = self.problem(), self.plan.model, self.plan.method
        start: Result | Tensor | None = None
        if isinstance(self.start, str) and self.start == "fbp":
            start = model.start(self.scan, problem.like.device)
        elif isinstance(self.start, Result):
            kept, shape = self.start.iterates, (*problem.batch_shape, *problem.shape)
            if kept is not None and kept.x.shape == shape:
                start = replace(self.start, image=problem.image(kept.x))
            else:
                start = replace(
                    self.start, image=model.padded(self.start.image.detach(), self.scan)
                )
        elif self.start is not None:
            start = model.padded(as_tensor("start", self.start), self.scan)
        return SPDHG(problem, method.sampling, method.steps, seed=method.seed, start=start)

    def given(self, values: Mapping[str, Tensor]) -> "_Recipe":
        own = {name: values[name] for name in ("weight", "start") if name in values}
        arrays = {name: values[name] for name in values if name not in own}
        return replace(self, scan=self.scan.replace(None, **arrays), **own)  # type: ignore[arg-type]

    def attach(self, result: Result, inputs: Mapping[str, Tensor]) -> None:
        """Give the uncropped result's image and objective a graph to the `inputs`, and to a denoiser."""
        module = (
            self.denoiser if isinstance(self.denoiser, torch.nn.Module) else torch.nn.Identity()
        )
        parameters, method = list(filter(needs_gradient, module.parameters())), self.plan.method
        if not (inputs or parameters) or result.ended == "diverged":
            return
        # A warm start may end at once, which says nothing of how the minimiser depends on the inputs.
        cold, taken = isinstance(self.start, Result) and method.tol > 0, result.epochs
        recipe = replace(self, start="fbp") if cold else self

        def length(solver: SPDHG) -> int:
            with warnings.catch_warnings(action="ignore", category=TorchspdhgWarning):
                return solver.solve(method.epochs, Gap(method.tol)).epochs if cold else taken

        replay = Replay(inputs, lambda values: recipe.given(values).solver(), length, parameters)
        replay.attach(result, self.given(inputs).problem())


def _wants_dual_start(plan: Plan, solver: SPDHG) -> bool:
    """Other subsets, samplings or steps, or a tolerance of 0, mean that the user wants to see epochs run."""
    method, geometry = plan.method, plan.geometry
    usual = (
        isinstance(method.subsets, int)
        and method.subsets == default_subsets(geometry)
        and resolve_sampling(method.sampling) == Joint()
        and resolve_rule(method.steps) == Auto()
    )
    # A result of this very problem needs nothing more.
    far = method.starts_from_fbp or (
        isinstance(method.start, Result) and solver.known_bound is None
    )
    padded = any(plan.model.margins or ())
    return (
        usual and far and method.tol > 0 and not padded and has_dual_start(solver.problem, geometry)
    )


def judge_run(result: Result, scan: Scan, model: Model, solver: SPDHG) -> None:
    """Add what the run says of the scan to the result, before the run's own warnings."""
    own, result.warnings = result.warnings, []
    judge(result, scan, model, solver)
    result.warnings += own


def solve_whole(
    plan: Plan,
    scan: Scan,
    monitors: Sequence[Monitor] = (),
    callback: Callback | None = None,
    checkpoint: Path | None = None,
    followed: Followed | None = None,
    began: float | None = None,
) -> Result:
    """Run the plan, or continue it if the `checkpoint` exists. The history's clock `began` at this time."""
    began, followed = time.perf_counter() if began is None else began, followed or Followed()
    model, method, weight = plan.model, plan.method, followed.denoiser_weight
    plan.require_room()
    if weight is None:
        weight = torch.tensor(model.weight, dtype=torch.float64)
    recipe = _Recipe(plan, scan, weight, method.start, followed.denoiser)
    with torch.no_grad():
        solver = recipe.solver()
        solver.settings["model"], solver.seconds = model.to_dict(), time.perf_counter() - began
        solver.settings |= plan.kept
        if checkpoint is not None and checkpoint.exists():
            solver.restore(checkpoint)
        elif not followed.inputs and _wants_dual_start(plan, solver):
            bring_duals(
                solver, plan.geometry, model.voxel_size or 1.0, method.tol, method.starts_from_fbp
            )
        if not any(isinstance(monitor, Gap) for monitor in monitors):
            monitors = [Gap(method.tol), *monitors]
        result = solve_saving(solver, method.epochs, monitors, callback, checkpoint)
    judge_run(result, scan, model, solver)
    recipe.attach(result, followed.inputs)
    home = scan.sinogram.device
    result.image = model.cropped(result.image).to(home)
    result.iterates = result.iterates and result.iterates.to(home)
    result.objective, result.gap = result.objective.to(home), result.gap.to(home)
    result.voxel_size, result.unit = model.voxel_size or 1.0, scan.unit
    result.settings |= plan.recorded(scan)
    if followed.denoiser is not None:
        result.settings |= {"prior": "plug-and-play", "tv": weight.tolist()}
    return result
