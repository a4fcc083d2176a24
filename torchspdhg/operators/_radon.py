"""The X-ray transform of any geometry."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.base.checks import named, positive, shape_of
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.kernels import BACKENDS, Projector, Rays, choose_backend, make_projector
from torchspdhg.operators._base import LinearOperator


class Radon(LinearOperator):
    """Line integrals through a grid centred on the origin, by Joseph's method.

    The grid and `voxel_size` default to the geometry's. A slice geometry with a 3D `image_shape`
    maps a volume to `(views, slices, bins)`. `backend` is "auto", "numba", "triton" or "torch".
    """

    non_negative = True
    _whole: "Radon | None" = None  # the operator of which this is a subset
    _views: np.ndarray

    def __init__(
        self,
        geometry: Geometry,
        image_shape: tuple[int, ...] | None = None,
        voxel_size: float | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"geometry must be one such as ParallelBeam, not {type(geometry).__name__}"
            )
        named("backend", backend, BACKENDS)
        shape = geometry.image_shape if image_shape is None else image_shape
        shape = shape_of("image_shape", shape, (2, 3) if geometry.ndim == 2 else (3,))
        self._sliced = len(shape) > geometry.ndim
        views, *detector = geometry.shape
        super().__init__(shape, (views, *shape[: self._sliced], *detector))
        self.geometry, self.backend = geometry, backend
        self.voxel_size = positive(
            "voxel_size", geometry.voxel_size if voxel_size is None else voxel_size
        )
        self._rays = Rays(geometry, shape[self._sliced :], self.voxel_size)
        self._projectors: dict[tuple[torch.device, torch.dtype], Projector] = {}
        self._refuse_source_inside()

    def _refuse_source_inside(self) -> None:
        if self.geometry.divergent:
            reach = np.array(self._rays.volume[::-1]) * self.voxel_size / 2
            if (np.abs(self.geometry.frames().beam) < reach).all(1).any():
                raise InputError(
                    f"the source lies inside the grid, which reaches {reach.max():g} from the axis; "
                    "check source_to_axis, image_shape and voxel_size"
                )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_projectors": {}}

    def _backend(self, like: Tensor) -> str:
        return choose_backend(self.backend, like.device)

    def _projector(self, like: Tensor) -> Projector:
        key = like.device, like.dtype
        if key not in self._projectors:
            self._projectors[key] = make_projector(self._rays, self._backend(like), *key)
        return self._projectors[key]

    def forward(self, x: Tensor) -> Tensor:
        out = x.new_empty(len(x), *self.range_shape)
        self._forward_into(x.contiguous(), out)
        return out

    def transpose(self, y: Tensor) -> Tensor:
        out = y.new_empty(len(y), *self.domain_shape)
        self._transpose_into(y.contiguous(), out)
        return out

    def _forward_into(self, x: Tensor, out: Tensor) -> None:
        if not self._sliced:
            return self._projector(x).project(x, out)
        by_slice = x.new_empty(*x.shape[:2], *self.geometry.shape)
        self._projector(x).project(x.flatten(0, 1), by_slice.flatten(0, 1))
        out.copy_(by_slice.transpose(1, 2))

    def _transpose_into(self, y: Tensor, out: Tensor) -> None:
        if self._sliced:
            y, out = y.transpose(1, 2).contiguous().flatten(0, 1), out.flatten(0, 1)
        self._projector(y).backproject(y, out)

    def restrict(self, indices: Any) -> "Radon":
        subset = Radon(
            self.geometry[indices], self.domain_shape, self.voxel_size, backend=self.backend
        )
        subset._whole, subset._views = self, np.arange(len(self.geometry))[indices]
        return subset

    def _joined(self, others: Sequence[LinearOperator]) -> "Radon | None":
        parts = [A for A in (self, *others) if type(A) is Radon and A._whole is self._whole]
        if self._whole is None or len(parts) <= len(others):
            return None
        return self._whole.restrict(np.hstack([part._views for part in parts]))

    def _low_frequency_gains(self) -> np.ndarray | None:
        # Neighbouring views share the frequencies below views/(π·side), so there AAᵀ grows as 1/ω.
        views, bins = self.range_shape[0], self.range_shape[-1]
        side = max(self.domain_shape[-2:]) * self.voxel_size / self.geometry.voxel_size
        frequency = np.maximum(np.arange(bins) / (2 * bins), 0.4 / side)
        gains = math.pi * side * frequency / views
        return gains[gains < 1]
