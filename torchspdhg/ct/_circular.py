"""A scan that is given by vectors, as the circular one that it is."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.ct._scan import Scan
from torchspdhg.errors import InputError
from torchspdhg.geometry.circular import Circular, recognised


def as_circular(scan: Scan, purpose: str) -> tuple[Scan, Circular]:
    """The scan on a geometry of angles with square pixels, and how it was brought there."""
    if (found := recognised(scan.geometry)) is None:
        raise InputError(
            f"{purpose} needs a circular scan in a parallel, fan or cone beam; use reconstruct"
        )
    values, geometry = scan.filled().flip(found.flipped), found.geometry
    if abs(found.aspect - 1) > 1e-6:
        count = math.floor((geometry.shape[1] - 1) * found.aspect) + 1
        values = read_at(values, -2, np.arange(count) / found.aspect)
        geometry = geometry.replace(detector_shape=values.shape[-2:])
    return Scan(values, geometry), found


def read_at(values: Tensor, axis: int, places: np.ndarray) -> Tensor:
    """Linear interpolation along an axis, which is counted from the end."""
    last = values.shape[axis] - 1
    below = np.floor(places).clip(0, last).astype(np.int64)
    low, high = (
        values.index_select(axis, torch.from_numpy(index).to(values.device))
        for index in (below, np.minimum(below + 1, last))
    )
    share = upload(places - below, values.device, values.dtype)
    return torch.lerp(low, high, share.reshape(-1, *[1] * (-1 - axis)))
