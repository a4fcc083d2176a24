"""Filtered back-projection, and FDK for cone beams."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchspdhg.arrays.precision import full_precision
from torchspdhg.arrays.types import ArrayLike, Device
from torchspdhg.ct._backprojection import Interpolation, for_transpose
from torchspdhg.ct._circular import as_circular, read_at
from torchspdhg.ct._filter import Filter
from torchspdhg.ct._scan import Scan, as_scan
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.kernels.devices import place
from torchspdhg.operators import Radon

START_WINDOW = "gaussian"
# Filtered values at a time: a cache's worth, or many for a launch.
_ON_HOST, _ON_DEVICE = 2**18, 2**24
_LEAST_VIEWS = 12
#: Takes filtered views, their geometry and margin, the grid's shape and the voxel size.
Spread = Callable[[Tensor, Rotating, int, tuple[int, ...], float], Tensor]


@full_precision()
def fbp(
    sinogram: Scan | ArrayLike,
    geometry: Geometry | None = None,
    *,
    image_shape: tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    window: str = "ramp",
    device: Device | None = None,
) -> Tensor:
    """Filtered back-projection, which is FDK for a cone beam. Autograd follows the sinogram.

    Short scans, uneven angles and offset axes are weighted, and masked rays are interpolated.

    Args:
        sinogram: A `Scan`, or line integrals of shape `(…, views, bins)` or `(…, views, rows, bins)`.
        geometry: For an array: any parallel, fan or cone beam on a circle, also one given by vectors.
        image_shape: `(H, W)` or `(Z, H, W)`; by default what the detector covers.
        voxel_size: In the unit of the geometry's lengths; by default the detector's pixel at the axis.
        window: "ramp", "shepp-logan", "hann" or "gaussian", from the sharpest to the smoothest.
        device: Where to work; by default where the sinogram is.

    Returns:
        The image, at the scale of `reconstruct`, on the sinogram's device.

    Example:
        >>> geometry = tsp.ParallelBeam(np.arange(90) * np.pi / 90, detector_size=64)
        >>> tsp.fbp(tsp.phantoms.shepp_logan(64).project(geometry), geometry).shape
        torch.Size([64, 64])
    """
    scan = as_scan(sinogram, geometry)
    shape = None if image_shape is None else tuple(image_shape)[-scan.geometry.ndim :]
    A = Radon(scan.geometry, shape, voxel_size)
    if not has_fbp(scan.geometry):
        return _from_vectors(scan, A, window, device)
    return _filtered_backprojection(scan, A, window, device, _interpolated).to(scan.sinogram.device)


def _from_vectors(scan: Scan, A: Radon, window: str, device: Device | None) -> Tensor:
    """On a grid about the axis, wide enough to hold the wanted one. Half a voxel needs no interpolation."""
    turning, found = as_circular(scan, "FBP")
    offsets = np.round(np.array([found.axis[1], -found.axis[0]]) / A.voxel_size, 3)
    extras = np.ceil(2 * np.abs(offsets)).astype(int)
    shape = (*A.domain_shape[:-2], *(A.domain_shape[-2:] + extras).tolist())
    image = fbp(turning, image_shape=shape, voxel_size=A.voxel_size, window=window, device=device)
    for axis in (-2, -1):
        image = read_at(
            image, axis, np.arange(A.domain_shape[axis]) + extras[axis] / 2 + offsets[axis]
        )
    return image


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
    if geometry.is_parallel_slice:
        return _interpolated(filtered, geometry, margin, shape, voxel_size)
    wide, values = for_transpose(filtered, geometry, margin, shape, voxel_size)
    return Radon(wide, shape, voxel_size).T(values)
