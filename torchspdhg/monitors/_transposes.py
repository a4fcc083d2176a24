"""Weak duality needs `A.T` to be the transpose of `A`. Those that do not claim so are tested."""

import weakref

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import seeded_normal, widest_float
from torchspdhg.operators import LinearOperator

#: Well above what float32 rounding gives, and well below any approximate transpose.
TOLERANCE = 1e-4
_tested: "weakref.WeakKeyDictionary[LinearOperator, float]" = weakref.WeakKeyDictionary()


def transpose_error(A: LinearOperator, like: Tensor) -> float:
    """About `‖Aᵀ − A.T‖ / ‖A‖` in Frobenius' norm. Each operator is tested once."""
    if A.exact_transpose:
        return 0.0
    if type(A).__hash__ is not object.__hash__:
        return _measured(A, like)
    if A not in _tested:
        _tested[A] = _measured(A, like)
    return _tested[A]


def _measured(A: LinearOperator, like: Tensor) -> float:
    wide, worst = widest_float(like.device), 0.0
    for seed, positive in ((1, False), (3, False), (5, True)):
        x = seeded_normal(A.domain_shape, like, seed)
        y = seeded_normal(A.range_shape, like, seed + 1)
        # Positive vectors show a smooth error, which noise would average away.
        x, y = (x.abs(), y.abs()) if positive else (x, y)
        left, right = A(x).to(wide) * y, A.T(y).to(wide) * x
        scale = torch.hypot(left.norm(), right.norm()) + positive * left.sum().abs()
        error = ((left.sum() - right.sum()).abs() / scale).nan_to_num(0.0 if scale == 0 else 1.0)
        worst = max(worst, float(error))
    return worst
