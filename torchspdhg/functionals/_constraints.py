"""Constraints on each entry."""

import math
from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, holds_values, parameter, widest_float
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.errors import InputError
from torchspdhg.functionals.forms import BoxForm, DualDomain, FunctionForm
from torchspdhg.functionals.interface import Functional, Step, barrier, every_attribute


class Box(Functional):
    """The constraint `lower ≤ v ≤ upper`, plus the linear term `⟨cost, v⟩`.

    Each is a number or an array, and the bounds may be infinite.

    Args:
        lower: A number or an array; it may be −∞.
        upper: Likewise, or +∞.
        cost: The linear term's coefficients, if there is one.
    """

    pointwise = True
    exact_prox, identity = True, every_attribute

    def __init__(
        self,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        *,
        cost: ArrayLike | None = None,
    ) -> None:
        self.lower, self.upper = parameter("lower", lower), parameter("upper", upper)
        self.cost = None if cost is None else parameter("cost", cost)
        if holds_values(self.lower):
            roomy = (self.lower <= self.upper) & (self.lower < math.inf) & (self.upper > -math.inf)
            if not roomy.all():
                raise InputError("the box is empty: lower must be a number no greater than upper")

    def _less_cost(self, y: Tensor, step: Step = 1.0) -> Tensor:
        return y if self.cost is None else y - step * self.cost

    def terms(self, v: Tensor) -> Tensor:
        return barrier(
            v == self.nearest(v), v.new_zeros(()) if self.cost is None else self.cost * v
        )

    def conjugate_terms(self, y: Tensor) -> Tensor:
        slope = self._less_cost(y)
        return slope * torch.where(slope > 0, self.upper, torch.where(slope < 0, self.lower, 0))

    def prox(self, v: Tensor, step: Step) -> Tensor:
        return self.nearest(self._less_cost(v, step))

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        # Written so that an open side gives an exact zero, and so stays in the conjugate's domain.
        slope = self._less_cost(y)
        return self._less_cost(slope - slope.clamp(step * self.lower, step * self.upper), -1.0)

    def nearest(self, v: Tensor) -> Tensor:
        return v.clamp(self.lower, self.upper)

    def nearest_dual(self, y: Tensor) -> Tensor:
        return y.clamp(*self._dual_ends())

    def _dual_ends(self) -> tuple[Tensor, Tensor]:
        cost = self.lower.new_zeros(()) if self.cost is None else self.cost
        least = torch.where(self.lower.isinf(), cost, -math.inf)
        return least, torch.where(self.upper.isinf(), cost, math.inf)

    def dual_domain(self) -> DualDomain:
        return DualDomain(*self._dual_ends())

    def fused_form(self) -> BoxForm:
        return BoxForm(self.lower, self.upper, self.cost)


class NonNegative(Box):
    """The constraint `v ≥ 0`."""

    def __init__(self) -> None:
        super().__init__(0.0)


class Zero(Box):
    """No constraint and no penalty."""

    def __init__(self) -> None:
        super().__init__()


class Support(Box):
    """Zero wherever `mask` is false, and at least `lower` elsewhere.

    Args:
        mask: Of the image's shape.
        lower: The least value inside it.
    """

    def __init__(self, mask: ArrayLike, lower: float = 0.0) -> None:
        inside = as_tensor("mask", mask) != 0
        zero = torch.zeros_like(inside, dtype=widest_float(inside.device))
        super().__init__(zero.masked_fill(inside, lower), zero.masked_fill(inside, math.inf))


class OnImage(Functional):
    """A function of the image within a variable that stacks the image on a free field."""

    identity = every_attribute

    def __init__(self, inner: Functional, ndim: int) -> None:
        self.inner, self._axis, self.exact_prox = inner, -1 - ndim, inner.exact_prox
        self.has_value = inner.has_value

    def image_form(self) -> FunctionForm | None:
        """The fused form of the function of the image."""
        return self.inner.fused_form()

    def _apply(self, on_image: Any, on_field: Any, v: Tensor) -> Tensor:
        image, field = v.select(self._axis, 0), v.narrow(self._axis, 1, -1 - self._axis)
        return torch.cat([on_image(image).unsqueeze(self._axis), on_field(field)], self._axis)

    def terms(self, v: Tensor) -> Tensor:
        return self._apply(self.inner.terms, torch.zeros_like, v)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self._apply(self.inner.conjugate_terms, lambda field: barrier(field == 0, field), y)

    def prox(self, v: Tensor, step: Step) -> Tensor:
        if isinstance(step, Tensor) and step.ndim >= -self._axis:
            step = step.select(self._axis, 0)
        return self._apply(lambda image: self.inner.prox(image, step), torch.clone, v)

    def nearest_dual(self, y: Tensor) -> Tensor:
        return self._apply(self.inner.nearest_dual, torch.zeros_like, y)
