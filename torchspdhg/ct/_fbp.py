"""Filtered back-projection, and FDK for cone beams."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.precision import full_precision
from torchspdhg.arrays.types import ArrayLike, Device
from torchspdhg.ct._backprojection import add_interpolated, for_transpose, projection_matrices
from torchspdhg.ct._circular import as_circular, read_at
from torchspdhg.ct._filter import Filter
from torchspdhg.ct._scan import Scan, as_scan
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.kernels.devices import place
from torchspdhg.operators import LinearOperator, Radon

START_WINDOW = "gaussian"
# Filtered values that are back-projected at a time: a cache's worth, or many for a launch.
_ON_HOST, _ON_DEVICE = 2**18, 2**24
_LEAST_VIEWS = 16  # that share one pass over the image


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
    data = place(scan.filled(), device)
    return _FilteredBackprojection(A, window, data)(data).to(scan.sinogram.device)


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
    A, data = Radon(scan.geometry, shape, voxel_size), place(scan.filled(), device)
    kind = _FilteredBackprojection if scan.geometry.is_parallel_slice else _FilteredTranspose
    return kind(A, START_WINDOW, data)(data)


def has_fbp(geometry: Geometry) -> bool:
    """Whether the geometry is circular."""
    return geometry.orbit == "circle"


class _FilteredBackprojection(LinearOperator):
    """FBP on the grid of `A`, for data like `like`. It holds the image and a few filtered views."""

    def __init__(self, A: Radon, window: str, like: Tensor) -> None:
        geometry = A.geometry
        assert isinstance(geometry, Rotating)
        super().__init__(geometry.shape, A.domain_shape[-geometry.ndim :])
        self._geometry, self._voxel_size = geometry, A.voxel_size
        self._filter = Filter(geometry, self.range_shape, A.voxel_size, window, like)
        self._matrices = projection_matrices(geometry, self._filter.margin, A.voxel_size)

    def forward(self, x: Tensor) -> Tensor:
        image = x.new_zeros(len(x), *self.range_shape)
        for items, views in self._parts(x):
            self._add(self._filter(x[items, views], views), views, image[items])
        return image

    def transpose(self, y: Tensor) -> Tensor:
        data = y.new_zeros(len(y), *self.domain_shape)
        for items, views in self._parts(y):
            with torch.enable_grad():
                part = torch.zeros_like(data[items, views], requires_grad=True)
                image = y.new_zeros(y[items].shape)
                self._add(self._filter(part, views), views, image)
                gradient = torch.autograd.grad(image, part, y[items])[0]
            data[items, views] = gradient
        return data

    def _parts(self, batch: Tensor) -> Iterator[tuple[slice, slice]]:
        """The batch items and the views that are taken together."""
        count, *rows, bins = self.domain_shape
        room = _ON_HOST if batch.device.type == "cpu" else _ON_DEVICE
        fitting = room // (math.prod(rows) * (bins + 2 * self._filter.margin))
        views, items = max(_LEAST_VIEWS, fitting), max(1, fitting // count)
        for item in range(0, len(batch), items):
            for view in range(0, count, views):
                yield slice(item, item + items), slice(view, view + views)

    def _add(self, filtered: Tensor, views: slice, image: Tensor) -> None:
        add_interpolated(filtered, self._matrices[views], image)


class _FilteredTranspose(_FilteredBackprojection):
    """The same with the projector's transpose, which is how a volume in slabs starts too."""

    def _add(self, filtered: Tensor, views: slice, image: Tensor) -> None:
        grid = self.range_shape, self._voxel_size
        image += spread_roughly(filtered, self._geometry[views], self._filter.margin, *grid)


def spread_roughly(
    filtered: Tensor, geometry: Rotating, margin: int, shape: tuple[int, ...], voxel_size: float
) -> Tensor:
    """The back-projection that a start takes."""
    if geometry.is_parallel_slice:
        image = filtered.new_zeros(len(filtered), *shape)
        add_interpolated(filtered, projection_matrices(geometry, margin, voxel_size), image)
        return image
    wide, values = for_transpose(filtered, geometry, margin, shape, voxel_size)
    return Radon(wide, shape, voxel_size).T(values)
