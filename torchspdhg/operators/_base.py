"""The operator interface and its algebra: transpose, scaling, composition and stacking."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchspdhg.arrays.tensors import as_tensor
from torchspdhg.base.checks import finite, shape_of
from torchspdhg.errors import InputError
from torchspdhg.operators import partitions
from torchspdhg.operators.norms import largest_eigenvalue, seeded_normal


class LinearOperator(ABC):
    """A linear map from `domain_shape` to `range_shape`; leading axes are a batch.

    A subclass defines `forward` and `transpose`, and sets `non_negative` if no entry of its matrix
    is below zero. Autograd differentiates with respect to the input, not to an operator's own data.
    """

    non_negative = False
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

    def __call__(self, x: Any) -> Tensor:
        x = as_tensor("the operator's input", x)
        batch = x.shape[: max(x.ndim - len(self.domain_shape), 0)]
        if x.shape[len(batch) :] != self.domain_shape:
            raise InputError(
                f"{self!r} needs shape (…, {str(self.domain_shape)[1:]}, not {tuple(x.shape)}"
            )
        flat = x.reshape(-1, *self.domain_shape)
        # On small problems, going through autograd would cost more than the map itself.
        apply = _Apply.apply if _is_traced(flat) else _Apply.forward
        return apply(flat, self).reshape(*batch, *self.range_shape)

    @property
    def T(self) -> "LinearOperator":
        """The exact transpose in the plain inner product."""
        return _Transposed(self)

    def norm(self, like: Tensor | None = None) -> float:
        """The largest singular value, rounded up by at most about 0.5 %.

        It is estimated once, on the device and in the type of `like`.
        """
        if self._norm is None:
            self._norm = self._estimate_norm(torch.empty(0) if like is None else like)
        return self._norm

    def _estimate_norm(self, like: Tensor) -> float:
        # AᵀA and AAᵀ share their eigenvalues, and the smaller one has the cheaper vectors.
        A = self.T if math.prod(self.range_shape) < math.prod(self.domain_shape) else self
        shape = (1, *A.domain_shape)
        # A non-negative matrix has a non-negative top vector, which ones cannot miss.
        start = like.new_ones(shape) if self.non_negative else seeded_normal(shape, like)
        value = largest_eigenvalue(lambda x: A.transpose(A.forward(x)), start, 2e-3, 200)
        return 1.003 * math.sqrt(value)

    def restrict(self, indices: Any) -> "LinearOperator":
        """The operator that gives only these entries of the first axis of the range."""
        return _Selection(self.range_shape, np.asarray(indices)) @ self

    def split(
        self, subsets: partitions.Subsets, partition: str = "interleaved", seed: int = 0
    ) -> list["LinearOperator"]:
        """One operator per subset of the first axis of the range; see `partition`."""
        parts = partitions.partition(self.range_shape[0], subsets, partition, seed)
        return [self.restrict(part) for part in parts]

    def _joined(self, others: Sequence["LinearOperator"]) -> "LinearOperator | None":
        """One operator for this subset and the others in turn, if that is cheaper than each alone."""
        return None

    def _low_frequency_gains(self) -> np.ndarray | None:
        """Gains on the first cosine modes of the last range axis that flatten the spectrum."""
        return None

    def _forward_into(self, x: Tensor, out: Tensor) -> None:
        out.copy_(self.forward(x))

    def _transpose_into(self, y: Tensor, out: Tensor) -> None:
        out.copy_(self.transpose(y))

    def _backend(self, like: Tensor) -> str | None:
        """The back end of the operator's own kernels, if it has any."""
        return None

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


def _is_traced(x: Tensor) -> bool:
    """Whether autograd, in either mode, or a `torch.func` transform is following `x`."""
    return (
        x.requires_grad
        or torch.func.debug_unwrap(x, recurse=False) is not x
        or forward_ad.unpack_dual(x).tangent is not None
    )


class _Apply(torch.autograd.Function):
    """Makes an operator and its transpose each other's derivative, to any order."""

    @staticmethod
    @torch.no_grad()
    def forward(x: Tensor, operator: LinearOperator) -> Tensor:
        if not len(x):
            return x.new_zeros(0, *operator.range_shape)
        return operator.forward(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return ctx.operator.T(gradients[0]), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return ctx.operator(tangents[0])

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        return inputs[1](inputs[0].movedim(in_dims[0], 0)), 0


class _Transposed(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        self.domain_shape, self.range_shape = operator.range_shape, operator.domain_shape
        self._operator, self.non_negative = operator, operator.non_negative

    def forward(self, x: Tensor) -> Tensor:
        return self._operator.transpose(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._operator.forward(y)

    @property
    def T(self) -> LinearOperator:
        return self._operator

    def norm(self, like: Tensor | None = None) -> float:
        return self._operator.norm(like)


class _Scaled(LinearOperator):
    def __init__(self, operator: LinearOperator, factor: float) -> None:
        super().__init__(operator.domain_shape, operator.range_shape)
        self._operator, self._factor = operator, factor
        self.non_negative = operator.non_negative and factor >= 0

    def forward(self, x: Tensor) -> Tensor:
        return self._factor * self._operator.forward(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self._factor * self._operator.transpose(y)

    def _estimate_norm(self, like: Tensor) -> float:
        return abs(self._factor) * self._operator.norm(like)

    def restrict(self, indices: Any) -> LinearOperator:
        return self._factor * self._operator.restrict(indices)

    def _low_frequency_gains(self) -> np.ndarray | None:
        return self._operator._low_frequency_gains()

    def _backend(self, like: Tensor) -> str | None:
        return self._operator._backend(like)


class _Composed(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.domain_shape != inner.range_shape:
            raise InputError(f"{outer!r} cannot follow {inner!r}: the shapes differ")
        super().__init__(inner.domain_shape, outer.range_shape)
        self._outer, self._inner = outer, inner
        self.non_negative = outer.non_negative and inner.non_negative

    def forward(self, x: Tensor) -> Tensor:
        return self._outer.forward(self._inner.forward(x))

    def transpose(self, y: Tensor) -> Tensor:
        return self._inner.transpose(self._outer.transpose(y))

    def restrict(self, indices: Any) -> LinearOperator:
        # A diagonal factor lets the restriction through to the costly one behind it.
        if narrowed := getattr(self._outer, "_narrowed", None):
            return narrowed(indices) @ self._inner.restrict(indices)
        return self._outer.restrict(indices) @ self._inner

    def _low_frequency_gains(self) -> np.ndarray | None:
        return self._outer._low_frequency_gains()

    def _backend(self, like: Tensor) -> str | None:
        return self._outer._backend(like) or self._inner._backend(like)


class _Selection(LinearOperator):
    non_negative = True

    def __init__(self, shape: tuple[int, ...], indices: np.ndarray) -> None:
        super().__init__(shape, (len(indices), *shape[1:]))
        self._indices = torch.tensor(indices)

    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(1, self._indices.to(x.device))

    def transpose(self, y: Tensor) -> Tensor:
        return y.new_zeros(len(y), *self.domain_shape).index_add_(1, self._indices.to(y.device), y)

    def restrict(self, indices: Any) -> LinearOperator:
        return _Selection(self.domain_shape, self._indices.numpy()[indices])


class _Stacked(LinearOperator):
    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        if len({operator.domain_shape for operator in operators}) != 1:
            raise InputError("stack needs at least one operator, and one domain for them all")
        self._sizes = [math.prod(operator.range_shape) for operator in operators]
        super().__init__(operators[0].domain_shape, (sum(self._sizes),))
        self._operators = list(operators)
        self.non_negative = all(operator.non_negative for operator in operators)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([operator.forward(x).flatten(1) for operator in self._operators], 1)

    def transpose(self, y: Tensor) -> Tensor:
        total = y.new_zeros(len(y), *self.domain_shape)
        for operator, part in zip(self._operators, y.split(self._sizes, 1), strict=True):
            total += operator.transpose(part.reshape(-1, *operator.range_shape))
        return total


def stack(operators: Sequence[LinearOperator]) -> LinearOperator:
    """The operators one above another: their outputs are flattened and joined."""
    return _Stacked(operators)
