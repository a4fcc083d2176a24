"""The interface of the fused updates."""

import math
from abc import ABC, abstractmethod

from torch import Tensor


class StepKernels(ABC):
    """Updates of contiguous tensors that hold `items` images of `shape`.

    A `table` has a row per item: `τ`, the TV block's `σ`, weight and Huber shrink factor, the lower
    and upper bound, and a factor on the old `x`.
    """

    def __init__(self, like: Tensor, items: int, shape: tuple[int, ...]) -> None:
        self.items, self.shape, self.size = items, shape, math.prod(shape)

    @abstractmethod
    def primal(self, x: Tensor, z_ahead: Tensor, table: Tensor) -> None:
        """Take the primal step in place."""

    @abstractmethod
    def fit(
        self,
        projection: Tensor,
        y: Tensor,
        data: Tensor,
        weights: Tensor,
        sigma: Tensor,
        basis: Tensor,
        coupling: Tensor,
    ) -> None:
        """Take the dual step of least squares in place; `projection` becomes the change of `y`.

        `weights` is one number or has the data's shape, and `coupling` has a matrix per item or per
        detector line to match. An empty `basis` means no ramp filter.
        """

    @abstractmethod
    def tv(
        self,
        x: Tensor,
        dual: Tensor,
        z: Tensor,
        change: Tensor,
        table: Tensor,
        reach: float,
        isotropic: bool,
        more: bool,
    ) -> tuple[Tensor, Tensor]:
        """Take the TV dual step, and add its change and `change` to `z`.

        If `more`, go on to the next primal step, extrapolating `change` by `reach`; otherwise leave
        the extrapolated `z` in `change`. With `reach=0`, `change` is ignored. Returns the tensors that
        now hold `x` and `dual`.
        """
