"""The descriptions that a function's claims can give."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from torch import Tensor


@dataclass(frozen=True, eq=False)
class DualDomain:
    """Where a conjugate is finite: each entry between two bounds, which broadcast.

    Args:
        lower: The least value of each entry.
        upper: The greatest.
        coupled: Whether the domain is only some convex set within those bounds, such as a ball.
    """

    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf
    coupled: bool = False


@dataclass(frozen=True, eq=False)
class FitForm:
    """One of the package's data terms; `weights` are Poisson's factors."""

    kind: Literal["squares", "l1", "huber", "equality", "hinge", "poisson"]
    data: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class BoxForm:
    """Bounds on each entry, and perhaps a linear term."""

    lower: Tensor
    upper: Tensor
    cost: Tensor | None

    @property
    def uniform(self) -> bool:
        """Whether it is just two numbers."""
        return self.cost is None and self.lower.ndim == self.upper.ndim == 0


@dataclass(frozen=True, eq=False)
class FieldForm:
    """The summed lengths of vectors over `ndim` axes, as in `FieldNorm`."""

    weight: Tensor
    ndim: int
    isotropic: bool
    threshold: float


FunctionForm: TypeAlias = FitForm | BoxForm | FieldForm


def fit_form(form: FunctionForm | None, *kinds: str) -> FitForm | None:
    """`form`, if it is a data term of one of these kinds."""
    return form if isinstance(form, FitForm) and form.kind in kinds else None
