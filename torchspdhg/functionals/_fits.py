"""Data terms that measure the misfit `v − data`. With no data they are penalties on `v`."""

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import (
    as_tensor,
    holds_values,
    item_sum,
    non_negative_parameter,
    parameter,
    quotient,
    require_finite,
)
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import positive
from torchspdhg.errors import InputError
from torchspdhg.functionals.forms import DualDomain, FitForm
from torchspdhg.functionals.interface import (
    Functional,
    Step,
    barrier,
    every_attribute,
    within,
)


class Fit(Functional):
    """Holds the data, and weights that are zero wherever the mask is false."""

    def __init__(
        self, data: ArrayLike = 0.0, weights: ArrayLike | None = 1.0, mask: ArrayLike | None = None
    ) -> None:
        self.data = parameter("data", data)
        self.weights = non_negative_parameter("weights", 1.0 if weights is None else weights)
        self._check_shape("weights", self.weights)
        if mask is not None:
            keep = self._check_shape("mask", as_tensor("mask", mask) != 0).to(self.data.device)
            self.data = torch.where(keep, self.data, 0)
            self.weights = self.weights.to(self.data) * keep
        require_finite("data", self.data)

    def _check_shape(self, name: str, values: Tensor) -> Tensor:
        sides = zip(values.shape[::-1], self.data.shape[::-1], strict=False)
        if self.data.ndim and any(side not in (1, wanted) for side, wanted in sides):
            shapes = tuple(values.shape), tuple(self.data.shape)
            raise InputError(f"{name} of shape {shapes[0]} does not fit data of shape {shapes[1]}")
        return values

    def _mean(self, values: Tensor, like: Tensor, batch_ndim: int) -> Tensor:
        """The mean of `values` over each item's unmasked entries."""
        used = (self.weights > 0).to(like.dtype)
        total = item_sum((values * used).expand_as(like), batch_ndim)
        return quotient(total, item_sum(used.expand_as(like), batch_ndim))

    def dual_step(self, like: Tensor, batch_ndim: int) -> Tensor:
        return self._mean(self.weights, like, batch_ndim)

    def _inverse_of_largest_weight(self) -> float:
        return 1 / (float(self.weights.detach().max()) or 1.0)


class LeastSquares(Fit):
    """`½ Σ weights·(v − data)²` over the entries where `mask` is true.

    Args:
        data: A number, or an array of the argument's shape after any batch axes.
        weights: Each entry's weight: a number, or an array that broadcasts against the data.
        mask: False for entries that have no influence. It broadcasts against the data.
    """

    exact_prox, identity = True, every_attribute

    @classmethod
    def from_counts(
        cls, counts: ArrayLike, blank: ArrayLike, mask: ArrayLike | None = None
    ) -> "LeastSquares":
        """The fit to `−log(counts / blank)`, weighted by the counts. Zero counts carry no weight."""
        counts, blank = as_tensor("counts", counts), parameter("blank", blank)
        usable = (counts > 0) & (blank > 0) & counts.isfinite()
        if mask is not None:
            usable = usable & (as_tensor("mask", mask) != 0)
        return cls((blank.to(counts) / counts).log(), torch.where(usable, counts, 0), usable)

    @property
    def convexity(self) -> float:  # type: ignore[override]
        return float(self.weights.detach().min())

    @property
    def conjugate_convexity(self) -> float:  # type: ignore[override]
        return self._inverse_of_largest_weight()

    def fused_form(self) -> FitForm:
        return FitForm("squares", self.data, self.weights)

    def dual_domain(self) -> DualDomain:
        reach = torch.where(self.weights > 0, torch.inf, self.weights)
        return DualDomain(-reach, reach)

    def terms(self, v: Tensor) -> Tensor:
        return (v - self.data).square() * (self.weights / 2)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        if (
            not self.weights.ndim
            and self.weights.is_cpu
            and holds_values(self.weights)
            and self.weights > 0
        ):
            return y * (y / (2 * self.weights) + self.data)
        return barrier(
            (self.weights > 0) | (y == 0), y * (quotient(y, 2 * self.weights) + self.data)
        )

    def prox(self, v: Tensor, step: Step) -> Tensor:
        return (v + step * self.weights * self.data) / (1 + step * self.weights)

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        return (y - step * self.data) * (self.weights / (self.weights + step))

    def nearest_dual(self, y: Tensor) -> Tensor:
        return y * (self.weights > 0)


class L2(LeastSquares):
    """The penalty `½·weight·‖v‖²`.

    Args:
        weight: A number that is not negative, or an array that broadcasts against the argument.
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(0.0, weight)


class L1(Fit):
    """`Σ weights·|v − data|`. `L1(weights=λ)` is the penalty `λ‖v‖₁`.

    Args:
        data: A number, or an array of the argument's shape after any batch axes.
        weights: Each entry's weight: a number, or an array that broadcasts against the data.
        mask: False for entries that have no influence. It broadcasts against the data.
    """

    exact_prox, identity = True, every_attribute

    def fused_form(self) -> FitForm:
        return FitForm("l1", self.data, self.weights)

    def dual_domain(self) -> DualDomain:
        return DualDomain(-self.weights, self.weights)

    def terms(self, v: Tensor) -> Tensor:
        return self.weights * (v - self.data).abs()

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return barrier(within(y.abs(), self.weights), y * self.data)

    def prox(self, v: Tensor, step: Step) -> Tensor:
        reach = step * self.weights
        return v - (v - self.data).clamp(-reach, reach)

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        return self.nearest_dual(y - step * self.data)

    def nearest_dual(self, y: Tensor) -> Tensor:
        return y.clamp(-self.weights, self.weights)

    def dual_step(self, like: Tensor, batch_ndim: int) -> Tensor:
        typical_misfit = self._mean(self.data.abs(), like, batch_ndim) / 10
        return quotient(super().dual_step(like, batch_ndim), typical_misfit)


class Huber(Fit):
    """Least squares for misfits up to `threshold`, and growing linearly beyond it.

    Args:
        data: A number, or an array of the argument's shape after any batch axes.
        threshold: In the unit of the data.
        weights: Each entry's weight: a number, or an array that broadcasts against the data.
        mask: False for entries that have no influence. It broadcasts against the data.
    """

    exact_prox, identity = True, every_attribute

    def __init__(
        self,
        data: ArrayLike,
        threshold: float,
        weights: ArrayLike | None = 1.0,
        mask: ArrayLike | None = None,
    ) -> None:
        super().__init__(data, weights, mask)
        self.threshold = positive("threshold", threshold)

    @property
    def conjugate_convexity(self) -> float:  # type: ignore[override]
        return self._inverse_of_largest_weight()

    def fused_form(self) -> FitForm:
        return FitForm("huber", self.data, self.weights)

    def dual_domain(self) -> DualDomain:
        return DualDomain(-self.weights * self.threshold, self.weights * self.threshold)

    def terms(self, v: Tensor) -> Tensor:
        size = (v - self.data).abs()
        inner = size.clamp(max=self.threshold)
        return self.weights * inner * (size - inner / 2)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        inside = within(y.abs(), self.weights * self.threshold)
        return barrier(inside, y * (quotient(y, 2 * self.weights) + self.data))

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        return self.nearest_dual((y - step * self.data) * (self.weights / (self.weights + step)))

    def nearest_dual(self, y: Tensor) -> Tensor:
        return y.clamp(-self.weights * self.threshold, self.weights * self.threshold)


class Equality(Fit):
    """The constraint `v = data` on the entries where `mask` is true.

    No iterate meets it exactly, so its objective is infinite and its gap is not certified.

    Args:
        data: A number, or an array of the argument's shape after any batch axes.
        mask: False for entries that have no influence. It broadcasts against the data.
    """

    exact_prox, identity = True, every_attribute

    def __init__(self, data: ArrayLike, mask: ArrayLike | None = None) -> None:
        super().__init__(data, 1.0, mask)

    def fused_form(self) -> FitForm:
        return FitForm("equality", self.data, self.weights)

    def terms(self, v: Tensor) -> Tensor:
        return barrier(v == self.nearest(v), torch.zeros_like(v))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return barrier((self.weights > 0) | (y == 0), y * self.data)

    def prox(self, v: Tensor, step: Step) -> Tensor:
        return self.nearest(v)

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        return self.nearest_dual(y - step * self.data)

    def nearest(self, v: Tensor) -> Tensor:
        return torch.where(self.weights > 0, self.data, v)

    def nearest_dual(self, y: Tensor) -> Tensor:
        return y * self.weights

    def dual_step(self, like: Tensor, batch_ndim: int) -> Tensor:
        return quotient(
            super().dual_step(like, batch_ndim), self._mean(self.data.abs(), like, batch_ndim)
        )


class Hinge(Fit):
    """`Σ weights·max(0, 1 − labels·v)` for labels of −1 and 1.

    Args:
        labels: −1 or 1 for each row.
        weights: Each entry's weight: a number, or an array that broadcasts against the data.
        mask: False for entries that have no influence. It broadcasts against the data.
    """

    exact_prox, identity = True, every_attribute

    def __init__(
        self, labels: ArrayLike, weights: ArrayLike | None = 1.0, mask: ArrayLike | None = None
    ) -> None:
        super().__init__(labels, weights, mask)
        if ((self.data.abs() != 1) & (self.weights > 0)).any():
            raise InputError("labels must be −1 or 1")

    def fused_form(self) -> FitForm:
        return FitForm("hinge", self.data, self.weights)

    def dual_domain(self) -> DualDomain:
        end = -self.data * self.weights
        return DualDomain(end.clamp(max=0), end.clamp(min=0))

    def terms(self, v: Tensor) -> Tensor:
        return self.weights * (1 - self.data * v).clamp(min=0)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return barrier((y * self.data <= 0) & within(y.abs(), self.weights), y * self.data)

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        return self.nearest_dual(y - step * self.data)

    def nearest_dual(self, y: Tensor) -> Tensor:
        return self.data * (self.data * y).clamp(max=0).clamp(min=-self.weights)
