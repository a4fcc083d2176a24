"""How a call of an operator reaches autograd, `torch.func`, and the compiler and tracers."""

import itertools
import uuid
import weakref
from typing import Any, Self

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchspdhg.arrays.precision import autocasting, full_precision
from torchspdhg.errors import InputError

_PROCESS, _numbers = uuid.uuid4().hex, itertools.count()
_alive: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()
_in_graphs: dict[str, Any] = {}  # a graph may outlive the module that held its operator


class Keyed(torch.nn.Module):
    """A module with a name by which a graph can call it, and that means nothing in another process."""

    _key: str

    def __new__(cls, *arguments: object, **options: object) -> Self:
        # Here and not in __init__, so that a subclass may hold operators before it calls that.
        self = super().__new__(cls)
        torch.nn.Module.__init__(self)
        vars(self)["_key"] = key = f"{_PROCESS}-{next(_numbers)}"
        _alive[key] = self
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _key=self._key)


def is_recorded() -> bool:
    """Whether a graph is being made, which cannot see into compiled kernels."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def batch_of(x: Tensor, shape: tuple[int, ...], operator: object) -> tuple[int, ...]:
    """The leading axes of an input, which is refused unless the others have this shape."""
    batch = x.shape[: max(x.ndim - len(shape), 0)]
    if x.shape[len(batch) :] != shape:
        raise InputError(f"{operator!r} needs shape (…, {str(shape)[1:]}, not {tuple(x.shape)}")
    return batch


def applied(operator: Any, x: Tensor) -> Tensor:
    """The operator's `forward`, with its transpose as the derivative."""
    followed = (
        x.requires_grad
        or torch.func.debug_unwrap(x, recurse=False) is not x
        or forward_ad.unpack_dual(x).tangent is not None
    )
    # On small problems, going through autograd would cost more than the map itself.
    return _Apply.apply(x, operator) if followed else _Apply.forward(x, operator)


class _Apply(torch.autograd.Function):
    """Makes an operator and its transpose each other's derivative, to any order."""

    @staticmethod
    @torch.no_grad()
    def forward(x: Tensor, operator: Any) -> Tensor:
        if not len(x):
            return x.new_zeros(0, *operator.range_shape)
        if not autocasting():
            return operator.forward(x.detach())
        with full_precision():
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


def _named(key: str) -> Any:
    if (operator := _alive.get(key)) is None:
        raise InputError(
            "this graph calls an operator of another process; build and export it again here"
        )
    _in_graphs[key] = operator
    return operator


@torch.library.custom_op("torchspdhg::linear", mutates_args=())
def linear(x: Tensor, key: str, transposed: bool) -> Tensor:
    """A call as one node of a graph. It costs more than `applied`, and fails under `torch.func`."""
    operator, out = _named(key), _shaped(x, key, transposed)
    shape, apply = (
        (operator.range_shape, operator.transpose)
        if transposed
        else (operator.domain_shape, operator.forward)
    )
    # Leaving inference mode lets a transpose use autograd, which an operation is otherwise kept from.
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        found = apply(x.detach().reshape(-1, *shape)) if x.numel() else out
    return out.copy_(found.reshape(out.shape))


def _shaped(x: Tensor, key: str, transposed: bool) -> Tensor:
    operator = _named(key)
    given, found = (operator.domain_shape, operator.range_shape)[:: -1 if transposed else 1]
    return x.new_empty((*batch_of(x, given, operator), *found))


linear.register_fake(_shaped)


def _remember(ctx: Any, inputs: Any, output: Any) -> None:
    _, ctx.key, ctx.transposed = inputs


linear.register_autograd(
    lambda ctx, gradient: (linear(gradient, ctx.key, not ctx.transposed), None, None),
    setup_context=_remember,
)


class Recorded:
    """An operator or its transpose, while a graph is being made."""

    def __init__(self, key: str, transposed: bool) -> None:
        self._key, self._transposed = key, transposed

    def __call__(self, x: Tensor) -> Tensor:
        return linear(x if x.dtype == torch.float64 else x.float(), self._key, self._transposed)

    @property
    def T(self) -> "Recorded":
        """The other of the two."""
        return Recorded(self._key, not self._transposed)
