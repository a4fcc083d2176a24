"""The interface of the fused updates."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from torchspdhg.errors import InputError
from torchspdhg.kernels._layout import require_size

COLUMNS = 8


class StepKernels(ABC):
    """Updates of contiguous tensors that hold `items` images of `shape`. Each checks their sizes.

    A `table` has a row per item: `τ`, the TV block's `σ`, weight and Huber shrink factor, the lower
    and upper bound, a factor on the old `x`, and how far TV's change is extrapolated.
    """

    def __init__(self, like: Tensor, items: int, shape: tuple[int, ...]) -> None:
        if len(shape) not in (2, 3):
            raise InputError(f"the fused steps take images of 2 or 3 axes, not shape {shape}")
        self.items, self.shape, self.size = items, shape, math.prod(shape)
        self._like = like.new_empty(0)
        self._scales = self._like, self._like

    def vary(self, tau: Tensor, sigma: Tensor) -> None:
        """From now on multiply a table's `τ` and `σ` by these images, which gives each pixel its steps.

        In place of the shrink factor, a table then holds Huber's `σ·threshold / weight`.
        """
        for scales in (tau, sigma):
            require_size("a pixel's steps", scales, self.items * self.size, self._like)
        self._scales = tau, sigma

    def _check(self, table: Tensor, *images: Tensor) -> None:
        require_size("the table", table, self.items * COLUMNS, self._like)
        for image in images:
            require_size("an image", image, self.items * self.size, self._like)

    def primal(self, x: Tensor, z_ahead: Tensor, table: Tensor) -> None:
        """Take the primal step in place."""
        self._check(table, x, z_ahead)
        self._primal(x, z_ahead, table)

    def drift(
        self, x: Tensor, z: Tensor, change: Tensor, table: Tensor, reach: float, more: bool
    ) -> None:
        """As `tv`, for a step that leaves the TV dual alone."""
        self._check(table, x, z, change)
        self._drift(x, z, change, table, reach, more)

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
        size, bins, rank = projection.numel(), projection.shape[-1], len(basis)
        weighted = weights.numel() > 1
        for name, tensor, count in (
            ("the projection", projection, size // bins // self.items * self.items * bins),
            ("the dual", y, size),
            ("the data", data, size),
            ("the weights", weights, size if weighted else 1),
            ("sigma", sigma, self.items),
            ("the basis", basis, rank * bins),
            ("the coupling", coupling, rank * rank * (size // bins if weighted else self.items)),
        ):
            require_size(name, tensor, count, self._like)
        self._fit(projection, y, data, weights, sigma, basis, coupling)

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
        self._check(table, x, z, change)
        require_size("the TV dual", dual, len(self.shape) * x.numel(), self._like)
        return self._tv(x, dual, z, change, table, reach, isotropic, more)

    @abstractmethod
    def _primal(self, x: Tensor, z_ahead: Tensor, table: Tensor) -> None: ...

    @abstractmethod
    def _drift(
        self, x: Tensor, z: Tensor, change: Tensor, table: Tensor, reach: float, more: bool
    ) -> None: ...

    @abstractmethod
    def _fit(
        self,
        projection: Tensor,
        y: Tensor,
        data: Tensor,
        weights: Tensor,
        sigma: Tensor,
        basis: Tensor,
        coupling: Tensor,
    ) -> None: ...

    @abstractmethod
    def _tv(
        self,
        x: Tensor,
        dual: Tensor,
        z: Tensor,
        change: Tensor,
        table: Tensor,
        reach: float,
        isotropic: bool,
        more: bool,
    ) -> tuple[Tensor, Tensor]: ...
