"""The interface of a convex function."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_sum
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.claims import Claimant
from torchspdhg.errors import InputError
from torchspdhg.functionals.forms import DualDomain, FunctionForm
from torchspdhg.operators import LinearOperator

Step = Tensor | float
_BANDED_FROM = 2**17  # entries
_CLAIMS = (
    *("convexity", "conjugate_convexity", "pointwise", "exact_prox"),
    *("fused_form", "dual_domain", "identity", "unfolded", "curvatures"),
)


class Unfolded(NamedTuple):
    """A function as `f(Kx) + rest(x)`."""

    f: "Functional"
    K: LinearOperator
    rest: "Functional"


class Functional(Claimant, ABC, claims=_CLAIMS, harmless=("dual_step",)):
    """A proper, closed, convex function.

    A subclass gives its terms, its conjugate's terms and one of the two proximal maps. Its tensor
    attributes broadcast against the argument, and follow it into subsets and onto devices.

    The rest are claims: `convexity` and `conjugate_convexity` (the moduli of strong convexity),
    `pointwise`, `exact_prox`, and the methods that say so. A gap is certified only if every
    function has a `dual_domain`. A subclass that overrides any other method loses the claims of
    its parent, unless it states them again.
    """

    convexity = 0.0
    conjugate_convexity = 0.0
    #: Whether a term depends on one pixel alone, and on no array but the attributes.
    pointwise = False
    #: Whether the proximal maps are exact, as the convergence theory assumes.
    exact_prox = False
    #: Whether entries are independent, so that it can be split and take a step per entry.
    separable = True
    #: False if only the proximal map is known, so that there is no objective and no gap.
    has_value = True
    #: Where an iterative proximal map last ended. It belongs to one run, and goes into checkpoints.
    dual: Tensor | None = None

    @abstractmethod
    def terms(self, v: Tensor) -> Tensor:
        """The terms whose sum is the value."""

    @abstractmethod
    def conjugate_terms(self, y: Tensor) -> Tensor:
        """The terms whose sum is the conjugate's value."""

    def value(self, v: Tensor, batch_ndim: int = 0) -> Tensor:
        """The value for each item of the first `batch_ndim` axes."""
        return summed(self, self.terms, v, batch_ndim)

    def conjugate(self, y: Tensor, batch_ndim: int = 0) -> Tensor:
        """The convex conjugate's value for each item of the first `batch_ndim` axes."""
        return summed(self, self.conjugate_terms, y, batch_ndim)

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

    def curvatures(self, like: Tensor, batch_ndim: int) -> Tensor | None:
        """About the second derivative of each term at the minimiser, for an argument like `like`.

        A claim: that `prox_conjugate` takes a step for each entry. The values affect only the speed.
        """
        return None

    def dual_domain(self) -> DualDomain | None:
        """Where the conjugate is finite. A claim: that `conjugate_terms` is exact, and infinite
        elsewhere, and that `nearest_dual` leads there.
        """
        return None

    def fused_form(self) -> FunctionForm | None:
        """A description that the compiled steps know. A claim."""
        return None

    def identity(self) -> object:
        """All the numbers and arrays that decide the function, for checkpoints to compare. A claim."""
        return None

    def unfolded(self, shape: tuple[int, ...]) -> Unfolded | None:
        """The terms behind an iterative proximal map, whose `dual` belongs to `f`. A claim."""
        return None

    def arrays(self) -> list[Tensor]:
        """The tensor attributes, with those of any inner functions."""
        found: list[Tensor] = []
        for value in vars(self).values():
            found += [value] if isinstance(value, Tensor) else []
            found += value.arrays() if isinstance(value, Functional) else []
        return found

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with `change` applied to each of its `arrays`."""
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(twin, name, change(value))
            elif isinstance(value, Functional):
                setattr(twin, name, value.mapped(change))
        return twin

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def every_attribute(f: Functional) -> object:
    """An `identity` that no parameter can be forgotten from."""
    found = {name: value for name, value in vars(f).items() if name != "dual"}
    inner = {
        name: (type(value).__qualname__, value.identity())
        for name, value in found.items()
        if isinstance(value, Functional)
    }
    return None if any(known is None for _, known in inner.values()) else found | inner


def bands(f: Functional, batch_ndim: int, *arguments: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Large arguments a few rows at a time, if rows are all alike, to keep temporaries small."""
    alike = f.pointwise and all(t.shape[-2:-1] in ((), (1,)) for t in f.arrays())
    if not alike or arguments[0].ndim < batch_ndim + 2 or arguments[0].numel() < _BANDED_FROM:
        return iter([arguments])
    count = max(8, min(arguments[0].numel() // _BANDED_FROM // 2, 64))
    return zip(*(argument.chunk(count, -2) for argument in arguments), strict=True)


def summed(f: Functional, terms: Callable[[Tensor], Tensor], v: Tensor, batch_ndim: int) -> Tensor:
    """The sum of some terms of `f` for each batch item."""
    first, *rest = (item_sum(terms(band), batch_ndim) for (band,) in bands(f, batch_ndim, v))
    return sum(rest, first)


def placed(f: Functional, like: Tensor) -> Functional:
    """`f` in the type and on the device of `like`."""
    return f.mapped(lambda tensor: tensor.to(like.dtype).to(like.device))


def restricted(f: Functional, indices: ArrayLike, ndim: int) -> Functional:
    """`f` of some entries of the first of its argument's `ndim` axes."""
    if not f.separable:
        raise InputError(f"{type(f).__name__} couples its entries, so it cannot be split")

    def select(tensor: Tensor) -> Tensor:
        if tensor.ndim < ndim or tensor.shape[-ndim] == 1:
            return tensor
        return tensor.index_select(-ndim, torch.tensor(indices).to(tensor.device))

    return f.mapped(select)


def barrier(inside: Tensor, terms: Tensor) -> Tensor:
    """`terms` where `inside`, and infinity elsewhere."""
    return torch.where(inside, terms, math.inf)


def within(size: Tensor, radius: Tensor) -> Tensor:
    """Whether `size ≤ radius`, allowing for the rounding of a projection."""
    return size <= radius * (1 + 8 * torch.finfo(size.dtype).eps)
