"""A user's own linear function as an operator, and the test of a transpose."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import item_max, seeded_normal, spread
from torchspdhg.base.checks import shape_of
from torchspdhg.errors import InputError
from torchspdhg.operators._base import LinearOperator


class FunctionOperator(LinearOperator):
    """A linear function of your own. Its transpose is dot-tested before a gap is certified.

    Args:
        function: A linear map of one tensor, with no batch axis. A module follows `.to()`.
        domain_shape: The shape of one input.
        transpose: The transposed map; by default autograd supplies it.
        non_negative: Whether its matrix has no negative entry, which gives it a proven norm and allows
            diagonal steps.
        like: A tensor of the type and on the device that the function takes. It is tried once, on
            zeros.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        domain_shape: tuple[int, ...],
        transpose: Callable[[Tensor], Tensor] | None = None,
        *,
        non_negative: bool = False,
        like: Tensor | None = None,
    ) -> None:
        self._like = torch.empty(0) if like is None else like.new_empty(0)
        at_zero = function(self._like.new_zeros(shape_of("domain_shape", domain_shape)))
        if not isinstance(at_zero, Tensor) or not at_zero.ndim or at_zero.any():
            raise InputError("function must be linear: it must map zeros to a tensor of zeros")
        super().__init__(domain_shape, at_zero.shape)
        self._function, self._transpose = function, transpose
        self.non_negative = non_negative

    def _by_autograd(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            x = y.new_zeros(self.domain_shape, requires_grad=True)
            image = self._function(x)
            if not image.requires_grad:
                raise InputError("autograd cannot follow the function; pass its transpose")
            return torch.autograd.grad(image, x, y)[0]

    def forward(self, x: Tensor) -> Tensor:
        out = torch.stack([self._function(item) for item in x])
        if not self.non_negative:
            return out
        # An FFT's rounding must not turn zeros negative, which a Poisson term forbids.
        noise = spread(item_max(out.abs(), 1), out) * (64 * torch.finfo(out.dtype).eps)
        return out.masked_fill((out < 0) & (out >= -noise) & (x.amin() >= 0), 0)

    def transpose(self, y: Tensor) -> Tensor:
        out = torch.stack([(self._transpose or self._by_autograd)(item) for item in y])
        if out.shape[1:] != self.domain_shape:
            raise InputError(
                f"transpose returns shape {tuple(out.shape[1:])}, not {self.domain_shape}"
            )
        return out

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FunctionOperator":
        self._like = fn(self._like)  # follows `to`, as a wrapped module does
        return super()._apply(fn, recurse)

    def norm(self, like: Tensor | None = None) -> float:
        return super().norm(like if like is not None and like.numel() else self._like)


def dot_test(
    operator: LinearOperator,
    dtype: torch.dtype = torch.float64,
    device: str | torch.device = "cpu",
    seed: int = 0,
) -> float:
    """The relative difference of `⟨Ax, y⟩` and `⟨x, Aᵀy⟩`: rounding error if `A.T` is right.

    Args:
        operator: The one to test.
        dtype: In which to test it.
        device: Where to test it.
        seed: Seeds the random numbers, which never come from a global generator.
    """
    like = torch.empty(0, dtype=dtype, device=device)
    x = seeded_normal(operator.domain_shape, like, seed)
    image = operator(x)
    # Leaning y towards Ax keeps the products away from zero, however large the arrays.
    y = image + seeded_normal(operator.range_shape, like, seed + 1) * image.square().mean().sqrt()
    left, right = float((image * y).sum()), float((x * operator.T(y)).sum())
    return abs(left - right) / (float(image.norm() * y.norm()) or 1.0)
