"""Convolution."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor, require_finite, spread
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import named, shape_of
from torchspdhg.errors import InputError
from torchspdhg.operators._base import LinearOperator

EDGES: dict[str, Any] = {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}
_MOST_DIRECT_TAPS = 25  # beyond this the FFT is faster


class Blur(LinearOperator):
    """Convolution, as by `scipy.ndimage.convolve`. A subset of the rows costs its share of the whole.

    Args:
        kernel: The blur's taps, with as many axes as the image, centred on index `size // 2`.
        image_shape: The shape of one image, with 1 to 3 axes.
        edges: What lies beyond the image: "zero", "reflect" (the edge pixel repeats) or "periodic".
        method: "direct", "fft" or "auto".
    """

    exact_transpose = True

    def __init__(
        self,
        kernel: ArrayLike,
        image_shape: tuple[int, ...],
        edges: str = "reflect",
        method: str = "auto",
    ) -> None:
        shape = shape_of("image_shape", image_shape, (1, 2, 3))
        kernel = require_finite("kernel", as_tensor("kernel", kernel)).detach().cpu()
        if kernel.ndim != len(shape) or not kernel.numel():
            raise InputError(f"kernel must have {len(shape)} axes, not shape {tuple(kernel.shape)}")
        super().__init__(shape, shape)
        self._taps = kernel.flip(list(range(kernel.ndim)))
        large = kernel.numel() > _MOST_DIRECT_TAPS
        self._by_fft = named("method", method, {"auto": large, "fft": True, "direct": False})
        # Per axis, the pixel that each padded position reads, or −1 for a zero.
        self._sources = [
            np.pad(
                np.arange(1, size + 1), ((taps - 1) // 2, taps // 2), named("edges", edges, EDGES)
            )
            - 1
            for size, taps in zip(shape, kernel.shape, strict=True)
        ]
        self._stride = 1
        self._placed: dict[Any, Any] = {}

    @cached_property
    def non_negative(self) -> bool:  # type: ignore[override]
        return bool(self._taps.min() >= 0)

    def identity(self) -> object:
        return self._taps, self._sources, self._stride

    def restrict(self, indices: ArrayLike) -> LinearOperator:
        rows, height = as_array(indices), len(self._taps)
        stride = self._stride
        if self._stride == 1 and (np.diff(rows) == 1).all():
            read = np.arange(rows[0], rows[-1] + height)
        else:
            read = (rows[:, None] * self._stride + np.arange(height)).reshape(-1)
            stride = height
        part = copy.copy(self)
        vars(part).update(
            range_shape=(len(rows), *self.range_shape[1:]),
            _sources=[self._sources[0][read], *self._sources[1:]],
            _stride=stride,
            _norm=None,
            _placed={},
        )
        return part

    def _keeping_sign(self, given: Tensor, found: Tensor) -> Tensor:
        """The FFT's rounding must not turn zeros negative, which a Poisson term forbids."""
        if not (self._by_fft and self._taps.min() >= 0):
            return found
        least = torch.where(given.flatten(1).amin(1) >= 0, 0, -torch.inf)
        return found.clamp(min=spread(least, found))

    def _tables(self, like: Tensor) -> tuple[list[tuple[Tensor, Tensor | None]], Tensor]:
        """Per axis the padding's indices and zeros; and the taps or their spectrum."""
        key = like.device, like.dtype
        if key not in self._placed:
            padding = []
            for axis, source in enumerate(self._sources, 1):
                inside = torch.tensor(source >= 0).reshape(-1, *[1] * (like.ndim - axis - 1))
                zeros = None if (source >= 0).all() else inside.to(like)
                padding.append((torch.tensor(source.clip(0)).to(like.device), zeros))
            taps = self._taps.to(like)
            self._placed[key] = padding, self._spectrum(taps) if self._by_fft else taps
        return self._placed[key]

    def _fft_axes(self) -> tuple[list[int], list[int]]:
        """Scattered rows are summed directly, and only the other axes are transformed."""
        sizes = [len(source) for source in self._sources][self._stride > 1 :]
        return [scipy.fft.next_fast_len(size, True) for size in sizes], list(range(-len(sizes), 0))

    def _spectrum(self, values: Tensor) -> Tensor:
        sizes, axes = self._fft_axes()
        return torch.fft.rfftn(values, sizes, axes) if axes else values

    def _signal(self, spectrum: Tensor, shape: Any) -> Tensor:
        sizes, axes = self._fft_axes()
        values = torch.fft.irfftn(spectrum, sizes, axes) if axes else spectrum
        for axis in axes:
            values = values.narrow(axis, 0, shape[axis])
        return values

    def _windows(self, padded: Tensor) -> list[tuple[float, Tensor]]:
        """Each non-zero tap, with the view of `padded` that it multiplies."""
        steps = [self._stride, *[1] * (padded.ndim - 2)]
        found = []
        for where, tap in np.ndenumerate(self._taps.numpy()):
            spans = zip(where, self.range_shape, steps, strict=True)
            window = (slice(at, at + (size - 1) * step + 1, step) for at, size, step in spans)
            found += [(float(tap), padded[(slice(None), *window)])] if tap else []
        return found

    def forward(self, x: Tensor) -> Tensor:
        return self._keeping_sign(x, self._convolved(x))

    def transpose(self, y: Tensor) -> Tensor:
        return self._keeping_sign(y, self._correlated(y))

    def _convolved(self, x: Tensor) -> Tensor:
        padding, taps = self._tables(x)
        for axis, (index, zeros) in enumerate(padding, 1):
            x = (
                x.index_select(axis, index)
                if zeros is None
                else x.index_select(axis, index) * zeros
            )
        if not self._by_fft:
            out = x.new_zeros(len(x), *self.range_shape)
            for tap, window in self._windows(x):
                out.add_(window, alpha=tap)
            return out
        if self._stride == 1:
            return self._signal(self._spectrum(x) * taps.conj(), self.range_shape)
        rows = self._spectrum(x.unflatten(1, (-1, self._stride)))
        return self._signal((rows * taps.conj()).sum(2), self.range_shape)

    def _correlated(self, y: Tensor) -> Tensor:
        padding, taps = self._tables(y)
        padded_shape = [len(source) for source in self._sources]
        if not self._by_fft:
            padded = y.new_zeros(len(y), *padded_shape)
            for tap, window in self._windows(padded):
                window.add_(y, alpha=tap)
        elif self._stride == 1:
            padded = self._signal(self._spectrum(y) * taps, padded_shape)
        else:
            padded = self._signal(self._spectrum(y).unsqueeze(2) * taps, padded_shape).flatten(1, 2)
        for axis, (index, zeros) in reversed(list(enumerate(padding, 1))):
            shape = (*padded.shape[:axis], self.domain_shape[axis - 1], *padded.shape[axis + 1 :])
            inside = padded if zeros is None else padded * zeros
            padded = padded.new_zeros(shape).index_add_(axis, index, inside)
        return padded
