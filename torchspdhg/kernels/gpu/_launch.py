"""The one place where kernels are launched."""

import contextlib
from typing import Any

import torch
from torch import Tensor


def launch(kernel: Any, programs: int, first: Tensor, *arguments: Any, **constants: Any) -> None:
    """Run `programs` instances on the device of `first`; Triton alone would use the current one."""
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        kernel[(programs,)](first, *arguments, enable_fp_fusion=True, **constants)
