"""Total variation as the primal function, through an inner iteration."""

import math

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import non_negative_parameter
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import whole
from torchspdhg.errors import InputError
from torchspdhg.functionals._constraints import Box, NonNegative
from torchspdhg.functionals.field_norm import FieldNorm
from torchspdhg.functionals.interface import Functional, Step, Unfolded, every_attribute
from torchspdhg.operators import Gradient
from torchspdhg.operators.differences import SliceGradient


class TVProx(Functional):
    """`weight·TV(x)` over the last `ndim` axes plus a `constraint` (by default `x ≥ 0`), as `g`.

    Its proximal map takes `iterations` accelerated dual steps from where the last call ended.

    Args:
        weight: A number that is not negative, or one for each batch item.
        constraint: A `Box`; by default `x ≥ 0`.
        ndim: The number of an image's axes: 1, 2 or 3.
        isotropic: Whether a gradient counts by its length, and not by the sum of its components' sizes.
        iterations: Inner steps in each call.
    """

    separable, identity = False, every_attribute

    def __init__(
        self,
        weight: ArrayLike,
        constraint: Box | None = None,
        *,
        ndim: int = 2,
        isotropic: bool = True,
        iterations: int = 5,
    ) -> None:
        self.ndim, self.iterations = whole("ndim", ndim, most=3), whole("iterations", iterations)
        self.norm = FieldNorm(non_negative_parameter("weight", weight), ndim, isotropic)
        self.constraint = NonNegative() if constraint is None else constraint

    def unfolded(self, shape: tuple[int, ...]) -> Unfolded:
        if len(shape) < self.ndim:
            raise InputError(f"TVProx has ndim={self.ndim}, but the image has shape {shape}")
        K = Gradient(shape) if len(shape) == self.ndim else SliceGradient(shape, self.ndim)
        return Unfolded(self.norm, K, self.constraint)

    def gradient(self, x: Tensor) -> Gradient:
        """The gradient of images like `x`."""
        return Gradient(tuple(x.shape[-self.ndim :]))

    def terms(self, v: Tensor) -> Tensor:
        variation = self.norm.terms(self.gradient(v)(v)).sum(self.norm.axis)
        return variation + self.constraint.terms(v)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        """An upper bound, from the dual field of the latest proximal map; exact at its fixed point."""
        rest = y if self.dual is None else y - self.gradient(y).T(self.dual)
        return self.constraint.conjugate_terms(rest)

    def prox(self, v: Tensor, step: Step) -> Tensor:
        gradient = self.gradient(v)
        if isinstance(step, Tensor) and math.prod(step.shape[-self.ndim :]) > 1:
            raise InputError("TVProx needs one primal step for the whole image, not diagonal steps")
        rate = 1 / (4 * self.ndim * torch.as_tensor(step, dtype=v.dtype, device=v.device))
        rate = rate.unsqueeze(self.norm.axis) if rate.ndim else rate
        shape = (*v.shape[: -self.ndim], *gradient.range_shape)
        dual = (
            self.dual if self.dual is not None and self.dual.shape == shape else v.new_zeros(shape)
        )
        ahead = dual
        for count in range(self.iterations):
            x = self.constraint.prox(v - step * gradient.T(ahead), step)
            previous, dual = dual, self.norm.nearest_dual(ahead + rate * gradient(x))
            ahead = dual + count / (count + 3) * (dual - previous)
        self.dual = dual
        return self.constraint.prox(v - step * gradient.T(dual), step)
