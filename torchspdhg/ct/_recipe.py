"""How `reconstruct` makes its solver, as a value, so that a gradient can make it again."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, needs_gradient
from torchspdhg.arrays.types import Device
from torchspdhg.ct._model import Model
from torchspdhg.ct._scan import Scan
from torchspdhg.errors import TorchspdhgWarning
from torchspdhg.functionals import Denoiser, PlugAndPlay
from torchspdhg.monitors import Gap
from torchspdhg.operators.partitions import Subsets
from torchspdhg.solver import SPDHG, Problem, Replay, Result
from torchspdhg.solver.sampling import SamplingLike
from torchspdhg.solver.steps import StepRule


@dataclass(frozen=True)
class Recipe:
    """A settled `model` and a method. A `denoiser` of this `weight` stands in for the model's prior."""

    scan: Scan
    model: Model
    weight: Tensor
    denoiser: Denoiser | None
    subsets: Subsets | None
    partition: str
    sampling: SamplingLike
    steps: StepRule | str
    start: Any
    seed: int
    device: Device | None
    backend: str

    def problem(self) -> Problem:
        """Autograd follows the scan's arrays and the weight."""
        model = self.model
        method = (self.subsets, self.partition, self.seed, self.device, self.backend)
        g = None
        if self.denoiser is not None:
            g = PlugAndPlay(self.denoiser, self.weight, len(model.grid), model.constrained())
        return model.problem(self.scan, *method, weight=self.weight, g=g)

    def solver(self) -> SPDHG:
        """At its start."""
        problem, model, start = self.problem(), self.model, self.start
        if isinstance(start, str) and start == "fbp":
            start = model.start(self.scan, problem.like.device)
        elif isinstance(start, Result):
            kept, shape = start.iterates, (*problem.batch_shape, *problem.shape)
            if kept is not None and kept.x.shape == shape:
                start = replace(start, image=problem.image(kept.x))
            else:
                start = replace(start, image=model.padded(start.image.detach(), self.scan))
        elif start is not None:
            start = model.padded(as_tensor("start", start), self.scan)
        return SPDHG(problem, self.sampling, self.steps, seed=self.seed, start=start)

    def given(self, values: Mapping[str, Tensor]) -> "Recipe":
        """With other tensors for the scan's arrays, "weight" or "start"."""
        own = {name: values[name] for name in ("weight", "start") if name in values}
        arrays = {name: values[name] for name in values if name not in own}
        return replace(self, scan=self.scan.replace(None, **arrays), **own)  # type: ignore[arg-type]

    def attach(self, result: Result, inputs: Mapping[str, Tensor], epochs: int, tol: float) -> None:
        """Give the uncropped result's image and objective a graph to the `inputs`, and to a denoiser."""
        module = (
            self.denoiser if isinstance(self.denoiser, torch.nn.Module) else torch.nn.Identity()
        )
        parameters = list(filter(needs_gradient, module.parameters()))
        if not (inputs or parameters) or result.ended == "diverged":
            return
        # A warm start may end at once, which says nothing of how the minimiser depends on the inputs.
        cold, taken = isinstance(self.start, Result) and tol > 0, result.epochs
        recipe = replace(self, start="fbp") if cold else self

        def length(solver: SPDHG) -> int:
            with warnings.catch_warnings(action="ignore", category=TorchspdhgWarning):
                return solver.solve(epochs, Gap(tol)).epochs if cold else taken

        replay = Replay(inputs, lambda values: recipe.given(values).solver(), length, parameters)
        replay.attach(result, self.given(inputs).problem())
