"""The check that stands before every compiled kernel, since none of them checks its indices."""

from torch import Tensor

from torchspdhg.errors import InputError


def require_layout(name: str, tensor: Tensor, shape: tuple[int, ...], like: Tensor) -> None:
    """Refuse a tensor that is not contiguous, of `shape`, and of the type and device of `like`."""
    if tensor.shape != shape:
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, but the kernel needs {shape}")
    _require_kind(name, tensor, like)


def require_size(name: str, tensor: Tensor, size: int, like: Tensor) -> None:
    """The same for a tensor that is read as `size` values in a row."""
    if tensor.numel() != size:
        raise InputError(f"{name} has {tensor.numel()} values, but the kernel needs {size}")
    _require_kind(name, tensor, like)


def _require_kind(name: str, tensor: Tensor, like: Tensor) -> None:
    if tensor.dtype != like.dtype or tensor.device != like.device or not tensor.is_contiguous():
        raise InputError(f"{name} must be a contiguous tensor of {like.dtype} on {like.device}")
