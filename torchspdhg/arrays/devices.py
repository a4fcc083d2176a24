"""Devices by name, and how much memory they have."""

import ctypes
import sys
from typing import Any

import psutil
import torch

from torchspdhg.base.files import size_text
from torchspdhg.base.limits import room_within_limits
from torchspdhg.errors import InputError


class TooLarge(InputError, MemoryError):
    """Work that is foreseen not to fit."""


def named_device(device: Any) -> torch.device:
    """The device, if this machine has it."""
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


def free_memory(device: torch.device | None = None) -> int:
    """The bytes that can still be allocated, within any container's, job's or process's limit."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free, process = psutil.virtual_memory().available, psutil.Process()
    free = min(free, room_within_limits(process.memory_info().rss))
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, cap - process.memory_info().vms)
    return max(int(free), 0)


def require_memory(needed: int, what: str, advice: str, device: torch.device | None = None) -> None:
    """Refuse work that cannot fit."""
    if needed > 2**26 and needed > (free := free_memory(device)):
        raise TooLarge(
            f"{what} needs {size_text(needed)} of memory, but {size_text(free)} is free; {advice}"
        )


def return_freed_memory() -> None:
    """glibc keeps freed arrays of up to 32 MB for later, where they count against a budget."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
