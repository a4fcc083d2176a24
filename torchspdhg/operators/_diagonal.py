"""Operators that act on each entry alone."""

from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, require_finite
from torchspdhg.operators._base import LinearOperator


class Diagonal(LinearOperator):
    """Multiplies by `factors`, whose shape is the operator's."""

    def __init__(self, factors: Any) -> None:
        self._factors = require_finite("factors", as_tensor("factors", factors)).detach()
        super().__init__(self._factors.shape, self._factors.shape)
        self.non_negative = bool(self._factors.min() >= 0)

    def forward(self, x: Tensor) -> Tensor:
        if self._factors.device != x.device:
            self._factors = self._factors.to(x.dtype).to(x.device)
        return x * self._factors.to(x.dtype)

    def transpose(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def _estimate_norm(self, like: Tensor) -> float:
        return float(self._factors.abs().max())

    def _narrowed(self, indices: Any) -> "Diagonal":
        return Diagonal(self._factors[torch.tensor(indices)])


class Mask(Diagonal):
    """Keeps the entries where `keep` is true and zeroes the rest."""

    def __init__(self, keep: Any) -> None:
        super().__init__(as_tensor("keep", keep) != 0)


class Identity(LinearOperator):
    """Leaves an array of `shape` as it is."""

    non_negative = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, shape)

    def forward(self, x: Tensor) -> Tensor:
        return x.clone()

    def transpose(self, y: Tensor) -> Tensor:
        return y.clone()

    def _estimate_norm(self, like: Tensor) -> float:
        return 1.0
