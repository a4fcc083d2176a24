"""Estimating white noise in data that also hold edges."""

import math

from torch import Tensor

_MOST_LINES = 256  # per batch item
NORMAL_MEDIAN = 0.6745  # of the absolute value


def sample_lines(values: Tensor, batch_ndim: int) -> Tensor:
    """Evenly spread lines along the last axis, as `(items, lines, length)` on the host."""
    lines = values.detach().reshape(math.prod(values.shape[:batch_ndim]), -1, values.shape[-1])
    return lines[:, :: -(-lines.shape[1] // _MOST_LINES) | 1].cpu().double()


def noise_level(lines: Tensor, weights: Tensor | None = None) -> Tensor:
    """Each item's deviation at weight 1, from the median of third differences along the lines."""
    return nonzero_median(_third_differences(lines, weights)) / NORMAL_MEDIAN


def nonzero_median(sizes: Tensor) -> Tensor:
    """Each row's median, without the exact zeros that come from padding or clipping."""
    return sizes.masked_fill(sizes == 0, math.nan).nanmedian(1).values.nan_to_num(0)


def roughness(lines: Tensor, weights: Tensor | None = None) -> Tensor:
    """As `noise_level`, but a root mean square, so that edges and outliers count too."""
    return _third_differences(lines, weights).square().mean(1).sqrt()


def _third_differences(lines: Tensor, weights: Tensor | None) -> Tensor:
    """Their sizes, scaled to the deviation of one value at weight 1."""
    if lines.shape[-1] < 4:
        return lines.new_zeros(len(lines), 1)
    if weights is None:
        return (lines.diff(3).abs() / 20**0.5).flatten(1)
    # A masked ray's weight may be -0.0, whose reciprocal is -inf.
    variance = (1 / weights.abs()).unfold(-1, 4, 1) @ lines.new_tensor([1, 9, 9, 1])
    return (lines.diff(3).abs() / variance.sqrt()).flatten(1)
