"""The function that total variation and its relatives apply to a field of vectors."""

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import quotient
from torchspdhg.functionals.forms import DualDomain, FieldForm
from torchspdhg.functionals.interface import Functional, Step, barrier, every_attribute, within


class FieldNorm(Functional):
    """`weight·Σ|v|` over a field of shape `(…, components, *image_shape)`.

    `weight` has one entry per batch item, or one for all. With a `threshold`, lengths below it
    count quadratically.
    """

    separable = False
    pointwise = True
    exact_prox, identity = True, every_attribute

    def __init__(
        self, weight: Tensor, ndim: int, isotropic: bool = True, threshold: float = 0.0
    ) -> None:
        self.weight = weight.reshape(weight.shape + (1,) * (ndim + 1)) if weight.ndim else weight
        self.axis, self.isotropic, self.threshold = -1 - ndim, isotropic, threshold

    @property
    def conjugate_convexity(self) -> float:  # type: ignore[override]
        return self.threshold / (float(self.weight.detach().max()) or 1.0)

    def dual_domain(self) -> DualDomain:
        return DualDomain(-self.weight, self.weight, coupled=self.isotropic)

    def fused_form(self) -> FieldForm:
        return FieldForm(self.weight, -1 - self.axis, self.isotropic, self.threshold)

    def length(self, v: Tensor) -> Tensor:
        """The size of each vector, or of each component if anisotropic."""
        if not self.isotropic:
            return v.abs()
        if v.requires_grad:
            return torch.linalg.vector_norm(v, dim=self.axis, keepdim=True)
        # hypot neither overflows nor underflows, and is far faster than a norm across this axis.
        first, *rest = v.split(1, self.axis)
        size = torch.hypot(first, rest.pop()) if rest else first.abs()
        for component in rest:
            size.hypot_(component)
        return size

    def terms(self, v: Tensor) -> Tensor:
        size = self.length(v)
        if self.threshold:
            inner = size.clamp(max=self.threshold)
            size = inner * (size - inner / 2) / self.threshold
        return self.weight * size

    def conjugate_terms(self, y: Tensor) -> Tensor:
        size = self.length(y)
        terms = (
            quotient(size.square() * self.threshold / 2, self.weight)
            if self.threshold
            else size.new_zeros(())
        )
        return barrier(within(size, self.weight), terms)

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        if self.threshold:
            y = y * (self.weight / (self.weight + step * self.threshold))
        return self.nearest_dual(y)

    def nearest_dual(self, y: Tensor) -> Tensor:
        reach = torch.maximum(self.length(y), self.weight).clamp(min=torch.finfo(y.dtype).tiny)
        return y * (self.weight / reach)
