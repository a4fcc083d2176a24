"""The X-ray transform of any geometry."""

import copy
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import named, positive, shape_of
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.kernels import BACKENDS, Projector, Rays, choose_backend, make_projector
from torchspdhg.operators._base import LinearOperator
from torchspdhg.operators.forms import Spectrum


class Radon(LinearOperator):
    """Line integrals through a grid centred on the origin, by Joseph's method.

    A slice geometry with a 3D `image_shape` maps a volume to `(views, slices, bins)`.

    Args:
        geometry: Where the rays run.
        image_shape: `(H, W)` or `(Z, H, W)`; by default what the detector covers.
        voxel_size: In the unit of the geometry's lengths; by default the detector's pixel at the axis.
        backend: The kernels: "auto", "numba", "triton" or "torch".

    Example:
        >>> A = tsp.operators.Radon(tsp.ParallelBeam([0.0], 4))
        >>> A(torch.ones(4, 4)), A.T(torch.ones(1, 4)).shape
        (tensor([[4., 4., 4., 4.]]), torch.Size([4, 4]))
    """

    non_negative = exact_transpose = True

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
        self.backend = backend
        self.voxel_size = positive(
            "voxel_size", geometry.voxel_size if voxel_size is None else voxel_size
        )
        self._rays = Rays(geometry, shape[self._sliced :], self.voxel_size)
        self._geometry = geometry
        self._projectors: dict[tuple[torch.device, torch.dtype], Projector] = {}
        self._refuse_source_inside()

    @property
    def geometry(self) -> Geometry:
        """The views that the operator projects."""
        rays = self._rays
        return self._geometry if rays.whole is rays else self._geometry[rays.chosen]

    def _refuse_source_inside(self) -> None:
        if self.geometry.divergent:
            reach = np.array(self._rays.volume[::-1]) * self.voxel_size / 2
            if (np.abs(self._rays.frames.beam) < reach).all(1).any():
                raise InputError(
                    f"the source lies inside the grid, which reaches {reach.max():g} from the axis; "
                    "check source_to_axis, image_shape and voxel_size"
                )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_projectors": {}}

    def _projector(self, like: Tensor) -> Projector:
        key = like.device, like.dtype
        if key not in self._projectors:
            backend = choose_backend(self.backend, like.device)
            self._projectors[key] = make_projector(self._rays, backend, *key)
        return self._projectors[key]

    def forward(self, x: Tensor) -> Tensor:
        out = x.new_empty(len(x), *self.range_shape)
        self._project(x.contiguous(), out)
        return out

    def transpose(self, y: Tensor) -> Tensor:
        out = y.new_empty(len(y), *self.domain_shape)
        self._backproject(y.contiguous(), out)
        return out

    def _project(self, x: Tensor, out: Tensor) -> None:
        if not self._sliced:
            return self._projector(x).project(x, out)
        by_slice = x.new_empty(*x.shape[:2], *self._rays.data_shape)
        self._projector(x).project(x.flatten(0, 1), by_slice.flatten(0, 1))
        out.copy_(by_slice.transpose(1, 2))

    def _backproject(self, y: Tensor, out: Tensor) -> None:
        if self._sliced:
            y, out = y.transpose(1, 2).contiguous().flatten(0, 1), out.view(-1, *out.shape[2:])
        self._projector(y).backproject(y, out)

    def forward_into(self, x: Tensor, out: Tensor) -> None:
        self._project(x, out)

    def transpose_into(self, y: Tensor, out: Tensor) -> None:
        self._backproject(y, out)

    def backend_for(self, like: Tensor) -> str:
        return choose_backend(self.backend, like.device)

    def restrict(self, indices: ArrayLike) -> "Radon":
        chosen = indices if isinstance(indices, slice) else as_array(indices)
        return self._with_views(np.atleast_1d(self._rays.chosen[chosen]))

    def _with_views(self, views: np.ndarray) -> "Radon":
        # The subset takes rows of the whole scan's table, so its rays are the same to the bit.
        subset = copy.copy(self)
        shape = shape_of("range_shape", (len(views), *self.range_shape[1:]))
        rays = self._rays.whole.selected(views)
        vars(subset).update(range_shape=shape, _rays=rays, _projectors={}, _norm=None)
        return subset

    def joined(self, others: Sequence[LinearOperator]) -> "Radon | None":
        rays = [found for A in (self, *others) if isinstance(found := A.fused_form(), Rays)]
        if len(rays) <= len(others) or any(part.whole is not rays[0].whole for part in rays):
            return None
        return self._with_views(np.hstack([part.chosen for part in rays]))

    def fused_form(self) -> Rays:
        return self._rays

    def identity(self) -> object:
        # Sines differ in their last digits from one machine to another.
        tables = [np.round(table, 6) + 0.0 for table in self._rays.lines]
        return tables, self.domain_shape, self.voxel_size

    def spectrum(self) -> Spectrum:
        # Neighbouring views share the frequencies below views/(π·side), so there AAᵀ grows as 1/ω.
        views, bins = self.range_shape[0], self.range_shape[-1]
        side = max(self.domain_shape[-2:]) * self.voxel_size / self._geometry.voxel_size
        frequency = np.maximum(np.arange(bins) / (2 * bins), 0.4 / side)
        gains = math.pi * side * frequency / views
        geometry, angles, level = self._geometry, None, None
        if isinstance(geometry, Rotating) and geometry.orbit == "circle":
            angles = geometry.angles[self._rays.chosen]
            rows_in_a_voxel = (self.voxel_size / geometry.voxel_size) ** (geometry.ndim - 2)
            arc = min(float(np.ptp(geometry.angles)) or math.pi, math.pi)
            level = 2 * bins * self.voxel_size**2 * rows_in_a_voxel / arc
        return Spectrum(gains[gains < 1], *self._kinship(), angles, level)

    def _kinship(self) -> tuple[Hashable | None, float]:
        geometry, rays = self._geometry, self._rays
        if not (isinstance(geometry, Rotating) and geometry.orbit):
            return None, 1.0
        angles = geometry.angles[rays.chosen]
        height, width = self.domain_shape[-2:]
        longest = 1 / np.maximum(np.abs(np.cos(angles)) / height, np.abs(np.sin(angles)) / width)
        steps = np.diff(angles)
        spacing = np.round(steps / (np.abs(steps).sum() or 1.0) * len(steps), 1)
        span = float(f"{np.ptp(angles):.2g}")
        return (rays.whole, spacing.tobytes(), span), float(longest.max())
