"""Choosing the device on which the kernels are fastest."""

import functools
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.devices import named_device
from torchspdhg.base.checks import warn
from torchspdhg.geometry import ParallelBeam
from torchspdhg.kernels import Rays, choose_backend, make_projector


def choose_device(device: Any) -> torch.device:
    """The device named. "auto" is a GPU that runs Triton, or else whichever is faster of it and the CPU."""
    if device != "auto":
        return named_device(device)
    if not (torch.cuda.is_available() or torch.backends.mps.is_available()):
        return torch.device("cpu")
    gpu = torch.device("cuda" if torch.cuda.is_available() else "mps")
    return gpu if choose_backend("auto", gpu) == "triton" else _faster_of(gpu)


@functools.cache
def _faster_of(gpu: torch.device) -> torch.device:
    seconds = {device: _pair_seconds(device) for device in (torch.device("cpu"), gpu)}
    fast, slow = sorted(seconds, key=seconds.__getitem__)
    warn(
        f"{gpu} has no compiled kernels; using {fast}, which projects "
        f"{seconds[slow] / seconds[fast]:.2g} times as fast as {slow} here (--device)"
    )
    return fast


def _pair_seconds(device: torch.device) -> float:
    """For one subset of a usual slice."""
    geometry = ParallelBeam(np.arange(12) * np.pi / 12, 512)
    rays, backend = Rays(geometry, geometry.image_shape, 1.0), choose_backend("auto", device)
    projector, times = make_projector(rays, backend, device, torch.float32), []
    image, data = (
        torch.ones(1, *shape, dtype=torch.float32, device=device)
        for shape in (rays.shape, geometry.shape)
    )
    for _ in range(3):
        began = time.perf_counter()
        projector.project(image, data)
        projector.backproject(data, image)
        float(image.sum())  # waits for the device
        times.append(time.perf_counter() - began)
    return min(times)


def place(values: Tensor, device: Any) -> Tensor:
    """`values` on the device; `None` leaves them where they are. MPS takes only float32."""
    if device is None:
        return values
    chosen = choose_device(device)
    return (values.float() if chosen.type == "mps" else values).to(chosen)
