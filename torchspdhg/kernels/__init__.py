"""The projector kernels, and the choice among them. Nothing here is public."""

from typing import TYPE_CHECKING

import torch

from torchspdhg.base.checks import named
from torchspdhg.errors import InputError
from torchspdhg.kernels._layout import require_layout
from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import Rays
from torchspdhg.kernels._steps import StepKernels
from torchspdhg.kernels._voxel_driven import ProjectionMatrices
from torchspdhg.kernels.reference import ReferenceProjector

if TYPE_CHECKING:
    from torchspdhg.kernels.cpu.tgv import GeneralizedSteps

__all__ = [
    "BACKENDS",
    "ProjectionMatrices",
    "Projector",
    "Rays",
    "StepKernels",
    "choose_backend",
    "generalized_steps",
    "make_projector",
    "permute_lanes",
    "require_layout",
    "step_kernels",
]

BACKENDS = dict.fromkeys(("auto", "numba", "triton", "torch"))


def choose_backend(backend: str, device: torch.device) -> str:
    """The back end that runs on `device` when `backend` is asked for."""
    named("backend", backend, BACKENDS)
    if backend == "numba" and device.type != "cpu":
        raise InputError(f"backend 'numba' runs on the CPU, but the tensor is on {device}")
    if backend == "triton" or (backend == "auto" and device.type == "cuda"):
        from torchspdhg.kernels.gpu import trusted

        return "triton" if trusted(device) else "torch"
    if backend == "auto":
        return "numba" if device.type == "cpu" else "torch"
    return backend


def make_projector(rays: Rays, backend: str, device: torch.device, dtype: torch.dtype) -> Projector:
    """The fastest projector pair of a chosen back end."""
    if backend == "triton":
        from torchspdhg.kernels.gpu.projectors import TritonProjector

        return TritonProjector(rays, device, dtype)
    if backend == "torch":
        return ReferenceProjector(rays, device)
    from torchspdhg.kernels.cpu import _compile, cone, fan, general, parallel

    lanes = _compile.permute_lanes() if dtype == torch.float32 else 0
    for suits, kind in (
        (parallel.suits, parallel.ParallelProjector),
        (fan.suits, fan.FanProjector),
        (cone.suits, cone.ConeProjector),
    ):
        if suits(rays, lanes):
            return kind(rays, lanes)
    return general.GeneralProjector(rays, _compile.vector_lanes())


def permute_lanes() -> int:
    """How many floats this processor's registers can permute: 16, 8, or 0 on the portable path."""
    from torchspdhg.kernels.cpu import _compile

    return _compile.permute_lanes()


def step_kernels(
    backend: str, like: torch.Tensor, items: int, shape: tuple[int, ...]
) -> StepKernels:
    """The fused updates of the "numba" or "triton" back end, for `items` images of `shape`."""
    if backend == "triton":
        from torchspdhg.kernels.gpu.steps import TritonSteps

        return TritonSteps(like, items, shape)
    from torchspdhg.kernels.cpu.steps import NumbaSteps

    return NumbaSteps(like, items, shape)


def generalized_steps(like: torch.Tensor, items: int, shape: tuple[int, ...]) -> "GeneralizedSteps":
    """The fused update of TGV, for `items` slices of `shape` on the CPU."""
    from torchspdhg.kernels.cpu.tgv import GeneralizedSteps

    return GeneralizedSteps(like, items, shape)
