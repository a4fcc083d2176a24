"""The interface of a convex function."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, holds_values, item_sum, require_finite
from torchspdhg.errors import InputError

Step = Tensor | float
_BANDED_FROM = 2**17  # entries


class Functional(ABC):
    """A proper, closed, convex function.

    A subclass gives its terms, its conjugate's terms and one of the two proximal maps. Its tensor
    attributes broadcast against the argument, and follow it into subsets and onto devices.
    """

    #: The strong convexity of the function, and of its conjugate.
    convexity = 0.0
    conjugate_convexity = 0.0
    #: Whether entries are independent, so that it can be split and take a step per entry.
    separable = True
    _local = False  # whether a term depends on one pixel alone, and on no array but the attributes

    @abstractmethod
    def terms(self, v: Tensor) -> Tensor:
        """The terms whose sum is the value."""

    @abstractmethod
    def conjugate_terms(self, y: Tensor) -> Tensor:
        """The terms whose sum is the conjugate's value."""

    def value(self, v: Tensor, batch_ndim: int = 0) -> Tensor:
        """The value for each item of the first `batch_ndim` axes."""
        return self._summed(self.terms, v, batch_ndim)

    def conjugate(self, y: Tensor, batch_ndim: int = 0) -> Tensor:
        """The convex conjugate's value for each item of the first `batch_ndim` axes."""
        return self._summed(self.conjugate_terms, y, batch_ndim)

    def prox(self, v: Tensor, step: Step) -> Tensor:
        """The minimiser of `step·f(u) + ½‖u − v‖²`."""
        return v - step * self.prox_conjugate(v / step, 1 / step)

    def prox_conjugate(self, y: Tensor, step: Step) -> Tensor:
        """The same for the conjugate."""
        return y - step * self.prox(y / step, 1 / step)

    def nearest(self, v: Tensor) -> Tensor:
        """The closest point to `v` that meets the function's constraints."""
        return v

    def nearest_dual(self, y: Tensor) -> Tensor:
        """The closest point to `y` in the conjugate's domain."""
        return y

    def dual_step(self, like: Tensor, batch_ndim: int) -> Tensor:
        """A dual step of the right unit and size: the function's typical curvature."""
        return like.new_ones(like.shape[:batch_ndim])

    def _bands(self, batch_ndim: int, *arguments: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Large arguments a few rows at a time, if rows are all alike, to keep temporaries small."""
        alike = self._local and all(t.shape[-2:-1] in ((), (1,)) for t in self._tensors())
        if not alike or arguments[0].ndim < batch_ndim + 2 or arguments[0].numel() < _BANDED_FROM:
            return iter([arguments])
        return zip(*(argument.chunk(8, -2) for argument in arguments), strict=True)

    def _summed(self, terms: Callable[[Tensor], Tensor], v: Tensor, batch_ndim: int) -> Tensor:
        first, *rest = (item_sum(terms(band), batch_ndim) for (band,) in self._bands(batch_ndim, v))
        return sum(rest, first)

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(twin, name, change(value))
            elif isinstance(value, Functional):
                setattr(twin, name, value._mapped(change))
        return twin

    def _tensors(self) -> list[Tensor]:
        found: list[Tensor] = []
        for value in vars(self).values():
            found += [value] if isinstance(value, Tensor) else []
            found += value._tensors() if isinstance(value, Functional) else []
        return found

    def _like(self, like: Tensor) -> Self:
        return self._mapped(lambda tensor: tensor.to(like.dtype).to(like.device))

    def _restricted(self, indices: Any, ndim: int) -> Self:
        """The function of some entries of the first of its argument's `ndim` axes."""
        if not self.separable:
            raise InputError(f"{type(self).__name__} couples its entries, so it cannot be split")

        def select(tensor: Tensor) -> Tensor:
            if tensor.ndim < ndim or tensor.shape[-ndim] == 1:
                return tensor
            return tensor.index_select(-ndim, torch.tensor(indices).to(tensor.device))

        return self._mapped(select)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def parameter(name: str, values: Any) -> Tensor:
    """A number or array as a tensor; a plain number keeps all its digits."""
    if isinstance(values, bool | str) or values is None:
        raise InputError(f"{name} must be a number or an array, not {values!r}")
    plain = isinstance(values, int | float)
    return torch.tensor(values, dtype=torch.float64) if plain else as_tensor(name, values)


def non_negative_parameter(name: str, values: Any) -> Tensor:
    """A finite parameter with no entry below zero."""
    tensor = require_finite(name, parameter(name, values))
    if tensor.numel() and holds_values(tensor) and tensor.min() < 0:
        raise InputError(
            f"{name} must not be negative, but reaches {float(tensor.detach().min()):g}"
        )
    return tensor


def barrier(inside: Tensor, terms: Tensor) -> Tensor:
    """`terms` where `inside`, and infinity elsewhere."""
    return torch.where(inside, terms, math.inf)


def within(size: Tensor, radius: Tensor) -> Tensor:
    """Whether `size ≤ radius`, allowing for the rounding of a projection."""
    return size <= radius * (1 + 8 * torch.finfo(size.dtype).eps)


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, and zero where `bottom` is."""
    empty = bottom == 0
    return torch.where(empty, 0, top / torch.where(empty, 1, bottom))
