"""Operators that act on each entry alone."""

from functools import cached_property

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, require_finite
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.operators._base import LinearOperator
from torchspdhg.operators.forms import DiagonalForm


class Diagonal(LinearOperator):
    """Multiplies by `factors`, whose shape is the operator's.

    Args:
        factors: An array, whose shape is the operator's.
    """

    exact_transpose = True

    def __init__(self, factors: ArrayLike) -> None:
        self._factors = require_finite("factors", as_tensor("factors", factors)).detach()
        super().__init__(self._factors.shape, self._factors.shape)
        self._placed = self._factors

    @cached_property
    def non_negative(self) -> bool:  # type: ignore[override]
        return bool(self._factors.min() >= 0)

    def forward(self, x: Tensor) -> Tensor:
        if (self._placed.device, self._placed.dtype) != (x.device, x.dtype):
            self._placed = self._factors.to(x.dtype).to(x.device)
        return x * self._placed

    def transpose(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def norm_bound(self) -> float:
        return float(self._factors.abs().max())

    def identity(self) -> object:
        return self._factors

    def fused_form(self) -> DiagonalForm:
        return DiagonalForm(lambda indices: Diagonal(self._factors[torch.tensor(indices)]))


class Mask(Diagonal):
    """Keeps the entries where `keep` is true and zeroes the rest.

    Args:
        keep: A boolean array, whose shape is the operator's.
    """

    def __init__(self, keep: ArrayLike) -> None:
        super().__init__(as_tensor("keep", keep) != 0)


class Identity(LinearOperator):
    """Leaves an array of `shape` as it is.

    Args:
        shape: Of one input.
    """

    non_negative = exact_transpose = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, shape)

    def forward(self, x: Tensor) -> Tensor:
        return x.clone()

    def transpose(self, y: Tensor) -> Tensor:
        return y.clone()

    def norm_bound(self) -> float:
        return 1.0

    def identity(self) -> object:
        return self.domain_shape
