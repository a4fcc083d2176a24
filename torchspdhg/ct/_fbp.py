"""Filtered back-projection, and FDK for cone beams."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchspdhg.arrays.types import ArrayLike, Device
from torchspdhg.ct._backprojection import Interpolation, for_transpose
from torchspdhg.ct._filter import Filter
from torchspdhg.ct._scan import Scan, as_scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry, ParallelBeam
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.kernels.devices import place
from torchspdhg.operators import Radon

START_WINDOW = "gaussian"
_ON_HOST, _ON_DEVICE = (
    2**18,
    2**24,
)  # filtered values at a time: a cache's worth, or many for a launch
_LEAST_VIEWS = 12
#: Takes filtered views, their geometry and margin, the grid's shape and the voxel size.
Spread = Callable[[Tensor, Rotating, int, tuple[int, ...], float], Tensor]


def fbp(
    sinogram: Scan | ArrayLike,
    geometry: Geometry | None = None,
    *,
    image_shape: tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    window: str = "ramp",
    device: Device | None = None,
) -> Tensor:
    """Filtered back-projection of a `Scan`, or of an array and its geometry; FDK for a cone beam.

    The scale is that of `reconstruct`. Short scans, uneven angles and offset axes are weighted, and
    masked rays are interpolated. `window` is "ramp", "shepp-logan", "hann" or "gaussian".
    """
    scan = as_scan(sinogram, geometry)
    if not has_fbp(scan.geometry):
        raise InputError("FBP needs a circular scan that is given by angles; use reconstruct")
    shape = None if image_shape is None else tuple(image_shape)[-scan.geometry.ndim :]
    A = Radon(scan.geometry, shape, voxel_size)
    return _filtered_backprojection(scan, A, window, device, _interpolated).to(scan.sinogram.device)


@torch.no_grad()
def first_image(
    scan: Scan, shape: tuple[int, ...], voxel_size: float | None, device: Device | None = None
) -> Tensor:
    """A smooth FBP to start a run from. Its noise would only slow the run."""
    A = Radon(scan.geometry, shape, voxel_size)
    return _filtered_backprojection(scan, A, START_WINDOW, device, spread_roughly)


def has_fbp(geometry: Geometry) -> bool:
    """Whether the geometry is circular."""
    return geometry.orbit == "circle"


def _filtered_backprojection(
    scan: Scan, A: Radon, window: str, device: Device | None, spread: Spread
) -> Tensor:
    geometry = scan.geometry
    assert isinstance(geometry, Rotating)
    data, shape = place(scan.filled(), device), A.domain_shape[-geometry.ndim :]
    batch, data = data.shape[: -geometry.ndim], data.reshape(-1, *geometry.shape)
    ramp = Filter(geometry, shape, A.voxel_size, window, data)
    room = _ON_HOST if data.device.type == "cpu" else _ON_DEVICE
    fitting = room // (ramp.size * math.prod(geometry.shape[1:-1]))
    step, items = max(_LEAST_VIEWS, fitting), max(1, fitting // len(geometry))
    image = data.new_zeros(len(data), *shape)
    for item in range(0, len(data), items):
        for first in range(0, len(geometry), step):
            views = slice(first, first + step)
            filtered = ramp(data[item : item + items, views], views)
            part = spread(filtered, geometry[views], ramp.margin, shape, A.voxel_size)
            image.narrow(0, item, len(part)).add_(part)
    return image.reshape(*batch, *shape)


def _interpolated(
    filtered: Tensor, geometry: Rotating, margin: int, shape: tuple[int, ...], voxel_size: float
) -> Tensor:
    return Interpolation(geometry, margin, shape, voxel_size)(filtered)


def spread_roughly(
    filtered: Tensor, geometry: Rotating, margin: int, shape: tuple[int, ...], voxel_size: float
) -> Tensor:
    """The back-projection that a start takes."""
    if isinstance(geometry, ParallelBeam):
        return _interpolated(filtered, geometry, margin, shape, voxel_size)
    wide, values = for_transpose(filtered, geometry, margin, shape, voxel_size)
    return Radon(wide, shape, voxel_size).T(values)
