"""The interface of a projector pair."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchspdhg.kernels._rays import Rays


class Projector(ABC):
    """Joseph's method and its exact transpose, on contiguous tensors with one batch axis."""

    def __init__(self, rays: Rays) -> None:
        self.rays = rays

    @abstractmethod
    def project(self, image: Tensor, out: Tensor) -> None:
        """Overwrite `out` with the line integrals of `image`."""

    @abstractmethod
    def backproject(self, data: Tensor, out: Tensor) -> None:
        """Overwrite `out` with the transpose applied to `data`."""


def upload(table: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Copy a host table to `device`."""
    return torch.from_numpy(np.array(table, order="C")).to(dtype).to(device)
