"""Each Triton kernel against another implementation, on a small and awkward case."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.geometry import ConeBeam, FanBeam, ParallelBeam
from torchspdhg.kernels._rays import Rays
from torchspdhg.kernels._voxel_driven import ProjectionMatrices
from torchspdhg.kernels.cpu.steps import NumbaSteps
from torchspdhg.kernels.gpu.projectors import TritonProjector
from torchspdhg.kernels.gpu.steps import TritonSteps
from torchspdhg.kernels.gpu.voxel_driven import backprojected
from torchspdhg.kernels.reference import ReferenceProjector

TOLERANCE = 1e-4
_HOST = torch.device("cpu")


def _random(*shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(shape).random(shape, np.float32))


def _error(found: list[Tensor], right: list[Tensor]) -> float:
    return float(
        torch.stack(
            [(a.cpu() - b).abs().max() / b.abs().max() for a, b in zip(found, right, strict=True)]
        ).max()
    )


def errors(device: torch.device) -> dict[str, float]:
    """The largest relative error of each kernel."""
    angles, distances = [0.0, 0.7, 1.9, 4.0], {"source_to_axis": 30.0, "source_to_detector": 50.0}
    fan: Any = FanBeam
    cone: Any = ConeBeam
    cases = {
        "parallel beam": (ParallelBeam(angles, 13), (7, 10), 5),
        "fan beam": (fan(angles, 13, **distances), (7, 10), 1),
        "cone beam": (cone(angles, (4, 7), **distances), (3, 5, 6), 1),
        "turned panel": (cone(angles[1:3], (4, 7), tilt=0.1, **distances), (3, 5, 6), 1),
    }
    found = {}
    for name, (geometry, shape, items) in cases.items():
        rays, outputs = Rays(geometry, shape, 0.9), []
        for projector, where in (
            (TritonProjector(rays, device, torch.float32), device),
            (ReferenceProjector(rays, _HOST), _HOST),
        ):
            image, data = (
                _random(items, *shape).to(where),
                _random(items, *geometry.shape).to(where),
            )
            outputs.append([torch.empty_like(data), torch.empty_like(image)])
            projector.project(image, outputs[-1][0])
            projector.backproject(data, outputs[-1][1])
        found[name] = _error(*outputs)
    matrices = ProjectionMatrices(_random(4, 4, 4).numpy() + np.array([0, 0, 0, 9]))
    views, grid = _random(2, 4, 3, 5), (2, 3, 5)
    found["FBP"] = _error(
        [backprojected(matrices.table, None, views.to(device), grid)],
        [matrices.on_grid(views, grid)],
    )
    for shape in ((9, 17), (3, 5, 11)):
        found[f"{len(shape)}D step"] = _error(
            _step(TritonSteps, device, shape), _step(NumbaSteps, _HOST, shape)
        )
    return found


def _step(kind: Any, device: torch.device, shape: tuple[int, ...]) -> list[Tensor]:
    x, z, change = _random(3, 2, *shape).to(device)
    kernels, table = (
        kind(x, 2, shape),
        torch.tensor([[0.1, 0.8, 0.3, 1, 0.2, 0.9, 1, 2]] * 2).to(device),
    )
    dual = x.new_zeros(2, len(shape), *shape)
    x, dual = kernels.tv(x, dual, z, change, table, 3.0, True, True)
    kernels.vary(*_random(2, 2, *shape).to(device))
    for more in (True, False):
        x, dual = kernels.tv(x, dual, z, change, table, 3.0, True, more)
    projection, y, data, weights = _random(4, 2, 3, 70).to(device)
    weights, coupling = (
        (weights, _random(2, 3, 5, 5)) if len(shape) == 3 else (x.new_ones(()), _random(2, 5, 5))
    )
    kernels.fit(
        projection,
        y,
        data,
        weights,
        _random(2).to(device),
        _random(5, 70).to(device),
        coupling.to(device),
    )
    return [x, dual, z, change, projection, y]
