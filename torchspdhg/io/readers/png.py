"""A sinogram as a grey PNG picture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from torchspdhg.arrays.devices import require_memory
from torchspdhg.errors import InputError
from torchspdhg.io._source import Source


def recognizes(path: Path, head: bytes) -> bool:
    """By the signature."""
    return head.startswith(b"\x89PNG\r\n\x1a\n")


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """Grey may be stored as three equal colours, and may be opaque throughout."""
    raw = path.read_bytes()
    width, height = np.frombuffer(raw, ">u4", 2, 16).tolist()
    require_memory(8 * width * height, str(path), "is its header right?")
    picture = np.atleast_3d(imagecodecs.png_decode(raw))
    colours = picture[..., : 3 if picture.shape[2] > 2 else 1]
    see_through = picture.shape[2] in (2, 4) and np.ptp(picture[..., -1])
    if see_through or np.ptp(colours, axis=2).any():
        raise InputError(
            f"{path} is a colour picture, not grey values; save the sinogram's own numbers"
        )
    return Source("PNG", picture[..., 0])
