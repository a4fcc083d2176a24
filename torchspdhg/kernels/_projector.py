"""The interface of a projector pair."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchspdhg.errors import InputError
from torchspdhg.kernels._layout import require_layout
from torchspdhg.kernels._rays import Rays


class Projector(ABC):
    """Joseph's method and its exact transpose, on contiguous tensors with one batch axis."""

    def __init__(self, rays: Rays) -> None:
        self.rays = rays

    def project(self, image: Tensor, out: Tensor) -> None:
        """Overwrite `out` with the line integrals of `image`."""
        self._check(image, out)
        self._project(image, out)

    def backproject(self, data: Tensor, out: Tensor) -> None:
        """Overwrite `out` with the transpose applied to `data`."""
        self._check(out, data)
        self._backproject(data, out)

    def _check(self, image: Tensor, data: Tensor) -> None:
        if torch.jit.is_tracing():  # which would record an empty tensor
            raise InputError(
                "torch.jit.trace cannot follow this; trace a function that calls an operator"
            )
        if image.dtype not in (torch.float32, torch.float64):
            raise InputError(f"a projector takes float32 or float64, not {image.dtype}")
        require_layout("the image", image, (*image.shape[:1], *self.rays.shape), image)
        require_layout("the sinogram", data, (len(image), *self.rays.data_shape), image)

    @abstractmethod
    def _project(self, image: Tensor, out: Tensor) -> None: ...

    @abstractmethod
    def _backproject(self, data: Tensor, out: Tensor) -> None: ...
