"""A support mask as short text, so that a `Model` stays a small, plain value."""

import base64
import functools
import math
import zlib

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.errors import InputError


def packed(mask: ArrayLike | str) -> str:
    """The shape and the compressed bits; text is taken to be that already."""
    if isinstance(mask, str):
        return _checked(mask)
    inside = as_array(as_tensor("support", mask)) != 0
    if inside.ndim not in (2, 3) or not inside.any():
        raise InputError(
            f"support must be a 2D or 3D mask with something inside, not shape {inside.shape}"
        )
    bits = base64.b64encode(zlib.compress(np.packbits(inside).tobytes())).decode()
    return f"{'x'.join(map(str, inside.shape))}:{bits}"


@functools.lru_cache(1)  # every copy of a model checks its fields again
def _checked(text: str) -> str:
    unpacked(text)
    return text


def shape_of_packed(text: str) -> tuple[int, ...]:
    """The mask's shape, without unpacking it."""
    return tuple(map(int, text.partition(":")[0].split("x")))


def unpacked(text: str) -> Tensor:
    """The mask again."""
    try:
        sides, bits = text.split(":")
        shape = tuple(map(int, sides.split("x")))
        stored = np.frombuffer(zlib.decompress(base64.b64decode(bits)), np.uint8)
        return torch.from_numpy(np.unpackbits(stored)[: math.prod(shape)].reshape(shape) != 0)
    except (ValueError, zlib.error):
        raise InputError(f"support must be an array, not the text {text[:40]!r}") from None
