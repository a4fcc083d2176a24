"""Turning what users pass into tensors, and arithmetic by batch item."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.errors import InputError


def as_tensor(name: str, values: Any) -> Tensor:
    """Return a float32 or float64 tensor, sharing memory where the layout allows."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(_native_floats(name, values))
    if values.is_complex():
        raise InputError(f"{name} must be real, not {values.dtype}")
    return values if values.dtype in (torch.float32, torch.float64) else values.float()


def _native_floats(name: str, values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"{name} is a masked array; pass its mask as weights or as a mask")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
    array = array.astype(np.float64 if double else np.float32, copy=False)
    # torch takes neither negative strides nor read-only memory.
    shareable = array.flags.writeable and array.flags.aligned and min(array.strides, default=0) >= 0
    return array if shareable else array.copy()


def as_array(values: Any) -> np.ndarray:
    """Return `values` as a NumPy array on the host."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def holds_values(values: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape but nothing to read."""
    return values.untyped_storage().device.type != "meta"


def require_finite(name: str, values: Tensor) -> Tensor:
    """Return `values`, or refuse them if any is NaN or infinite."""
    if values.numel() and holds_values(values):
        extremes = torch.stack(values.detach().aminmax())
        if not extremes.isfinite().all():
            raise InputError(f"{name} has {int((~values.isfinite()).sum())} NaN or infinite values")
    return values


def widest_float(device: torch.device) -> torch.dtype:
    """The most precise type on `device`; Apple's MPS has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def item_sum(values: Tensor, batch_ndim: int) -> Tensor:
    """Sum over all but the batch axes, in float64 where the device has it."""
    if values.ndim > max(batch_ndim, 1) + 1 or (batch_ndim == 0 and values.ndim == 2):
        # Rows are short enough for their own precision, and this avoids a float64 copy.
        values = values.sum(-1)
    flat = values.reshape(*values.shape[:batch_ndim], -1)
    return flat.sum(-1, dtype=widest_float(values.device))


def item_max(values: Tensor, batch_ndim: int) -> Tensor:
    """The largest entry of each batch item."""
    return values.reshape(*values.shape[:batch_ndim], -1).amax(-1)


def item_norm(values: Tensor, batch_ndim: int) -> Tensor:
    """The Euclidean norm of each batch item."""
    if values.ndim > batch_ndim + 1:
        values = torch.linalg.vector_norm(values, dim=-1)
    return item_sum(values.to(widest_float(values.device)).square(), batch_ndim).sqrt()


def spread(per_item: Tensor, like: Tensor) -> Tensor:
    """Shape one number per batch item so that it broadcasts against `like`."""
    return per_item.to(like.dtype).reshape(per_item.shape + (1,) * (like.ndim - per_item.ndim))


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, and zero where `bottom` is."""
    empty = bottom == 0
    return torch.where(empty, 0, top / torch.where(empty, 1, bottom))


def upload(table: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Copy a host table to `device`."""
    return torch.from_numpy(np.array(table, order="C")).to(dtype).to(device)


def seeded_normal(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """Gaussian noise from a generator of our own, equal on every device."""
    values = np.random.default_rng(seed).standard_normal(shape, dtype=np.float32)
    return torch.from_numpy(np.asarray(values)).to(like.dtype).to(like.device)


def parameter(name: str, values: Any) -> Tensor:
    """A number or array as a tensor; a plain number keeps all its digits."""
    if isinstance(values, bool | str) or values is None:
        raise InputError(f"{name} must be a number or an array, not {values!r}")
    if isinstance(values, list | tuple) and any(isinstance(item, Tensor) for item in values):
        return torch.stack([parameter(name, item) for item in values])
    plain = isinstance(values, int | float)
    return torch.tensor(values, dtype=torch.float64) if plain else as_tensor(name, values)


def non_negative_parameter(name: str, values: Any) -> Tensor:
    """A finite parameter with no entry below zero."""
    tensor = require_finite(name, parameter(name, values))
    if tensor.numel() and holds_values(tensor) and tensor.min() < 0:
        raise InputError(
            f"{name} must not be negative, but reaches {float(tensor.detach().min()):g}"
        )
    return tensor


def needs_gradient(values: Any) -> bool:
    """Whether autograd is to follow `values` now."""
    return isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled()


def detached(values: Any) -> Any:
    """A tensor without its graph; anything else as it is."""
    return values.detach() if isinstance(values, Tensor) else values
