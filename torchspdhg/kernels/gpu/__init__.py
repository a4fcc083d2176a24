"""Triton kernels. Only the modules here import Triton, and only when a device needs them."""

import threading

import torch

from torchspdhg.base.checks import warn

_verdicts: dict[torch.device, bool] = {}
_checking = threading.Lock()


def trusted(device: torch.device) -> bool:
    """Whether the kernels give right answers on `device`. The first call checks, and warns if not."""
    with _checking:
        if device not in _verdicts:
            try:
                from torchspdhg.kernels.gpu.check import TOLERANCE, errors

                wrong = [
                    f"{name} is off by {error:.1e}"
                    for name, error in errors(device).items()
                    if not error <= TOLERANCE
                ]
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                wrong = [f"{type(error).__name__}: {str(error).strip()[:200]}"]
            if wrong:
                warn(
                    f"the Triton kernels cannot be used on {device} ({'; '.join(wrong)}), "
                    "so plain torch runs, which is slower"
                )
            _verdicts[device] = not wrong
        return _verdicts[device]
