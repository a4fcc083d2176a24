"""Choosing a device, and asking how much memory it has."""

import contextlib
from pathlib import Path
from typing import Any

import psutil
import torch

from torchspdhg.base.files import size_text
from torchspdhg.errors import InputError


def choose_device(device: Any) -> torch.device:
    """The device named, or for "auto" the first of CUDA, Apple's MPS and the CPU."""
    if device == "auto":
        device = (
            "cuda"
            if torch.cuda.is_available()
            else "mps"
            if torch.backends.mps.is_available()
            else "cpu"
        )
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(
            f"unknown device {device!r}; choose from auto, cpu, cuda, cuda:N, mps"
        ) from None
    present = {
        "cuda": torch.cuda.device_count(),
        "mps": int(torch.backends.mps.is_available()),
        "cpu": 1,
    }
    if (chosen.index or 0) >= present.get(chosen.type, 0):
        raise InputError(
            f"device {str(device)!r} is not available to this build of torch on this machine"
        )
    return chosen


def place(values: torch.Tensor, device: Any) -> torch.Tensor:
    """`values` on the device; `None` leaves them where they are. MPS takes only float32."""
    if device is None:
        return values
    chosen = choose_device(device)
    return (values.float() if chosen.type == "mps" else values).to(chosen)


def free_memory(device: torch.device | None = None) -> int:
    """The bytes that can still be allocated, within any container's or process's limit."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free, process = psutil.virtual_memory().available, psutil.Process()
    with contextlib.suppress(OSError, ValueError):
        free = min(
            free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss
        )
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, cap - process.memory_info().vms)
    return max(int(free), 0)


def require_memory(needed: int, what: str, advice: str, device: torch.device | None = None) -> None:
    """Refuse work that cannot fit."""
    if needed > 2**26 and needed > (free := free_memory(device)):
        raise InputError(
            f"{what} needs {size_text(needed)} of memory, but {size_text(free)} is free; {advice}"
        )
