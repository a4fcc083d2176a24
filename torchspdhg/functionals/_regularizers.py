"""Regularisers that SPDHG handles as dual blocks: functions of the image's differences."""

from abc import ABC, abstractmethod

import torch

from torchspdhg.arrays.tensors import as_tensor, non_negative_parameter, quotient, require_finite
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import non_negative, positive, whole
from torchspdhg.errors import InputError
from torchspdhg.functionals.field_norm import FieldNorm
from torchspdhg.functionals.interface import Functional
from torchspdhg.operators import Gradient, LinearOperator
from torchspdhg.operators.differences import DirectionalGradient, FieldStrain, GradientLessField
from torchspdhg.operators.wavelets import HaarDetails

Pairs = list[tuple[Functional, LinearOperator]]


class Regularizer(ABC):
    """A penalty `Σ f(Kx)`. Its `weight` is a number, or has one entry per batch item.

    Args:
        weight: A number that is not negative, or one for each batch item.
    """

    def __init__(self, weight: ArrayLike) -> None:
        self.weight = non_negative_parameter("weight", weight)

    @abstractmethod
    def pairs(self, image_shape: tuple[int, ...]) -> Pairs:
        """The functions `f` and operators `K` for images of this shape."""


class TotalVariation(Regularizer):
    """`weight·Σ‖∇x‖₂`, or `weight·Σ‖∇x‖₁` if not `isotropic`, in as many dimensions as `x`.

    Args:
        weight: A number that is not negative, or one for each batch item.
        isotropic: Whether a gradient counts by its length, and not by the sum of its components' sizes.
    """

    def __init__(self, weight: ArrayLike, isotropic: bool = True) -> None:
        super().__init__(weight)
        self.isotropic = isotropic

    def pairs(self, image_shape: tuple[int, ...]) -> Pairs:
        return [(FieldNorm(self.weight, len(image_shape), self.isotropic), Gradient(image_shape))]


class HuberTV(Regularizer):
    """Total variation that is quadratic in gradients below `threshold`, so ramps stay smooth.

    Args:
        weight: A number that is not negative, or one for each batch item.
        threshold: A difference between neighbours, in the unit of the image.
    """

    def __init__(self, weight: ArrayLike, threshold: float) -> None:
        super().__init__(weight)
        self.threshold = positive("threshold", threshold)

    def pairs(self, image_shape: tuple[int, ...]) -> Pairs:
        return [
            (FieldNorm(self.weight, len(image_shape), True, self.threshold), Gradient(image_shape))
        ]


class DirectionalTV(Regularizer):
    """Total variation that spares edges which run as those of `guide` do.

    It is `weight·Σ‖(I − ξξᵀ)∇x‖₂` with `ξ = strength·∇guide / √(‖∇guide‖² + η²)`, where `η` is
    `edge` times the guide's largest gradient.

    Args:
        weight: A number that is not negative, or one for each batch item.
        guide: An image of the same shape, whose edges are expected.
        edge: The share of the guide's largest gradient below which a change is no edge.
        strength: From 0, which is plain TV, to 1.
    """

    def __init__(
        self, weight: ArrayLike, guide: ArrayLike, edge: float = 0.01, strength: float = 0.995
    ) -> None:
        super().__init__(weight)
        guide = require_finite("guide", as_tensor("guide", guide)).detach()
        if non_negative("strength", strength) > 1:
            raise InputError(f"strength must be at most 1, not {strength}")
        slope = Gradient(tuple(guide.shape))(guide)
        size = torch.linalg.vector_norm(slope, dim=0)
        self._field = strength * quotient(
            slope, torch.hypot(size, positive("edge", edge) * size.max())
        )

    def pairs(self, image_shape: tuple[int, ...]) -> Pairs:
        if self._field.shape[1:] != image_shape:
            raise InputError(
                f"guide has shape {tuple(self._field.shape[1:])}, but the image {image_shape}"
            )
        return [(FieldNorm(self.weight, len(image_shape)), DirectionalGradient(self._field))]


class Wavelet(Regularizer):
    """`weight` times the summed sizes of Haar's details, at every shift and `levels` scales.

    Args:
        weight: A number that is not negative, or one for each batch item.
        levels: The number of scales, from 1 to 8.
    """

    def __init__(self, weight: ArrayLike, levels: int = 2) -> None:
        super().__init__(weight)
        self.levels = whole("levels", levels, most=8)

    def pairs(self, image_shape: tuple[int, ...]) -> Pairs:
        return [
            (FieldNorm(self.weight, len(image_shape), False), HaarDetails(image_shape, self.levels))
        ]


class TGV(Regularizer):
    """Total generalised variation: the least `weight·(Σ‖∇x − w‖₂ + ratio·Σ‖Ew‖₂)` over fields `w`.

    `E` is the symmetrised gradient. The solver's variable stacks `x` on `w`.

    Args:
        weight: A number that is not negative, or one for each batch item.
        ratio: The weight of the second order over that of the first, in pixels.
    """

    def __init__(self, weight: ArrayLike, ratio: float = 2.0) -> None:
        super().__init__(weight)
        self.ratio = positive("ratio", ratio)

    def pairs(self, image_shape: tuple[int, ...]) -> Pairs:
        ndim = len(image_shape)
        return [
            (FieldNorm(self.weight, ndim), GradientLessField(image_shape)),
            (FieldNorm(self.ratio * self.weight, ndim), FieldStrain(image_shape)),
        ]
