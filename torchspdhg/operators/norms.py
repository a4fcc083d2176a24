"""Upper bounds on the largest eigenvalue of a positive semi-definite map."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import quotient, seeded_normal
from torchspdhg.errors import InputError

Map = Callable[[Tensor], Tensor]

#: The chance, over the random start, that `probable_bound` is too low.
CHANCE_OF_FAILURE = 1e-6
_POWER_STEPS, _LANCZOS_STEPS = 12, 400
_FLOOR = 1e-6  # of the largest entry: keeps the vector positive, and clear of rounding noise


def _length(vector: Tensor) -> Tensor:
    # Scaling first keeps the squares within float32's range, whatever the unit of length.
    peak = vector.abs().max()
    return peak * quotient(vector, peak).square().sum().sqrt()


def _numbers(*values: Tensor) -> list[float]:
    """Fetched together, since each fetch waits for the device. The first must be finite."""
    numbers = torch.stack(values).tolist()
    if not math.isfinite(numbers[0]):
        raise InputError("the operator returns NaN or infinite values, so it has no norm")
    return numbers


def _rounded_up(value: float, like: Tensor) -> float:
    return value * (1 + 1024 * torch.finfo(like.dtype).eps)


@torch.no_grad()
def non_negative_bound(apply: Map, shape: tuple[int, ...], like: Tensor, slack: float) -> float:
    """A bound within `1 + slack` of the truth, for a map with no negative entry.

    By Collatz and Wielandt, the largest `(Mv)ᵢ/vᵢ` is a proven bound for any positive `v`, and the
    power method tightens it. Where that is slow, `probable_bound` finishes the work.
    """
    vector, ceiling = like.new_ones(shape), math.inf
    for _ in range(_POWER_STEPS):
        image = apply(vector)
        least, most = _numbers(_length(image) / _length(vector), (image / vector).max())
        ceiling = min(ceiling, _rounded_up(most, like))
        if ceiling < least:  # the map has negative entries after all
            return probable_bound(apply, shape, like, slack)
        if ceiling <= (1 + slack) * least:
            return ceiling
        vector = (image / image.max()).clamp_(min=_FLOOR)
    return probable_bound(apply, shape, like, slack, ceiling)


@torch.no_grad()
def probable_bound(
    apply: Map, shape: tuple[int, ...], like: Tensor, slack: float, ceiling: float = math.inf
) -> float:
    """A bound within `1 + slack` of the truth, which fails with `CHANCE_OF_FAILURE` at most.

    Each Lanczos vector is `p(M)v` for a known polynomial `p`, and has length 1, so `|γ·p(λ)| ≤ 1`,
    where `γ` is the share of the top eigenvector in the random start `v`. Since `γ` is rarely tiny,
    `λ` cannot lie where `p` is huge. A proven `ceiling` ends the search once it is tight.
    """
    start = seeded_normal(shape, like)
    previous, vector = 0 * start, start / _length(start)
    log_reach = math.log(math.sqrt(start.numel()) / CHANCE_OF_FAILURE)
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(_LANCZOS_STEPS):
        image = apply(vector).reshape(shape)
        along = (image * vector).sum()
        image = image - along * vector - (beside[-1] if beside else 0.0) * previous
        length, entry = _numbers(_length(image), along)
        diagonal.append(entry)
        roots = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))
        beside.append(length)
        least = max(float(roots[-1]), 0.0)
        bound = _where_it_reaches(roots, log_reach + np.log(beside).sum()) if length else least
        bound = min(_rounded_up(bound, like), ceiling)
        if bound <= (1 + slack) * least or not length:
            break
        previous, vector = vector, image / length
    return bound


def _where_it_reaches(roots: np.ndarray, log_height: float) -> float:
    """The point beyond the last root at which `Π(t − root)` has this height, rounded up."""
    distances, high = roots[-1] - roots, log_height / len(roots)
    low = high - 60
    for _ in range(20):
        middle = (low + high) / 2
        reached = np.log(distances + math.exp(middle)).sum() >= log_height
        low, high = (low, middle) if reached else (middle, high)
    return float(roots[-1]) + math.exp(high)
