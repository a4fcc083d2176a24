"""The descriptions that an operator's `fused_form` and `spectrum` can give."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from torchspdhg.kernels import Rays


@dataclass(frozen=True)
class DifferenceForm:
    """`Gradient` over the last `ndim` axes, in each slice of any axes before them."""

    ndim: int


@dataclass(frozen=True)
class GeneralizedForm:
    """A part of TGV on an image stacked on a field: `∇x − w` is of `order` 1, and `Ew` of 2."""

    order: int


@dataclass(frozen=True)
class SelectionForm:
    """A choice of distinct entries, so that `AAᵀ` is the identity."""


@dataclass(frozen=True, eq=False)
class DiagonalForm:
    """An entrywise product. `narrowed(indices)` is the operator on some of the first axis."""

    narrowed: Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class MatrixForm:
    """A product with `entries`, a contiguous array or SciPy's CSR array."""

    entries: Any

    @property
    def sparse(self) -> bool:
        """Whether the entries are in CSR."""
        return not isinstance(self.entries, np.ndarray)

    def row_norms(self) -> np.ndarray:
        """The length of each row."""
        if self.sparse:
            return np.sqrt(self.entries.astype(np.float64).power(2).sum(1))
        return np.sqrt(np.einsum("ij,ij->i", self.entries, self.entries, dtype=np.float64))


OperatorForm: TypeAlias = (
    DifferenceForm | GeneralizedForm | SelectionForm | DiagonalForm | MatrixForm | Rays
)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """How `AAᵀ` behaves along the last axis of the range.

    `gains` on the first cosine modes flatten it. Operators of one `kin` are turned copies of each
    other, and the one with the greatest `reach`, its longest ray, has the largest norm. `angles`
    are those of the views, if they lie on a circle. Behind a filter that multiplies cosine mode `k` by
    `k`, each such view then adds about `level` to `AᵀA`, in the directions that the views measure.
    """

    gains: np.ndarray
    kin: Hashable | None = None
    reach: float = 1.0
    angles: np.ndarray | None = None
    level: float | None = None
