"""The largest eigenvalue of a positive semi-definite map."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchspdhg.errors import InputError


def seeded_normal(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """Gaussian noise from a generator of our own, equal on every device."""
    values = np.random.default_rng(seed).standard_normal(shape, dtype=np.float32)
    return torch.from_numpy(np.asarray(values)).to(like.dtype).to(like.device)


def _length(vector: Tensor) -> float:
    # Scaling first keeps the squares within float32's range, whatever the unit of length.
    peak = float(vector.abs().max())
    return peak * float(torch.linalg.vector_norm(vector / peak)) if peak else 0.0


@torch.no_grad()
def largest_eigenvalue(
    apply: Callable[[Tensor], Tensor], start: Tensor, tolerance: float, iterations: int
) -> float:
    """Lanczos' estimate plus its residual, since the estimate alone is always too low."""
    previous, vector = 0 * start, start / _length(start)
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(iterations):
        image = apply(vector).reshape(vector.shape)
        diagonal.append(float((image * vector).sum()))
        image = image - diagonal[-1] * vector - (beside[-1] if beside else 0.0) * previous
        length = _length(image)
        if not math.isfinite(length):
            raise InputError("the operator returns NaN or infinite values, so it has no norm")
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        residual = length * abs(vectors[-1, -1])
        if residual <= tolerance * values[-1] or not length:
            break
        beside.append(length)
        previous, vector = vector, image / length
    return max(float(values[-1] + residual), 0.0)
