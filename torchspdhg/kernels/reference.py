"""Joseph's method in plain torch, for any device. It defines what the other back ends compute."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload, widest_float
from torchspdhg.kernels._projector import Projector
from torchspdhg.kernels._rays import TIE, Rays

_SAMPLES_AT_ONCE = 2**19


class ReferenceProjector(Projector):
    """Works through the rays in chunks, so memory is bounded and no shape depends on a value."""

    def __init__(self, rays: Rays, device: torch.device) -> None:
        super().__init__(rays)
        table, coordinates = (upload(part, device, widest_float(device)) for part in rays.lines)
        self._table, self._coordinates = table, coordinates

    def _project(self, image: Tensor, out: Tensor) -> None:
        voxels, integrals = image.flatten(1), out.zero_().flatten(1)
        for start, index, weight in self._taps(image):
            samples = voxels.index_select(1, index.flatten()).unflatten(1, index.shape)
            integrals.narrow(1, start, len(index)).add_((samples * weight).sum(-1))

    def _backproject(self, data: Tensor, out: Tensor) -> None:
        integrals, voxels = data.flatten(1), out.zero_().flatten(1)
        for start, index, weight in self._taps(data):
            shares = integrals.narrow(1, start, len(index)).unsqueeze(-1) * weight
            voxels.index_add_(1, index.flatten(), shares.flatten(1))

    def _taps(self, like: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield `(first ray, voxel indices, weights)`, the last two of shape `(rays, planes)`."""
        rays = self.rays
        total, planes = rays.views * rays.rows * rays.bins, max(rays.shape)
        chunk = max(1, _SAMPLES_AT_ONCE // (planes * len(like)))
        plane = torch.arange(planes, device=like.device)
        for start in range(0, total, chunk):
            ray = torch.arange(start, min(start + chunk, total), device=like.device)
            point, direction = self._lines(ray)
            for index, weight in self._corners(point, direction, plane):
                yield start, index, weight.to(like.dtype)

    def _lines(self, ray: Tensor) -> tuple[Tensor, ...]:
        """The point and the direction of each ray, as `(rays, 3)`."""
        rays = self.rays
        along, depth = self._coordinates.index_select(1, ray % rays.bins).unbind()
        row = (ray // rays.bins % rays.rows).to(along.dtype)
        factors = torch.stack([torch.ones_like(along), along, depth, row], 1)
        table = self._table.index_select(0, ray // (rays.bins * rays.rows))
        return (table * factors.reshape(-1, 1, 4, 1)).sum(2).unbind(1)

    def _corners(
        self, point: Tensor, direction: Tensor, plane: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The two or four voxels around the spot where each ray crosses each plane."""
        volume = self.rays.volume
        up, down, right = direction.abs().unbind(1)
        major = torch.where(down * TIE >= right, 1, 2)
        major = torch.where(torch.maximum(down, right) * TIE >= up, major, 0).unsqueeze(1)
        slope = direction / direction.gather(1, major)
        start = point - slope * point.gather(1, major)
        length = self.rays.voxel_size * torch.linalg.vector_norm(slope, dim=1, keepdim=True)
        strides = (volume[1] * volume[2], volume[2], 1)

        def of_axis(values: tuple[int, ...], axis: Tensor) -> Tensor:
            return torch.where(axis == 0, values[0], torch.where(axis == 1, values[1], values[2]))

        def neighbours(axis: Tensor) -> list[tuple[Tensor, Tensor]]:
            position = start.gather(1, axis) + slope.gather(1, axis) * plane
            low, size, stride = position.floor(), of_axis(volume, axis), of_axis(strides, axis)
            pairs = ((low.long(), low + 1 - position), (low.long() + 1, position - low))
            inside = [(at >= 0) & (at < size) for at, _ in pairs]
            return [(at * stride * ok, w * ok) for (at, w), ok in zip(pairs, inside, strict=True)]

        crossed = plane < of_axis(volume, major)
        minors = [neighbours(torch.where(major == 2, 1, 2))]
        if len(self.rays.shape) == 3:
            minors.append(neighbours(torch.where(major == 0, 1, 0)))
        for corner in itertools.product(*minors):
            index, weight = plane * of_axis(strides, major) * crossed, length * crossed
            for offset, share in corner:
                index, weight = index + offset, weight * share
            yield index, weight
