"""Finite differences, and the operators that regularisers build from them."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchspdhg.base.checks import shape_of
from torchspdhg.operators._base import LinearOperator
from torchspdhg.operators.forms import DifferenceForm, GeneralizedForm, SelectionForm


class Gradient(LinearOperator):
    """Forward differences between neighbours, zero at the far edge.

    An image of `image_shape` maps to `(len(image_shape), *image_shape)`, one component per axis.

    Args:
        image_shape: The shape of one image, with 1 to 3 axes.
    """

    exact_transpose = True

    def __init__(self, image_shape: tuple[int, ...]) -> None:
        shape = shape_of("image_shape", image_shape, (1, 2, 3))
        super().__init__(shape, (len(shape), *shape))

    def forward(self, x: Tensor) -> Tensor:
        out = x.new_zeros(len(x), *self.range_shape)
        for axis, size in enumerate(self.domain_shape, 1):
            inner = out.select(1, axis - 1).narrow(axis, 0, size - 1)
            torch.sub(x.narrow(axis, 1, size - 1), x.narrow(axis, 0, size - 1), out=inner)
        return out

    def transpose(self, y: Tensor) -> Tensor:
        out = y.new_zeros(len(y), *self.domain_shape)
        for axis, size in enumerate(self.domain_shape, 1):
            inner = y.select(1, axis - 1).narrow(axis, 0, size - 1)
            out.narrow(axis, 1, size - 1).add_(inner)
            out.narrow(axis, 0, size - 1).sub_(inner)
        return out

    def norm_bound(self) -> float:
        exact = 2 * math.hypot(*(math.cos(math.pi / (2 * size)) for size in self.domain_shape))
        return exact * (1 + 1e-12) if max(self.domain_shape) > 1 else 0.0

    def identity(self) -> object:
        return self.domain_shape

    def fused_form(self) -> DifferenceForm:
        return DifferenceForm(len(self.domain_shape))


class SliceGradient(LinearOperator):
    """The gradient of each slice over the last `ndim` axes, as `(…, ndim, *slice_shape)`."""

    exact_transpose = True

    def __init__(self, shape: tuple[int, ...], ndim: int) -> None:
        self._gradient = Gradient(shape[-ndim:])
        super().__init__(shape, (*shape[:-ndim], *self._gradient.range_shape))

    def forward(self, x: Tensor) -> Tensor:
        return self._gradient(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._gradient.T(y)

    def norm_bound(self) -> float:
        return self._gradient.norm()

    def fused_form(self) -> DifferenceForm:
        return self._gradient.fused_form()


class DirectionalGradient(LinearOperator):
    """The gradient less its part along a field of vectors no longer than 1."""

    exact_transpose = True

    def __init__(self, field: Tensor) -> None:
        self._gradient, self._field = Gradient(tuple(field.shape[1:])), field
        super().__init__(self._gradient.domain_shape, self._gradient.range_shape)

    def _deflect(self, vectors: Tensor) -> Tensor:
        self._field = field = self._field.to(vectors.device)
        field = field.to(vectors.dtype)
        return vectors - field * (field * vectors).sum(1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        return self._deflect(self._gradient.forward(x))

    def transpose(self, y: Tensor) -> Tensor:
        return self._gradient.transpose(self._deflect(y))

    def norm_bound(self) -> float:
        return self._gradient.norm()

    def identity(self) -> object:
        return self._field


class ImagePart(LinearOperator):
    """Takes the image out of a variable that stacks it on a vector field."""

    non_negative = exact_transpose = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__((1 + len(shape), *shape), shape)

    def fused_form(self) -> SelectionForm:
        return SelectionForm()

    def forward(self, x: Tensor) -> Tensor:
        return x.select(1, 0).clone()

    def transpose(self, y: Tensor) -> Tensor:
        return torch.stack([y, *[0 * y] * len(self.range_shape)], 1)

    def identity(self) -> object:
        return self.domain_shape


class GradientLessField(LinearOperator):
    """`∇x − w` of a variable that stacks the image `x` on the field `w`."""

    exact_transpose = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._gradient = Gradient(shape)
        super().__init__((1 + len(shape), *shape), self._gradient.range_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._gradient.forward(x.select(1, 0)) - x.narrow(1, 1, self.range_shape[0])

    def transpose(self, y: Tensor) -> Tensor:
        return torch.cat([self._gradient.transpose(y).unsqueeze(1), -y], 1)

    def norm_bound(self) -> float:
        return math.hypot(self._gradient.norm(), 1)

    def identity(self) -> object:
        return self.domain_shape

    def fused_form(self) -> GeneralizedForm:
        return GeneralizedForm(1)


class FieldStrain(LinearOperator):
    """The symmetrised gradient of that field, as all of its `ndim²` entries."""

    exact_transpose = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._gradient, self._ndim = Gradient(shape), len(shape)
        super().__init__((1 + len(shape), *shape), (len(shape) ** 2, *shape))

    def _symmetrise(self, entries: Tensor) -> Tensor:
        square = entries.reshape(-1, self._ndim, *self._gradient.range_shape)
        return (square + square.transpose(1, 2)) / 2

    def forward(self, x: Tensor) -> Tensor:
        field = x.narrow(1, 1, self._ndim).flatten(0, 1)
        return self._symmetrise(self._gradient.forward(field)).flatten(1, 2)

    def transpose(self, y: Tensor) -> Tensor:
        field = self._gradient.transpose(self._symmetrise(y).flatten(0, 1)).unflatten(
            0, (len(y), -1)
        )
        return torch.cat([0 * field.narrow(1, 0, 1), field], 1)

    def norm_bound(self) -> float:
        return self._gradient.norm()

    def identity(self) -> object:
        return self.domain_shape

    def fused_form(self) -> GeneralizedForm:
        return GeneralizedForm(2)


def on_slices(K: LinearOperator, count: int) -> LinearOperator:
    """An operator of TV or TGV on a volume, for one of only `count` slices."""
    return _on_volume(K.fused_form(), (count, *K.domain_shape[-2:]))


@functools.lru_cache(64)
def _on_volume(form: object, shape: tuple[int, ...]) -> LinearOperator:
    return _ON_VOLUMES[form](shape)


_ON_VOLUMES: dict[object, Callable[[tuple[int, ...]], LinearOperator]] = {
    DifferenceForm(3): Gradient,
    GeneralizedForm(1): GradientLessField,
    GeneralizedForm(2): FieldStrain,
}
