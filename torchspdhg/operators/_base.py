"""The operator interface and its algebra: transpose, scaling, composition and stacking."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import finite, shape_of
from torchspdhg.base.claims import Claimant
from torchspdhg.errors import InputError
from torchspdhg.operators import partitions
from torchspdhg.operators._calls import Keyed, Recorded, applied, batch_of, is_recorded
from torchspdhg.operators.forms import DiagonalForm, OperatorForm, SelectionForm, Spectrum
from torchspdhg.operators.norms import non_negative_bound, probable_bound

_CLAIMS = (
    *("non_negative", "exact_transpose", "norm_bound", "identity", "fused_form", "spectrum"),
    *("restrict", "joined", "forward_into", "transpose_into", "backend_for"),
)
_SLACK = 0.008  # of the squared norm


class LinearOperator(Claimant, Keyed, ABC, claims=_CLAIMS, harmless=("norm", "split")):
    """A linear map from `domain_shape` to `range_shape`; leading axes are a batch.

    It is a `torch.nn.Module` that works on the device of its input, in float64 or else float32. A subclass
    defines `forward` and `transpose`. Autograd follows the input, and not an operator's own data.

    The rest are claims, which make it faster or spare it a test: `non_negative` (no entry of the
    matrix is below zero), `exact_transpose`, and the methods that say so. A subclass that overrides
    any other method loses the claims of its parent, unless it states them again.

    Args:
        domain_shape: The shape of one input.
        range_shape: The shape of one output.
    """

    non_negative = False
    exact_transpose = False
    __array_ufunc__ = None  # so that a NumPy scalar times an operator reaches __rmul__

    def __init__(self, domain_shape: Sequence[int], range_shape: Sequence[int]) -> None:
        self.domain_shape = shape_of("domain_shape", domain_shape)
        self.range_shape = shape_of("range_shape", range_shape)
        self._norm: float | None = None

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Apply the map to a tensor of shape `(batch, *domain_shape)`."""

    @abstractmethod
    def transpose(self, y: Tensor) -> Tensor:
        """Apply the transpose to a tensor of shape `(batch, *range_shape)`."""

    def gram(self, y: Tensor) -> Tensor:
        """Apply `AAᵀ` to a tensor of shape `(batch, *range_shape)`."""
        return self.forward(self.transpose(y))

    def __call__(self, x: ArrayLike) -> Tensor:
        if is_recorded():
            return Recorded(self._key, False)(
                torch.as_tensor(x) if not isinstance(x, Tensor) else x
            )
        batch = batch_of(x := as_tensor("the operator's input", x), self.domain_shape, self)
        return applied(self, x.reshape(-1, *self.domain_shape)).reshape(*batch, *self.range_shape)

    _call_impl = __call__  # which the compiler calls on a module

    @property
    def T(self) -> "LinearOperator":
        """The exact transpose in the plain inner product."""
        return Recorded(self._key, True) if is_recorded() else _Transposed(self)  # type: ignore[return-value]

    def norm(self, like: Tensor | None = None) -> float:
        """The largest singular value, rounded up by at most about 0.5 %.

        It is found once, on the device and in the type of `like`. It is a proven bound where there
        is a closed form, and for most `non_negative` operators; elsewhere the chance that it is too
        low is at most one in a million.
        """
        if self._norm is None:
            self._norm = self.norm_bound()
        if self._norm is None:
            self._norm = iterated_norm(self, torch.empty(0) if like is None else like, _SLACK)
        return self._norm

    def split(
        self, subsets: partitions.Subsets, partition: str = "interleaved", seed: int = 0
    ) -> list["LinearOperator"]:
        """One operator per subset of the first axis of the range; see `partition`."""
        parts = partitions.partition(self.range_shape[0], subsets, partition, seed)
        return [self.restrict(part) for part in parts]

    def restrict(self, indices: ArrayLike) -> "LinearOperator":
        """The operator that gives only these entries of the first axis of the range. A claim."""
        return _Selection(self.range_shape, as_array(indices)) @ self

    def joined(self, others: Sequence["LinearOperator"]) -> "LinearOperator | None":
        """One operator for this subset and the others in turn, if that is cheaper. A claim."""
        return None

    def norm_bound(self) -> float | None:
        """The norm, or a tight bound on it, in closed form. A claim."""
        return None

    def identity(self) -> object:
        """All the numbers and arrays that decide the map, for checkpoints to compare. A claim."""
        return None

    def fused_form(self) -> OperatorForm | None:
        """A description that the compiled steps know. A claim."""
        return None

    def spectrum(self) -> Spectrum | None:
        """What the filtered dual step needs to know. A claim."""
        return None

    def backend_for(self, like: Tensor) -> str | None:
        """The back end of the operator's own kernels, if it has any. A claim."""
        return None

    def forward_into(self, x: Tensor, out: Tensor) -> None:
        """`forward` into a contiguous tensor, perhaps with no temporary. A claim."""
        out.copy_(self.forward(x))

    def transpose_into(self, y: Tensor, out: Tensor) -> None:
        """The same for `transpose`. A claim."""
        out.copy_(self.transpose(y))

    def __mul__(self, factor: float) -> "LinearOperator":
        return _Scaled(self, finite("an operator's factor", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        return _Composed(self, inner) if isinstance(inner, LinearOperator) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__.lstrip('_')}({self.domain_shape} → {self.range_shape})"


def iterated_norm(operator: LinearOperator, like: Tensor, slack: float) -> float:
    """A bound on the norm whose square is within `1 + slack` of the truth."""
    # AᵀA and AAᵀ share their eigenvalues, and the smaller one has the cheaper vectors.
    smaller = math.prod(operator.range_shape) < math.prod(operator.domain_shape)
    A = operator if smaller else operator.T
    bound = non_negative_bound if A.non_negative else probable_bound
    return math.sqrt(bound(A.gram, (1, *A.range_shape), like, slack))


class _Compound(LinearOperator):
    """Made of `_parts`, and claims what they all do."""

    _parts: list[LinearOperator]

    def __init__(
        self, domain: Sequence[int], image: Sequence[int], parts: Sequence[LinearOperator]
    ) -> None:
        # Every `A.T` comes here, and a module's own way to set attributes is slow.
        vars(self).update(
            domain_shape=tuple(domain),
            range_shape=tuple(image),
            _norm=None,
            _parts=list(parts),
            _modules={str(number): part for number, part in enumerate(parts)},
            non_negative=all(part.non_negative for part in parts),
            exact_transpose=all(part.exact_transpose for part in parts),
        )

    def _identity(self, *own: object) -> object:
        inner = [(type(part).__qualname__, part.identity()) for part in self._parts]
        return None if any(found is None for _, found in inner) else (inner, own)


class _Transposed(_Compound):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.range_shape, operator.domain_shape, [operator])

    def forward(self, x: Tensor) -> Tensor:
        return self._parts[0].transpose(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._parts[0].forward(y)

    @property
    def T(self) -> LinearOperator:
        return self._parts[0]

    def norm(self, like: Tensor | None = None) -> float:
        return self._parts[0].norm(like)

    def identity(self) -> object:
        return self._identity()


class _Scaled(_Compound):
    _operator = property(lambda self: self._parts[0])

    def __init__(self, operator: LinearOperator, factor: float) -> None:
        super().__init__(operator.domain_shape, operator.range_shape, [operator])
        self._factor = factor
        self.non_negative &= factor >= 0

    def forward(self, x: Tensor) -> Tensor:
        return self._factor * self._operator.forward(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._factor * self._operator.transpose(y)

    def norm(self, like: Tensor | None = None) -> float:
        return abs(self._factor) * self._operator.norm(like)

    def restrict(self, indices: ArrayLike) -> LinearOperator:
        return self._factor * self._operator.restrict(indices)

    def identity(self) -> object:
        return self._identity(self._factor)

    def spectrum(self) -> Spectrum | None:
        inner = self._operator.spectrum()
        return inner and Spectrum(inner.gains, inner.kin and (inner.kin, self._factor), inner.reach)

    def backend_for(self, like: Tensor) -> str | None:
        return self._operator.backend_for(like)


class _Composed(_Compound):
    _outer = property(lambda self: self._parts[0])
    _inner = property(lambda self: self._parts[1])

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.domain_shape != inner.range_shape:
            raise InputError(f"{outer!r} cannot follow {inner!r}: the shapes differ")
        super().__init__(inner.domain_shape, outer.range_shape, [outer, inner])

    def forward(self, x: Tensor) -> Tensor:
        return self._outer.forward(self._inner.forward(x))

    def transpose(self, y: Tensor) -> Tensor:
        return self._inner.transpose(self._outer.transpose(y))

    def gram(self, y: Tensor) -> Tensor:
        if isinstance(self._inner.fused_form(), SelectionForm):
            return self._outer.gram(y)
        return super().gram(y)

    def restrict(self, indices: ArrayLike) -> LinearOperator:
        # A diagonal factor lets the restriction through to the costly one behind it.
        if isinstance(form := self._outer.fused_form(), DiagonalForm):
            return form.narrowed(indices) @ self._inner.restrict(indices)
        return self._outer.restrict(indices) @ self._inner

    def identity(self) -> object:
        return self._identity()

    def spectrum(self) -> Spectrum | None:
        outer = self._outer.spectrum()
        return outer and Spectrum(outer.gains)  # the inner map need not turn with the views

    def backend_for(self, like: Tensor) -> str | None:
        return self._outer.backend_for(like) or self._inner.backend_for(like)


class _Selection(LinearOperator):
    non_negative = exact_transpose = True

    def __init__(self, shape: tuple[int, ...], indices: np.ndarray) -> None:
        super().__init__(shape, (len(indices), *shape[1:]))
        self._indices = torch.tensor(indices)

    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(1, self._indices.to(x.device))

    def transpose(self, y: Tensor) -> Tensor:
        return y.new_zeros(len(y), *self.domain_shape).index_add_(1, self._indices.to(y.device), y)

    def restrict(self, indices: ArrayLike) -> LinearOperator:
        return _Selection(self.domain_shape, self._indices.numpy()[as_array(indices)])

    def identity(self) -> object:
        return self._indices


class _Stacked(_Compound):
    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        if len({operator.domain_shape for operator in operators}) != 1:
            raise InputError("stack needs at least one operator, and one domain for them all")
        self._sizes = [math.prod(operator.range_shape) for operator in operators]
        super().__init__(operators[0].domain_shape, (sum(self._sizes),), operators)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([operator.forward(x).flatten(1) for operator in self._parts], 1)

    def transpose(self, y: Tensor) -> Tensor:
        total = y.new_zeros(len(y), *self.domain_shape)
        for operator, part in zip(self._parts, y.split(self._sizes, 1), strict=True):
            total += operator.transpose(part.reshape(-1, *operator.range_shape))
        return total

    def identity(self) -> object:
        return self._identity()


def stack(operators: Sequence[LinearOperator]) -> LinearOperator:
    """The operators one above another: their outputs are flattened and joined.

    Args:
        operators: One or more, with the same `domain_shape`.
    """
    return _Stacked(operators)
