"""What must hold before a gap can be certified: data within the range of their type, and true transposes."""

import math
import weakref

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import seeded_normal, widest_float
from torchspdhg.certificate._terms import Terms
from torchspdhg.errors import InputError
from torchspdhg.functionals.forms import FitForm
from torchspdhg.operators import LinearOperator
from torchspdhg.solver import natural_balance

#: Well above what float32 rounding gives, and well below any approximate transpose.
TOLERANCE = 1e-4
_tested: "weakref.WeakKeyDictionary[LinearOperator, float]" = weakref.WeakKeyDictionary()


def refuse_extreme_data(terms: Terms) -> None:
    """Beyond some scale the squares of the data leave the range of their type, unnoticed."""
    limits, storage = torch.finfo(terms.problem.like.dtype), terms.storage
    peaks = [
        terms.peak_datum(rays)
        for rays in storage.rays()
        if isinstance(rays.f.fused_form(), FitForm)
    ]
    if not peaks:
        return
    peak = storage.largest(peaks).cpu().double()
    energy = torch.minimum(natural_balance(terms.problem).cpu().double().log(), 0 * peak)
    energy = energy + 2 * peak.log()
    outside = (energy < math.log(limits.tiny / limits.eps)) | (peak > limits.max**0.5)
    if (outside & (peak > 0)).any():
        wider = "or pass float64" if limits.bits < 64 else "nearer to 1"
        raise InputError(
            f"data that peak at {float(peak[outside & (peak > 0)][0]):.3g}, with their weights, "
            f"leave the range in which float{limits.bits} can measure a gap; rescale them {wider}"
        )


def transpose_error(A: LinearOperator, like: Tensor) -> float:
    """About `‖Aᵀ − A.T‖ / ‖A‖` in Frobenius' norm. An operator that claims no exactness is tested once."""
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
